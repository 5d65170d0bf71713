"""A programmed array's cells with their gains: as one matrix, and read by read."""

import functools
import operator
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware.crossbar._gradients import straight_through
from hwaware.crossbar._sensing import Read, gate_reference, gated, net

if TYPE_CHECKING:
    from hwaware.crossbar._programmed import Programmed


def fold(array: "Programmed", cells: Sequence[int]) -> Float[Array, "rows outputs"]:
    """The matrix that these cells and the digital term add up to."""
    return sum(weighted_cells(array, cells), jnp.broadcast_to(array._offset, array._g.shape[1:]))


def weighted_cells(
    array: "Programmed", cells: Sequence[int], power: float = 1
) -> Iterator[Float[Array, "rows outputs"]]:
    """Each cell's siemens, to a power, times its gain."""
    layout, by_row = array._layout, array._layout.by_row
    for cell, (g, mirrors) in enumerate(zip(jnp.unstack(array._g), array._mirrors, strict=True)):
        if cell not in cells:
            continue
        passed = mirrors
        if cell in gated(array):
            column = sum(jnp.unstack(layout.split_rows(g, 0), axis=1))
            passed = jnp.where(_opens(array, cell, column), mirrors, 0)
        g = g if power == 1 else jnp.maximum(g, 1e-20) ** power
        weighted = g * by_row(passed)
        # A weight of one bit has only its sign cell to learn through, even behind a closed gate.
        binary = array._hardware.bits == 1
        yield straight_through(weighted, g * by_row(mirrors)) if binary else weighted


def _opens(array: "Programmed", cell: int, added: Array | float) -> Array:
    """Whether this cell's gate opens in each read, if the inputs add so much to its column."""
    reference = gate_reference(array._hardware)
    if array._thresholds is not None:
        reference += array._thresholds[cell]
    return (added if array._at_rest is None else added + array._at_rest[cell]) > reference


def added_at_rest(array: "Programmed", cells: list[int]) -> Float[Array, "down outputs"]:
    """What these cells' columns add to the outputs in each read of silent rows."""
    assert array._at_rest is not None
    each = array._at_rest * array._mirrors
    return functools.reduce(
        jnp.add, (each[n] * (n not in gated(array) or _opens(array, n, 0.0)) for n in cells)
    )


def by_read(array: "Programmed", cells: list[int]) -> Read:
    """A stack of all reads down."""
    whole, layout = _of_cells(array, cells), array._layout
    by_row = whole.g, whole.lines, whole.curves
    g, lines, curves = jax.tree.map(lambda x: jnp.moveaxis(layout.split_rows(x, -2), -3, 0), by_row)
    return whole._replace(g=g, lines=lines, curves=curves)


def each_read(array: "Programmed", cells: list[int]) -> Iterator[Read]:
    """The same one by one, with no rows added to the last."""
    whole, layout = _of_cells(array, cells), array._layout
    starts = list(range(layout.read[0], layout.size[0], layout.read[0]))
    by_row, structure = jax.tree.flatten((whole.g, whole.lines, whole.curves))
    rest = whole._replace(g=None, lines=None, curves=None)  # type: ignore[arg-type]
    for down, parts in enumerate(zip(*(jnp.split(x, starts, -2) for x in by_row), strict=True)):
        g, lines, curves = jax.tree.unflatten(structure, parts)
        own = jax.tree.map(operator.itemgetter(down), rest)
        yield own._replace(g=g, lines=lines, curves=curves)


def _of_cells(array: "Programmed", cells: list[int]) -> Read:
    """The rows are left whole, and the rest is stacked by read."""
    down, outputs = array._layout.reads[0], array._g.shape[2]

    def chosen(values: Array) -> Array:
        return values if len(cells) == len(array._g) else values[..., np.array(cells), :, :]

    def of_columns(values: Array) -> Array:
        return jnp.broadcast_to(chosen(values), (len(cells), down, outputs)).swapaxes(0, 1)

    g, curves = jax.tree.map(chosen, (array._g, array._curves))
    mirrors, *offsets = jax.tree.map(
        of_columns, (array._mirrors, array._at_rest, array._thresholds)
    )
    return Read(np.arange(down), g, net(g, array._hardware), mirrors, curves, *offsets)
