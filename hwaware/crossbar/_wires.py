"""IR drop, solved exactly.

The array is a linear network, so it is solved once for a matrix and not once an input. Each row
is a resistor ladder with a closed-form Norton equivalent. The bit lines' voltages and currents
are then marched from the first row to the sinks, at one matrix product a row. Marching amplifies
rounding, so it starts afresh from the present row whenever the voltages have grown by half. No
step divides by a resistance or a conductance, so either may be zero.

Arrays here end in a batch axis: a layer has thousands of small reads, which then vectorize.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import Scalar, check_number
from hwaware.crossbar._batched import inverse, product
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._resistances import Resistances

_GROWTH = 1.5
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
    leads = (jnp.full(1, ohms, g.dtype) for ohms in (r_row, r_col))
    return _solve(g[..., None], r_row, r_col, *leads)[0][..., 0]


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
    def solve(chunk: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        return _solve(chunk[0], ohms.row, ohms.col, chunk[1], chunk[2])

    leads = jnp.broadcast_arrays(to_driver, to_sink[:, None])
    inputs = (layout.to_reads(ohms.behind_access(g)).transpose(2, 0, 1, 3), *leads)
    return jax.tree.map(joined, jax.lax.map(solve, tuple(map(chunked, inputs))))


class _March(NamedTuple):
    """The bit lines at one row. Each column of these matrices answers one volt on one unknown."""

    volts: Float[Array, "columns unknowns batch"]
    upward: Float[Array, "columns unknowns batch"]  # amperes into the rows above
    returned: Float[Array, "rows unknowns batch"]  # amperes pushed back into each driver

    def times(self, matrix: Array) -> "_March":
        return _March(*(product(part, matrix) for part in self))


def _rebase(free: _March, driven: _March) -> tuple[_March, _March]:
    """Make the bit lines' voltages at this row the unknowns."""
    eye = jnp.eye(len(free.volts), dtype=free.volts.dtype)[..., None]
    free = free.times(inverse(free.volts))._replace(volts=jnp.broadcast_to(eye, free.volts.shape))
    driven = jax.tree.map(jnp.subtract, driven, free.times(driven.volts))
    return free, driven._replace(volts=jnp.zeros_like(driven.volts))


def _solve(
    g: Float[Array, "rows columns batch"],
    r_row: Scalar,
    r_col: Scalar,
    to_driver: Float[Array, " batch"],
    to_sink: Float[Array, " batch"],
) -> tuple[Array, Array, Array]:
    """The matrices of `solve_ports`. `to_driver` and `to_sink` are the ohms of the leads.

    The work grows with the cube of the columns. So a wide array is solved from its sinks: by
    reciprocity, that is the same circuit turned about its other diagonal.
    """
    if g.shape[1] <= max(g.shape[0], _NARROW):
        return _march(g, r_row, r_col, to_driver, to_sink)
    effective, of_sinks, of_drivers = _march(_turned(g), r_col, r_row, to_sink, to_driver)
    return _turned(effective), _turned(of_drivers), _turned(of_sinks)


def _turned(matrices: Array) -> Array:
    return matrices[::-1, ::-1].swapaxes(0, 1)


def _march(
    g: Array, r_row: Scalar, r_col: Scalar, to_driver: Array, to_sink: Array
) -> tuple[Array, Array, Array]:
    """The same, row by row."""
    rows, columns, batch = g.shape
    along, down = jnp.asarray(r_row, g.dtype), jnp.asarray(r_col, g.dtype)
    source, impedance, decay = _ladders(g, along, to_driver)
    last = np.arange(rows) == rows - 1
    below = jnp.where(last[:, None], to_sink, down)
    eye, places = (jnp.eye(size, dtype=g.dtype)[..., None] for size in (columns, rows))
    upper = np.triu(np.ones((columns, columns), bool))[..., None]

    def add_row(state: tuple[_March, _March], row: tuple[Array, ...]) -> tuple[tuple, None]:
        # With its driver at v, a row draws `shunt @ u - pushed * v` from bit lines at u.
        cells, pushed, own, fall, r, place, is_last = row
        transfer = jnp.where(upper, own[:, None], own) * jnp.exp(
            jnp.where(upper, fall[:, None] - fall, fall - fall[:, None])
        )
        shunt = cells[:, None] * (eye - transfer * cells)

        def step(lines: _March, injected: Array | float) -> _March:
            upward = lines.upward + product(shunt, lines.volts) - injected
            returned = lines.returned + place[:, None] * product(pushed[None], lines.volts)
            return _March(lines.volts + r * upward, upward, returned)

        free, driven = step(state[0], 0.0), step(state[1], pushed[:, None] * place)
        grown = (free.volts > _GROWTH).any()
        return jax.lax.cond(is_last | grown, _rebase, lambda *same: same, free, driven), None

    def at_rest(unknowns: int) -> _March:
        return _March(*(jnp.zeros((n, unknowns, batch), g.dtype) for n in (columns, columns, rows)))

    # `free` answers the bit lines' own voltages, and `driven` the drivers'.
    free = at_rest(columns)
    start = free._replace(volts=free.volts + eye), at_rest(rows)
    each_row = g, source, impedance, decay, below, places, last
    free, driven = jax.lax.scan(add_row, start, each_row)[0]
    # By reciprocity, what a sink's volt returns to a driver is what the driver's sends to the sink.
    return free.returned, places * source.sum(1) - driven.returned, free.upward


def _ladders(g: Array, r: Array, lead: Array) -> tuple[Array, Array, Array]:
    """Each row alone, with its bit lines grounded.

    For each node: the current through its cell for one volt at the driver, its impedance to
    ground, and minus the logarithm of its voltage relative to node 0.
    """
    cells = g.swapaxes(0, 1)

    def look_right(beyond: Array, cell: Array) -> tuple[Array, Array]:
        load = cell + beyond
        return load / (1 + r * load), load

    def look_left(state: tuple[Array, Array], node: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (behind, fall), (cell, load) = state, node
        fall = fall + jnp.log1p(r * load)
        return (r + behind / (1 + behind * cell), fall), (behind / (1 + behind * load), fall)

    _, load = jax.lax.scan(look_right, jnp.zeros_like(cells[0]), cells, reverse=True)
    start = jnp.broadcast_to(lead, load[0].shape), -jnp.log1p(r * load[0])
    _, (impedance, fall) = jax.lax.scan(look_left, start, (cells, load))
    source = cells * jnp.exp(-fall) / (1 + lead * load[0])
    return source.swapaxes(0, 1), impedance.swapaxes(0, 1), fall.swapaxes(0, 1)
