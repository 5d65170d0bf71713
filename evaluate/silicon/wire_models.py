"""The error of the closed form for the wires, against the exact solve.

    python -m evaluate.silicon.wire_models

The load is the one that the warning uses. Each row is the worst over one whole tile, in several
patterns of cells and several splits of the load between rows and columns.
"""

import jax
import numpy as np

from hwaware import Hardware
from hwaware.crossbar._fast_wires import LOAD_LIMIT, attenuate, worst_load
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._wires import solve_reads

SHARES_ON = (0.1, 0.5, 0.9, 1.0)
ROW_PARTS = (0.0, 0.25, 0.5, 0.75, 1.0)


def report(rows: int, columns: int) -> None:
    design = Hardware(rows_per_read=rows, columns_per_read=columns)
    device, shape = design.device, (1, design.tile - design.tile % (rows or 1), design.tile)
    layout, draws = Layout.of(design, shape), np.random.default_rng(0).random(shape)

    @jax.jit
    def errors(g: jax.Array, r_row: float, r_col: float) -> tuple[jax.Array, jax.Array]:
        exact = solve_reads(g, layout, r_row, r_col)[0]
        worst = abs(attenuate(g, layout, r_row, r_col) - exact).max() / device.g_on
        return worst, 1 - exact.sum() / g.sum()

    def line(name: str, wires: list[tuple[float, float]]) -> None:
        tiles = [np.where(draws < share, device.g_on, device.g_off) for share in SHARES_ON]
        worst, lost = np.max([errors(g, *pair) for g in tiles for pair in wires], 0)
        load = worst_load(design.replace(r_row=wires[0][0], r_col=wires[0][1]))
        read = f"{rows or 'all'} x {columns or 'all'}"
        print(f"{read:<10} {name:<12} {load:5.2f} {lost:13.1%} {worst:19.2%}")

    per_row, per_column = (worst_load(design.replace(**{r: 1.0})) for r in ("r_row", "r_col"))
    for load in (0.1, LOAD_LIMIT, 0.5, 1.0):
        wires = [(load * part / per_row, load * (1 - part) / per_column) for part in ROW_PARTS]
        line("the limit" if load == LOAD_LIMIT else "", wires)
    paper = Hardware.preset("mspan")
    line("mspan's", [(float(paper.r_row), float(paper.r_col))])


if __name__ == "__main__":
    print("read       wires         load  current lost  error / an on cell")
    for read in ((6, 8), (0, 8), (0, 0)):
        report(*read)
