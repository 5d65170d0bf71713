"""One read of one crossbar tile, as an ngspice netlist.

Every wire segment of a selected line is a resistor of its own, so ngspice is an independent check
of the solver, which lumps them.
"""

import re

import numpy as np
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.crossbar._internal import Hardware


def tile_netlist(
    g: ArrayLike,
    hardware: Hardware,
    rows: ArrayLike,
    columns: ArrayLike,
    volts: ArrayLike,
    *,
    title: str = "one read of a crossbar tile",
) -> str:
    """A netlist that prints the current of each selected column, and the power of the drivers.

    Only cells on a selected row and a selected column conduct: the transistors of the rest are
    off. Read what ngspice prints with `tile_results`.

    Args:
        g: Siemens, `(tile, tile)`. A cell of 0 or NaN is left open.
        hardware: Gives the size of the tile and its wires.
        rows: The indices of the selected rows.
        columns: The indices of the selected columns.
        volts: The voltage of each selected row. A row at 0 V still conducts.
    """
    siemens, size = np.nan_to_num(np.asarray(g, float)), hardware.tile
    if siemens.shape != (size, size):
        raise InputError(f"a tile is {size} by {size} cells, not {siemens.shape}")
    check_number("a conductance", siemens, least=0)
    on_rows, on_columns = _lines("rows", rows, size), _lines("columns", columns, size)
    voltages = np.asarray(volts, float)
    if voltages.shape != (len(on_rows),):
        raise InputError(f"{len(on_rows)} rows need as many voltages, not {voltages.shape}")
    check_number("a voltage", voltages)
    r_row, r_col = float(hardware.r_row), float(hardware.r_col)

    # SPICE has no resistor of 0 ohm, so an ideal wire is one node.
    def row_node(i: int, j: int) -> str:
        return f"r{i}_{j}" if r_row and j >= 0 else f"in{i}"

    def column_node(i: int, j: int) -> str:
        return f"c{i}_{j}" if r_col and i < size else f"out{j}"

    lines = [f"* {' '.join(title.split())}", "* drivers, and the wires of their rows"]
    for i, v in zip(on_rows, voltages, strict=True):
        lines.append(f"Vin{i} in{i} 0 {v:.12g}")
        for j in range(max(on_columns) + 1 if r_row else 0):
            lines.append(f"Rr{i}_{j} {row_node(i, j - 1)} {row_node(i, j)} {r_row:.12g}")
    lines.append("* sinks at 0 V, and the wires of their columns")
    for j in on_columns:
        lines.append(f"Vout{j} out{j} 0 0")
        for i in range(min(on_rows), size if r_col else 0):
            lines.append(f"Rc{i}_{j} {column_node(i, j)} {column_node(i + 1, j)} {r_col:.12g}")
    lines.append("* cells")
    lines += [
        f"Rm{i}_{j} {row_node(i, j)} {column_node(i, j)} {1 / siemens[i, j]:.12g}"
        for i in on_rows
        for j in on_columns
        if siemens[i, j] > 0
    ]
    lines += [".control", "set numdgt=10", "op", "let power = 0"]
    lines += [f"let power = power - v(in{i}) * i(Vin{i})" for i in on_rows]
    lines += [*(f"print i(Vout{j})" for j in on_columns), "print power", "quit", ".endc", ".end"]
    return "\n".join(lines) + "\n"


def tile_results(output: str) -> tuple[np.ndarray, float]:
    r"""The amperes of the selected columns and the watts of the drivers, from ngspice's output.

    >>> tile_results("i(vout8) = 2e-05\npower = 4e-06\n")
    (array([2.e-05]), 4e-06)
    """
    power = re.search(r"^power = (\S+)", output, re.MULTILINE)
    if power is None:
        raise InputError("ngspice printed no result for the tile")
    currents = re.findall(r"^i\(vout\d+\) = (\S+)", output, re.MULTILINE)
    return np.array(currents, float), float(power[1])


def _lines(name: str, indices: ArrayLike, size: int) -> list[int]:
    chosen = np.asarray(indices).ravel().tolist()
    if not chosen or len(set(chosen) & set(range(size))) != len(chosen):
        raise InputError(f"the selected {name} must be different indices from 0 to {size - 1}")
    return [int(index) for index in chosen]
