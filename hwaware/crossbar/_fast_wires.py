"""IR drop in closed form, for training: g / ((1 + a)(1 + b)).

For each cell, `a` sums over the selected cells of its row their conductance times the
resistance that they share with it, and `b` does the same for its column.
"""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwaware._linalg import dot, einsum
from hwaware._parameters import Scalar, is_concrete, is_zero
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._hardware import Hardware, tile_of
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._traits import is_nonlinear

LOAD_LIMIT = 0.25  # up to this `worst_load`, the error stays under 1% of an on cell
_MILD_LOAD = 2.5  # and up to this, even a tile of on cells gives currents to within a quarter
_UNROLLED, _FEW_READS, _SHORT, _TERMS = 12, 4, 64, 5


def attenuate(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> Float[Array, "cells rows outputs"]:
    """The effective conductances. In the gradient, a cell does not load its neighbours."""
    g = ohms.behind_access(g)
    if not ohms.couple:
        return g
    held = jax.lax.stop_gradient(g)
    if _in_place(layout):
        a, b = _loads_in_place(held, layout, ohms)
        return g * (1 / ((1 + a) * (1 + b)))
    a, b = _loads_by_read(layout.to_reads(held), layout, ohms)
    return layout.from_reads(layout.to_reads(g) / ((1 + a) * (1 + b)))


def loads(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> tuple[Array, Array]:
    """Each cell's `a` and `b`, exactly."""
    a, b = _loads_by_read(layout.to_reads(g), layout, ohms)
    return layout.from_reads(a), layout.from_reads(b)


def paths(
    layout: Layout, ohms: Resistances
) -> tuple[Float[Array, "cells 1 outputs"], Float[Array, "rows 1"]]:
    """The ohms from each cell to the source of its row, and to the ground of its column."""
    along = layout.column_index[:, None] % layout.used[1] + 1
    down = layout.tile[0] - np.arange(layout.size[0])[:, None] % layout.used[0]
    return (
        ohms.row * jnp.asarray(along, jnp.float32) + ohms.driver,
        ohms.col * jnp.asarray(down, jnp.float32) + ohms.sink,
    )


def _in_place(layout: Layout) -> bool:
    """Reads that are long or few are not worth regrouping the cells for."""
    each = zip(layout.read, layout.reads, strict=True)
    return max(layout.read) > _UNROLLED and all(
        n > _SHORT or reads <= _FEW_READS for n, reads in each
    )


def _loads_by_read(load: Array, layout: Layout, ohms: Resistances) -> tuple[Array, Array]:
    to_driver, to_sink = layout.leads()
    rows, columns = (np.arange(size, dtype=np.float32) for size in layout.read)
    along = np.minimum.outer(columns, columns)[..., None] + to_driver
    down = np.minimum.outer(rows[::-1], rows[::-1]) + to_sink[:, None, None]
    if max(layout.read) <= _UNROLLED:
        total = functools.partial(functools.reduce, jnp.add)
        a = total(along[:, k, None, None] * load[k] for k in range(len(columns)))
        b = total(down[:, :, k, None] * load[:, :, k, None] for k in range(len(rows)))
    else:
        a = einsum("jkn,kdin->jdin", along, load)
        b = einsum("dik,jdkn->jdin", down, load)
    a, b = ohms.row * a, ohms.col * b
    if not is_zero(ohms.driver):
        a += ohms.driver * load.sum(0)
    if not is_zero(ohms.sink):
        b += ohms.sink * load.sum(2, keepdims=True)
    return a, b


def _loads_in_place(g: Array, layout: Layout, ohms: Resistances) -> tuple[Array, Array]:
    to_driver, to_sink = layout.leads()
    across, column = np.divmod(layout.column_index, layout.read[1])
    down, row = np.divmod(np.arange(layout.size[0]), layout.read[0])
    below = layout.read[0] - 1 - row + to_sink[down]

    def factors(read: np.ndarray, segments: np.ndarray, r: Scalar, lead: Scalar) -> Any:
        shared, alone, shapes = _factors(read, segments).astype(g.dtype)
        return (r * jnp.asarray(shared) + lead * alone).astype(g.dtype), shapes

    shared, shapes = factors(across, column + to_driver[across], ohms.row, ohms.driver)
    a = _spread(functools.reduce(jnp.add, jnp.unstack(dot(g, shared))), shapes.swapaxes(1, 2))
    shared, shapes = factors(down, below, ohms.col, ohms.sink)
    return a, _spread(shapes, dot(jnp.broadcast_to(shared.T, (len(g), *shared.T.shape)), g))


def _factors(
    read: Int[np.ndarray, "*cells"], segments: Float[np.ndarray, "*cells"]
) -> Float[np.ndarray, "3 *cells terms"]:
    """The segments that the cells of a line share, and a lead that all of a read share, as
    products with the shapes that a load can take, which come third.

    On a long wire those are polynomials, which miss by under a hundredth of the largest load.
    """
    blocks = []
    for number in np.unique(read):
        own = segments[read == number]
        shapes = np.eye(len(own))
        if len(own) > _SHORT:
            shapes = np.linalg.qr(np.vander((own - own.mean()) / np.ptp(own), _TERMS))[0]
        block = np.zeros((3, *read.shape, shapes.shape[1]))
        shared = np.minimum.outer(own, own) @ shapes
        block[:, read == number] = np.broadcast_arrays(shared, shapes.sum(0), shapes)
        blocks.append(block)
    return np.concatenate(blocks, -1)


def _spread(a: Any, b: Any) -> Array:
    """`a @ b`. With few terms it is never stored."""
    if a.shape[-1] > 2 * _TERMS:
        a, b = (
            jnp.broadcast_to(x, (*(a.shape[:-2] or b.shape[:-2]), *x.shape[-2:])) for x in (a, b)
        )
        return dot(a, b)
    terms = (jnp.multiply(a[..., k, None], b[..., None, k, :]) for k in range(a.shape[-1]))
    return functools.reduce(jnp.add, terms)


def worst_load(hardware: Hardware) -> float:
    """The largest a + b in a tile whose cells are all on, and at full input."""
    height, width = tile_of(hardware)
    rows, columns = (height, width) if hardware.passive else hardware._read_shape
    along = hardware.r_row * columns * (width - (columns - 1) / 2)
    down = hardware.r_col * rows * (height - (rows - 1) / 2)
    shared = along + down + hardware.r_driver * columns + hardware.r_sink * rows
    with jax.ensure_compile_time_eval():
        on = np.asarray(at_full_input(hardware)[0])
    return float(np.max(shared * on / (1 + hardware.r_access * on)))


def is_mild(hardware: Hardware) -> bool:
    """Whether the closed form gives currents that are near enough to set a range by."""
    plain = not (hardware.passive or is_nonlinear(hardware))
    return plain and is_concrete(hardware) and worst_load(hardware) <= _MILD_LOAD


def warn_outside_range(hardware: Hardware) -> None:
    """Warn if the closed form is not to be trusted on this hardware."""
    if is_concrete(hardware) and (load := worst_load(hardware)) > LOAD_LIMIT:
        warnings.warn(
            f"the fast wire model is outside its range (load {load:.2f}, limit {LOAD_LIMIT}) and "
            "may be off by over 1% of an on cell; train with the exact solve: fast=False, or in a "
            'recipe wires = "exact"',
            stacklevel=3,
        )
