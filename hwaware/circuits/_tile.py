"""One read of one crossbar tile, as an ngspice netlist.

Every wire segment is a resistor of its own, so ngspice is an independent check
of the solver, which lumps them.
"""

import re
from collections.abc import Iterator

import numpy as np
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits._tile_cells import cell_elements
from hwaware.crossbar._internal import (
    BIAS,
    Hardware,
    Resistances,
    checked_share,
    selection,
)

# The volts at the end of each line that conducts, or None where it floats.
_Ends = dict[int, float | None]


def tile_netlist(
    g: ArrayLike,
    hardware: Hardware,
    rows: ArrayLike,
    columns: ArrayLike,
    volts: ArrayLike,
    *,
    title: str = "one read of a crossbar tile",
) -> str:
    """A netlist that prints the current of each selected column, and the power of all sources.

    It is the circuit of `column_currents`, without the sensing's gain and offset. Unless the tile
    is passive, only cells on a selected row and a selected column conduct. Read what ngspice
    prints with `tile_results`.

    Args:
        g: Small-signal siemens, in the shape of the array. A cell of 0 or NaN is left open.
        hardware: Gives the resistances, `passive`, `nonlinear` and `read_back`.
        rows: The indices of the selected rows.
        columns: The indices of the selected columns.
        volts: The voltage of each selected row. A row at 0 V still conducts.
    """
    siemens = _own_siemens(g, hardware)
    on_rows = selection("rows", rows, len(siemens)).tolist()
    on_columns = selection("columns", columns, siemens.shape[1]).tolist()
    voltages = np.asarray(volts, float)
    if voltages.shape != (len(on_rows),):
        raise InputError(f"{len(on_rows)} rows need as many voltages, not {voltages.shape}")
    check_number("a voltage", voltages)
    drivers: _Ends = dict(zip(on_rows, voltages, strict=True))
    sinks: _Ends = dict.fromkeys(on_columns, 0.0)
    if hardware.passive:
        drivers, sinks = _with_unselected(drivers, sinks, siemens > 0, hardware)

    lines = [f"* {' '.join(title.split())}", *tile_elements(siemens, hardware, drivers, sinks)]
    lines += [".control", "set numdgt=10", "op", "let power = 0"]
    sources = [f"in{i}" for i, v in drivers.items() if v is not None]
    sources += [f"out{j}" for j, v in sinks.items() if v]
    lines += [f"let power = power - v({node}) * i(V{node})" for node in sources]
    lines += [*(f"print i(Vout{j})" for j in on_columns), "print power", "quit", ".endc", ".end"]
    return "\n".join(lines) + "\n"


def tile_results(output: str) -> tuple[np.ndarray, float]:
    r"""The amperes of the selected columns and the watts of the sources, from ngspice's output.

    >>> tile_results("i(vout8) = 2e-05\npower = 4e-06\n")
    (array([2.e-05]), 4e-06)
    """
    power = re.search(r"^power = (\S+)", output, re.MULTILINE)
    if power is None:
        raise InputError("ngspice printed no result for the tile")
    currents = re.findall(r"^i\(vout\d+\) = (\S+)", output, re.MULTILINE)
    return np.array(currents, float), float(power[1])


def _own_siemens(g: ArrayLike, hardware: Hardware) -> np.ndarray:
    siemens = np.nan_to_num(np.asarray(g, float))
    if siemens.ndim != 2:
        raise InputError(f"g must be a matrix of conductances, not of shape {siemens.shape}")
    check_number("a conductance", siemens, least=0)
    if hardware.read_back is None:
        return siemens
    return siemens / checked_share(siemens, hardware)


def _with_unselected(
    drivers: _Ends, sinks: _Ends, conducts: np.ndarray, hardware: Hardware
) -> tuple[_Ends, _Ends]:
    """Add the other lines of a passive tile. SPICE cannot solve those that nothing ties down."""
    rows, columns = (np.arange(size) for size in conducts.shape)
    bias: list[float | None] = [None, None]
    if hardware.passive == "floating":
        rows, columns, found = np.array(list(drivers)), np.array(list(sinks)), 0
        while found < len(rows) + len(columns):
            found = len(rows) + len(columns)
            rows = np.union1d(rows, np.flatnonzero(conducts[:, columns].any(1)))
            columns = np.union1d(columns, np.flatnonzero(conducts[rows].any(0)))
    else:
        bias = [share * float(hardware.read_voltage) for share in BIAS[str(hardware.passive)]]
    return (
        dict.fromkeys(rows.tolist(), bias[0]) | drivers,
        dict.fromkeys(columns.tolist(), bias[1]) | sinks,
    )


def tile_elements(
    g: np.ndarray, hardware: Hardware, drivers: _Ends, sinks: _Ends, switched: bool = False
) -> Iterator[str]:
    """These lines, and the cells where they cross.

    If `switched`, the lines end at the nodes in<row> and out<column> with no source, and each cell
    has a switch of the model "switch", which the node word<row> closes.
    """
    ohms, size = Resistances(*map(float, Resistances.of(hardware))), len(g)

    # SPICE has no resistor of 0 ohm, so an ideal wire is one node.
    def row_node(i: int, j: int) -> str:
        return f"r{i}_{j}" if ohms.row and j >= 0 else f"d{i}" if ohms.driver else f"in{i}"

    def column_node(i: int, j: int) -> str:
        return f"c{i}_{j}" if ohms.col and i < size else f"s{j}" if ohms.sink else f"out{j}"

    yield "* drivers, and the wires of their rows"
    for i, v in drivers.items():
        if v is not None:
            if not switched:
                yield f"Vin{i} in{i} 0 {v:.12g}"
            if ohms.driver:
                yield f"Rd{i} in{i} d{i} {ohms.driver:.12g}"
        for j in range(v is None, max(sinks) + 1 if ohms.row else 0):
            yield f"Rr{i}_{j} {row_node(i, j - 1)} {row_node(i, j)} {ohms.row:.12g}"
    yield f"* sinks{'' if hardware.passive else ' at 0 V'}, and the wires of their columns"
    for j, v in sinks.items():
        if v is not None:
            if not switched:
                yield f"Vout{j} out{j} 0 {v:.12g}"
            if ohms.sink:
                yield f"Rs{j} s{j} out{j} {ohms.sink:.12g}"
        for i in range(min(drivers), size - (v is None) if ohms.col else 0):
            yield f"Rc{i}_{j} {column_node(i, j)} {column_node(i + 1, j)} {ohms.col:.12g}"
    yield "* cells"
    cells = {(i, j): g[i, j] for i in drivers for j in sinks if g[i, j] > 0}
    span = np.ptp([v for v in (*drivers.values(), *sinks.values()) if v is not None])
    definitions, element = cell_elements(np.array(list(cells.values())), hardware, span)
    yield from definitions
    for (i, j), siemens in cells.items():
        plus = f"a{i}_{j}" if ohms.access else row_node(i, j)
        if ohms.access:
            yield f"Ra{i}_{j} {row_node(i, j)} {plus} {ohms.access:.12g}"
        if switched:
            yield f"S{i}_{j} {plus} t{i}_{j} word{i} 0 switch"
            plus = f"t{i}_{j}"
        yield element(f"m{i}_{j}", plus, column_node(i, j), siemens)
