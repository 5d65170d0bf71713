"""One read of one tile of a model's chip, as a netlist for ngspice."""

import functools
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware._linalg import dot
from hwaware._output import replacing
from hwaware._parameters import check_count, check_number
from hwaware.circuits._internal import tile_netlist
from hwaware.crossbar._internal import (
    Layout,
    Specialized,
    connect,
    is_nonlinear,
    own_cells,
    program_cells,
    solve_down,
    to_columns,
)
from hwaware.nn import tile_shape
from hwaware.nn._internal import CrossbarLayer, contents_of, layout_of, single_layers


def write_netlist(
    path: Path,
    model: nnx.Module,
    tile: int = 0,
    read: tuple[int, int] = (0, 0),
    inputs: tuple[float, ...] | None = None,
) -> dict[str, Any]:
    """Write one read of a tile, and return the currents that the model uses for it.

    `read` counts reads down and across the tile. `inputs` are shares of the read voltage. The
    currents are those that reach the sensing, before its gain and offset.
    """
    layer, own = _owner(
        model, check_count("the tile", tile, least=0, most=tile_shape(model)[0] - 1)
    )
    layout, hardware, stored = layout_of(layer), layer.hardware, contents_of(layer)
    cells = program_cells(*stored)[1]
    if hardware.read_back:
        cells, hardware = own_cells(cells, hardware), hardware.replace(read_back=None)
    g = layout.to_tiles(np.asarray(to_columns(cells)), np.nan)[own]
    height, width = (int(np.sum(~np.isnan(line))) for line in (g[:, 0], g[0]))
    rows, columns = (
        _selected(name, index, size, used)
        for name, index, size, used in zip(
            ("down", "across"), read, layout.read, (height, width), strict=True
        )
    )
    if inputs is not None and len(inputs) != len(rows):
        raise InputError(f"this read has {len(rows)} rows, and {len(inputs)} inputs are given")
    shares = np.ones(len(rows)) if inputs is None else np.array(inputs, float)
    check_number("an input", shares, least=-1, most=1)
    volts = hardware.read_voltage * shares
    title = f"hwaware: tile {tile}, rows {rows[0]}-{rows[-1]}, columns {columns[0]}-{columns[-1]}"
    sensed = _currents(g[None, :height, :width], Specialized(hardware), read[0], shares)
    currents = hardware.read_voltage * np.asarray(sensed, float)[columns]
    if hardware.passive:
        g = np.where(np.isnan(g), float(hardware.device.g_off), g)
    with replacing(path) as partial:
        partial.write_text(tile_netlist(g, hardware, rows, columns, volts, title=title))
    return {"rows": rows, "columns": columns, "voltages_v": volts, "currents_a": currents}


@functools.partial(jax.jit, static_argnums=2)
def _currents(g: jax.Array, design: Specialized, down: int, shares: jax.Array) -> jax.Array:
    """What one group of a tile's rows sends into each column, per read voltage."""
    hardware = design.hardware
    if is_nonlinear(hardware):
        return solve_down(g, hardware, jnp.asarray(down), shares[None], False)[0][0, 0]
    effective, _, sneak = connect(g, hardware, False)
    reads = Layout.of(hardware, g.shape).split_rows(effective[0], 0)
    currents = dot(shares, reads[down, : len(shares)])
    return currents if sneak is None else currents + sneak[0, down]


def _owner(model: nnx.Module, tile: int) -> tuple[CrossbarLayer, int]:
    """The layer that a tile of the chip belongs to, and its number within that layer."""
    for layer in single_layers(model):
        if tile < (count := math.prod(layout_of(layer).tiles)):
            break
        tile -= count
    return layer, tile


def _selected(direction: str, index: int, size: int, used: int) -> np.ndarray:
    check_count(f"the read {direction} this tile", index, least=0, most=(used - 1) // size)
    return np.arange(index * size, min((index + 1) * size, used))
