"""The exact reads of a layer of nonlinear cells: one circuit for each read and each input."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hwaware._parameters import is_zero
from hwaware.crossbar._cell_law import law_of
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout, from_columns
from hwaware.crossbar._newton import Circuit, cell_currents, finite, into_lines
from hwaware.crossbar._passive import Tiles, bias_of
from hwaware.crossbar._resistances import Resistances

_CHUNK = 2**16  # cells that are solved at once: their unknowns then stay in the cache
_ROWS_A_STEP = 8


def patterns_of(rows: int) -> np.ndarray:
    """All inputs of 0 and 1 on so many rows. Bit k of a pattern's number is its row k."""
    return (np.arange(2**rows)[:, None] >> np.arange(rows)) & 1


def number_of(patterns: Float[Array, "*batch rows"]) -> Int[Array, "*batch"]:
    """The place of each in `patterns_of`."""
    return (patterns.astype(jnp.int32) << np.arange(patterns.shape[-1], dtype=np.int32)).sum(-1)


def solve_down(
    g: Float[Array, "cells rows outputs"],
    hardware: Hardware,
    down: Array,
    shares: Float[Array, "vectors read_rows"],
    binary: bool,
    outputs: Bool[Array, " outputs"] | None = None,
) -> tuple[Float[Array, "cells vectors outputs"], Float[Array, " vectors"]]:
    """All reads of one group of rows, whose cells are `g` siemens of their own.

    Returns the columns' currents per read voltage, and the watts per its square. Few rows of
    `binary` inputs have fewer patterns than vectors, and each is then solved once. With
    `outputs`, only their columns are selected.
    """
    layout = Layout.of(hardware, g.shape)
    rows = layout.read[0]
    shares = jnp.pad(shares, ((0, 0), (0, rows - shares.shape[1])))
    if binary and 2**rows < len(shares):
        every = jnp.asarray(patterns_of(rows), g.dtype)
        currents, watts = solve_down(g, hardware, down, every, binary, outputs)
        number = number_of(shares)
        return currents[:, number], watts[number]
    if hardware.passive:
        currents, watts = _without_transistors(g, layout, hardware, down, shares, outputs)
    else:
        g = g if outputs is None else jnp.where(outputs, g, 0)
        if is_zero(Resistances.of(hardware)):
            return _without_resistance(layout.split_rows(g, 1)[:, down], hardware, shares)
        currents, watts = _with_transistors(g, layout, hardware, down, shares)
    columns = currents.swapaxes(0, 1).reshape(len(shares), layout.reads[1] * layout.read[1])
    return from_columns(columns[:, : layout.size[1]], layout.cells), watts.sum(0)


def solve_arrays(
    circuit: Callable[[Array, Array], Circuit], hardware: Hardware, arrays: int, shares: Array
) -> tuple[Float[Array, "arrays vectors columns"], Float[Array, "arrays vectors"]]:
    """Each array under each vector, per read voltage as above.

    `circuit` takes a batch of the numbers of arrays, and `(rows, batch)` volts.
    """
    unit, count = jnp.asarray(hardware.read_voltage, shares.dtype), arrays * len(shares)
    rows, columns, _ = jax.eval_shape(
        lambda: circuit(jnp.zeros(1, int), jnp.zeros((shares.shape[1], 1), shares.dtype)).g
    ).shape
    chunks = -(-count // max(_CHUNK // (rows * columns), 16))

    @jax.checkpoint
    def solve(numbers: Array) -> tuple[Array, Array]:
        array, vector = jnp.divmod(jnp.minimum(numbers, count - 1), len(shares))
        own = circuit(array, unit * shares[vector].T)
        entering = into_lines(cell_currents(own, hardware.device)) / unit
        return -entering[rows:, 0].T, (own.volts / unit * entering).sum((0, 1))

    if not count:
        return jnp.zeros((arrays, 0, columns), shares.dtype), jnp.zeros((arrays, 0), shares.dtype)
    solved = jax.lax.map(solve, jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1))
    return jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[:count].reshape(arrays, -1, *x.shape[2:]), solved
    )


