"""The error of the closed form for the wires, against the exact solve.

    python -m evaluate.silicon.wire_models

The load is the one that the warning uses. Each row is the worst over one whole tile, in several
patterns of cells and several splits of the load between rows and columns.
"""

import functools

import jax
import numpy as np

from hwaware import Hardware, crossbar

SHARES_ON = (0.1, 0.5, 0.9, 1.0)
ROW_PARTS = (0.0, 0.25, 0.5, 0.75, 1.0)
LOAD_LIMIT = 0.25  # above it, `fast=True` warns


def report(rows: int, columns: int) -> None:
    # One cell a weight: on for 1, and off for -1.
    design = Hardware(mapping="offset", analog=True, rows_per_read=rows, columns_per_read=columns)
    on, off = design.device.g_on, design.device.g_off
    shape = design.tile - design.tile % (rows or 1), design.tile
    draws = np.random.default_rng(0).random(shape)

    @functools.partial(jax.jit, static_argnames="fast")
    def siemens(is_on: jax.Array, r_row: float, r_col: float, fast: bool) -> jax.Array:
        wired, key = design.replace(r_row=r_row, r_col=r_col), jax.random.key(0)
        array = crossbar.program(2.0 * is_on - 1, wired, key, weight_range=1, fast=fast)
        return off + (on - off) * (array.matrix() + 1) / 2

    def errors(is_on: np.ndarray, wires: tuple[float, float]) -> tuple[float, float]:
        exact, fast = (np.asarray(siemens(is_on, *wires, fast)) for fast in (False, True))
        return abs(fast - exact).max() / on, 1 - exact.sum() / np.where(is_on, on, off).sum()

    # With one kind of wire, the closed form divides each cell by 1 + its load.
    per_row, per_column = (
        on / float(siemens(np.ones(shape, bool), *wires, True).min()) - 1
        for wires in ((1.0, 0.0), (0.0, 1.0))
    )

    def line(name: str, wires: list[tuple[float, float]]) -> None:
        worst, lost = np.max([errors(draws < s, pair) for s in SHARES_ON for pair in wires], 0)
        load = wires[0][0] * per_row + wires[0][1] * per_column
        read = f"{rows or 'all'} x {columns or 'all'}"
        print(f"{read:<10} {name:<12} {load:5.2f} {lost:13.1%} {worst:19.2%}")

    for load in (0.1, LOAD_LIMIT, 0.5, 1.0):
        wires = [(load * part / per_row, load * (1 - part) / per_column) for part in ROW_PARTS]
        line("the limit" if load == LOAD_LIMIT else "", wires)
    paper = Hardware.preset("mspan")
    line("mspan's", [(float(paper.r_row), float(paper.r_col))])


if __name__ == "__main__":
    print("read       wires         load  current lost  error / an on cell")
    for read in ((6, 8), (0, 8), (0, 0)):
        report(*read)
