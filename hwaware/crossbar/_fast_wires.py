"""IR drop in closed form, for training: g / ((1 + a)(1 + b)).

For each cell, `a` sums over the selected cells of its row their conductance times the
resistance that they share with it, and `b` does the same for its column.
"""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._linalg import dot, einsum
from hwaware._parameters import is_concrete, is_zero
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._hardware import Hardware, tile_of
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._resistances import Resistances

LOAD_LIMIT = 0.25  # up to this `worst_load`, the error stays under 1% of an on cell
_UNROLLED, _FEW_READS = 12, 4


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
        return g / ((1 + a) * (1 + b))
    a, b = _loads_by_read(layout.to_reads(held), layout, ohms)
    return layout.from_reads(layout.to_reads(g) / ((1 + a) * (1 + b)))


def loads(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> tuple[Array, Array]:
    """Each cell's `a` and `b`."""
    if _in_place(layout):
        return _loads_in_place(g, layout, ohms)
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
    """A few reads of whole rows are not worth regrouping the cells for."""
    return max(layout.read) > _UNROLLED and layout.reads[1] == 1 and layout.reads[0] <= _FEW_READS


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
    (to_driver,), to_sink = layout.leads()
    columns, size = jnp.asarray(layout.column_index.ravel(), g.dtype), layout.read[0]
    by_row = jnp.concatenate(list(g), 1)
    a, b = ohms.row * dot(by_row, jnp.minimum(columns[:, None], columns) + to_driver), []
    if not is_zero(ohms.driver):
        a += ohms.driver * by_row.sum(1, keepdims=True)
    for first, lead in zip(range(0, len(by_row), size), to_sink, strict=True):
        own = by_row[first : first + size]
        below = size - 1 - jnp.arange(len(own), dtype=g.dtype)
        load = ohms.col * dot(jnp.minimum(below[:, None], below) + lead, own)
        b.append(load if is_zero(ohms.sink) else load + ohms.sink * own.sum(0))
    return jnp.stack(jnp.split(a, len(g), 1)), jnp.stack(jnp.split(jnp.vstack(b), len(g), 1))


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


def warn_outside_range(hardware: Hardware) -> None:
    """Warn if the closed form is not to be trusted on this hardware."""
    if is_concrete(hardware) and (load := worst_load(hardware)) > LOAD_LIMIT:
        warnings.warn(
            f"the fast wire model is outside its range (load {load:.2f}, limit {LOAD_LIMIT}) and "
            "may be off by over 1% of an on cell; train with the exact solve: fast=False, or in a "
            'recipe wires = "exact"',
            stacklevel=3,
        )