def selecting(
    g: Float[Array, "rows columns #batch"],
    hardware: Hardware,
    lines: Float[Array, "selected #batch"],
    volts: Float[Array, "selected_rows batch"],
) -> Circuit:
    """A whole array, with `volts` on the first of these lines, and 0 V on the others.

    The lines that are left, and those numbered -1, are as `hardware.passive` says.
    """
    scheme, ohms = hardware.passive or "grounded", _in(g.dtype, hardware)
    chosen = jnp.arange(sum(g.shape[:2]))[:, None, None] == lines
    free = ~chosen.any(1, keepdims=True)
    driven = jnp.where(chosen[:, : len(volts)], volts, 0).sum(1, keepdims=True)
    bias = hardware.read_voltage * bias_of(scheme, *g.shape[:2])[:, None, None]
    ends = jnp.where(free, bias, driven).astype(g.dtype)
    floating = free if scheme == "floating" else None
    return Circuit(g, ends, floating, ohms.row + ohms.driver, ohms.col + ohms.sink, ohms)


def _in(dtype: Any, hardware: Hardware) -> Resistances:
    ohms = Resistances.of(hardware)
    return jax.tree.map(lambda x: x if type(x) is float else jnp.asarray(x, dtype), ohms)


def _without_resistance(
    g: Float[Array, "cells read_rows outputs"], hardware: Hardware, shares: Array
) -> tuple[Array, Array]:
    """Row by row, so that a curve that all cells share is found once for each input."""
    unit = jnp.asarray(hardware.read_voltage, g.dtype)

    @jax.checkpoint
    def of_rows(g: Array, shares: Array) -> tuple[Array, Array]:
        each = [
            law_of(hardware.device, cells[:, None])(unit * share[:, None]) / unit
            for cells, share in zip(g, shares, strict=True)
        ]
        watts = (share * currents.sum((0, 2)) for share, currents in zip(shares, each, strict=True))
        return functools.reduce(jnp.add, each), functools.reduce(jnp.add, watts)

    def grouped(rows: Array) -> Array:
        size = min(len(rows), _ROWS_A_STEP)
        padded = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
        return padded.reshape(len(padded) // size, size, *rows.shape[1:])

    def add(total: tuple[Array, Array], rows: tuple[Array, Array]) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, of_rows(*rows)), None

    start = jnp.zeros((len(g), len(shares), g.shape[2]), g.dtype), jnp.zeros(len(shares), g.dtype)
    currents, watts = jax.lax.scan(add, start, (grouped(g.swapaxes(0, 1)), grouped(shares.T)))[0]
    return finite(currents, g, shares), watts


def _with_transistors(
    g: Array, layout: Layout, hardware: Hardware, down: Array, shares: Array
) -> tuple[Array, Array]:
    ohms, reads = _in(g.dtype, hardware), layout.to_reads(g)[:, down].swapaxes(0, 1)
    to_driver, to_sink = ohms.leads(layout, g.dtype)

    def circuit(across: Array, volts: Array) -> Circuit:
        ends = jnp.pad(volts, ((0, layout.read[1]), (0, 0)))[:, None]
        cells = reads if layout.reads[1] == 1 else reads[..., across]
        return Circuit(cells, ends, None, to_driver[across], to_sink[down], ohms)

    return solve_arrays(circuit, hardware, layout.reads[1], shares)


def _without_transistors(
    g: Array, layout: Layout, hardware: Hardware, down: Array, shares: Array, outputs: Array | None
) -> tuple[Array, Array]:
    tiles = Tiles(layout)
    tile, rows = (jnp.asarray(part)[down] for part in tiles.selected(0))
    beside, columns = tiles.columns(outputs)
    cells = tiles.split(tiles.fill(g, hardware.device.g_off))[tile].swapaxes(1, 2)

    def circuit(across: Array, volts: Array) -> Circuit:
        lines = jnp.concatenate([jnp.tile(rows[:, None], len(across)), columns[across].T])
        return selecting(cells[..., beside[across]], hardware, lines, volts)

    currents, watts = solve_arrays(circuit, hardware, layout.reads[1], shares)
    sensed = jnp.maximum(columns - layout.tile[0], 0)[:, None]
    takes_place = (columns >= 0).any(1, keepdims=True)
    return jnp.take_along_axis(currents, sensed, 2), jnp.where(takes_place, watts, 0)
