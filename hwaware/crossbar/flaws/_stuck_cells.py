"""Cells that no programming moves."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells, Draws


class StuckCells(Flaw, built_in=True):
    """Faulty cells stay on or off. The faults are found apart, since repair needs them first."""

    def apply(self, g: Array, cells: Cells) -> Array:
        device, faults = cells.device, cells.faults
        return jnp.where(faults > 0, device.g_on, jnp.where(faults < 0, device.g_off, g))


def draw_faults(hardware: Hardware, layout: Layout, die: Draws) -> Int[Array, "cells rows outputs"]:
    """1 where a cell is stuck on and -1 where it is stuck off."""
    rows, columns = np.arange(layout.size[0])[:, None], layout.column_index[:, None]
    if hardware.fault_pattern == "row":
        draw = die.uniform((layout.size[0], layout.tiles[1]))[rows, columns // layout.used[1]]
    elif hardware.fault_pattern == "column":
        draw = die.uniform((layout.tiles[0], layout.size[1]))[rows // layout.used[0], columns]
    else:
        draw = die.uniform()
    on, off = draw < hardware.stuck_lrs, draw > 1 - hardware.stuck_hrs
    return jnp.where(on, 1, jnp.where(off, -1, 0))
