"""IR drop, solved exactly.

The array is a linear network, so it is solved once for a matrix and not once an input.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import Scalar, check_number
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._march import march
from hwaware.crossbar._resistances import Resistances

_NARROW = 16  # columns
_CHUNK = 2**18  # floats of Norton equivalents held at once: about one L2 cache


def effective_conductance(
    g: Float[ArrayLike, "rows columns"], r_row: Scalar, r_col: Scalar
) -> Float[Array, "rows columns"]:
    """The matrix G of an array with resistive wires, such that its column currents are `v @ G`.

    `g` is in siemens. Row i is driven at its column-0 end through one segment of `r_row` ohms.
    Column j is held at 0 V beyond its last row, through one segment of `r_col` ohms. One segment
    joins each pair of neighbours. The result is exact, and differentiable in every argument.

    >>> round(1 / float(effective_conductance([[1e-3]], 20.0, 5.0)[0, 0]))
    1025
    """
    g = check_conductances(g)
    for name, value in (("r_row", r_row), ("r_col", r_col)):
        check_number(name, value, least=0)
    return _whole_array(g.astype(jnp.result_type(g, jnp.float32)), r_row, r_col)


def check_conductances(g: ArrayLike) -> Float[Array, "rows columns"]:
    """Refuse all but a matrix of siemens."""
    g = jnp.asarray(g)
    if g.ndim != 2 or g.size == 0:
        raise InputError(f"g must be a matrix of conductances, not an array of shape {g.shape}")
    check_number("g", g, least=0)
    return g


@jax.jit
def _whole_array(g: Array, r_row: Scalar, r_col: Scalar) -> Array:
    to_driver, to_sink = (jnp.full(1, ohms, g.dtype) for ohms in (r_row, r_col))
    return _solve(g[..., None], r_row, r_col, to_driver, to_sink, False)[0][..., 0]


def solve_cells(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> Float[Array, "cells rows outputs"]:
    """The first result of `solve_reads`, for half the work."""
    return layout.from_reads(_solve_all(g, layout, ohms, False)[0].transpose(1, 2, 0, 3))


def solve_reads(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> tuple[Float[Array, "cells rows outputs"], Float[Array, "down read_rows read_rows"]]:
    """Solve each read alone: its cells conduct, and the rest of each wire is in series.

    Returns the effective conductances, and for each group of rows the admittance Y that its
    drivers see, summed over the reads across: those reads dissipate `v @ Y @ v`.
    """
    effective, admittance, _ = solve_ports(g, layout, ohms)
    return layout.from_reads(effective.transpose(1, 2, 0, 3)), admittance.sum(-1).transpose(2, 0, 1)


def solve_ports(
    g: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances
) -> tuple[
    Float[Array, "read_rows read_columns down across"],
    Float[Array, "read_rows read_rows down across"],
    Float[Array, "read_columns read_columns down across"],
]:
    """Each read's effective conductances, and the admittances that its drivers and sinks see."""
    return _solve_all(g, layout, ohms, True)


def _solve_all(g: Array, layout: Layout, ohms: Resistances, admittances: bool) -> Any:
    rows, columns = layout.read
    down, across = layout.reads
    to_driver, to_sink = ohms.leads(layout, g.dtype)
    width = max(
        1, min(down * across, _CHUNK // (rows * columns * min(columns, max(rows, _NARROW))))
    )
    chunks = -(-down * across // width)

    def chunked(array: ArrayLike) -> Array:
        flat = jnp.reshape(array, (*jnp.shape(array)[:-2], -1))
        flat = jnp.pad(flat, [(0, 0)] * (flat.ndim - 1) + [(0, chunks * width - down * across)])
        return jnp.moveaxis(flat.reshape(*flat.shape[:-1], chunks, width), -2, 0)

    def joined(array: Array) -> Array:
        flat = jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)
        return flat[..., : down * across].reshape(*flat.shape[:-1], down, across)

    @jax.checkpoint
    def solve(chunk: tuple[Array, ...]) -> tuple[Array, ...]:
        return _solve(chunk[0], ohms.row, ohms.col, chunk[1], chunk[2], admittances)

    leads = jnp.broadcast_arrays(to_driver, to_sink[:, None])
    inputs = (layout.to_reads(ohms.behind_access(g)).transpose(2, 0, 1, 3), *leads)
    return jax.tree.map(joined, jax.lax.map(solve, tuple(map(chunked, inputs))))


def _solve(
    g: Float[Array, "rows columns batch"],
    r_row: Scalar,
    r_col: Scalar,
    to_driver: Float[Array, " batch"],
    to_sink: Float[Array, " batch"],
    admittances: bool,
) -> tuple[Array, ...]:
    """The matrices of `solve_ports`. `to_driver` and `to_sink` are the ohms of the leads.

    The work grows fastest with the columns. So a wide array is solved from its sinks: by
    reciprocity, that is the same circuit turned about its other diagonal.
    """
    if g.shape[1] <= max(g.shape[0], _NARROW):
        return march(g, r_row, r_col, to_driver, to_sink, admittances)
    effective, *others = march(_turned(g), r_col, r_row, to_sink, to_driver, admittances)
    return tuple(map(_turned, (effective, *others[::-1])))


def _turned(matrices: Array) -> Array:
    return matrices[::-1, ::-1].swapaxes(0, 1)
