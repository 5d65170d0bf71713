"""The exact solve of one read's wires, row by row.

Each row is a resistor ladder with a closed-form Norton equivalent. The bit lines' voltages and
currents are marched from the first row to the sinks. Marching amplifies rounding, so it starts
afresh from the present row whenever the voltages have grown by half. No step divides by a
resistance or a conductance, so either may be zero.

Arrays here end in a batch axis: a layer has thousands of small reads, which then vectorize.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._fusion import once
from hwaware._linalg import dot
from hwaware._parameters import Scalar
from hwaware.crossbar._batched import inverse, product

_GROWTH = 1.5
_WIDE, _SPAN = 64, 32  # a row of more columns than the first is taken in spans of the second


class _Lines(NamedTuple):
    """The bit lines at one row. Each column of these matrices answers one volt on one unknown."""

    volts: Float[Array, "columns unknowns batch"]
    upward: Float[Array, "columns unknowns batch"]  # amperes into the rows above
    returned: Float[Array, "rows unknowns batch"]  # amperes pushed back into each driver

    def times(self, matrix: Array) -> "_Lines":
        return _Lines(*(product(part, matrix) for part in self))


class _State(NamedTuple):
    free: _Lines  # answers the bit lines' own voltages
    driven: _Lines | None  # answers the drivers'


class _Row(NamedTuple):
    """One row alone, with its bit lines grounded, node by node."""

    cells: Float[Array, "columns batch"]
    pushed: Float[Array, "columns batch"]  # through each cell, for one volt at the driver
    impedance: Float[Array, "columns batch"]  # to ground
    fall: Float[Array, "columns batch"]  # minus the logarithm of the voltage over node 0's
    below: Float[Array, " batch"]  # ohms to the next row, or to the sink


def march(
    g: Float[Array, "rows columns batch"],
    r_row: Scalar,
    r_col: Scalar,
    to_driver: Float[Array, " batch"],
    to_sink: Float[Array, " batch"],
    admittances: bool,
) -> tuple[Array, ...]:
    """The effective conductances, and with `admittances` those that the drivers and sinks see."""
    rows, columns, batch = g.shape
    g = jnp.pad(g, ((0, 0), (0, -columns % _SPAN * (columns > _WIDE)), (0, 0)))
    along, down = jnp.asarray(r_row, g.dtype), jnp.asarray(r_col, g.dtype)
    below = jnp.where(np.arange(rows)[:, None] == rows - 1, to_sink, down)
    each = _Row(g, *_ladders(g, along, to_driver), below)

    def at_rest(unknowns: int) -> _Lines:
        sizes = g.shape[1], g.shape[1], rows
        return _Lines(*(jnp.zeros((size, unknowns, batch), g.dtype) for size in sizes))

    free = at_rest(g.shape[1])
    start = _State(
        free._replace(volts=_identity(free.volts)), at_rest(rows) if admittances else None
    )
    free, driven = _all_rows(start, each)
    # By reciprocity, what a sink's volt returns to a driver is what the driver's sends to the sink.
    effective = free.returned[:, :columns]
    if driven is None:
        return (effective,)
    of_drivers = _identity(driven.returned) * each.pushed.sum(1) - driven.returned
    return effective, of_drivers, free.upward[:columns, :columns]


@jax.custom_jvp
def _all_rows(start: _State, each: _Row) -> _State:
    """Two loops, since a branch at each row would copy the whole state there."""
    # A layer's last read may end in rows without cells, which only lengthen the way to the sinks.
    numbers = jnp.arange(len(each.cells), dtype=jnp.int32)
    last = jnp.where(each.cells.any((1, 2)), numbers, 0).max()
    way = jnp.where(numbers[:, None] >= last, each.below, 0).sum(0)
    each = each._replace(below=each.below.at[last].set(way))

    def unfinished(at: tuple[Array, _State]) -> Array:
        return at[0] <= last

    def one_row(at: tuple[Array, _State]) -> tuple[Array, _State]:
        return at[0] + 1, _add_row(at[1], at[0], jax.tree.map(operator.itemgetter(at[0]), each))

    def stretch(at: tuple[Array, _State]) -> tuple[Array, _State]:
        number, state = jax.lax.while_loop(lambda at: unfinished(at) & ~_grown(at[1]), one_row, at)
        return number, _rebase(state)

    return jax.lax.while_loop(unfinished, stretch, (jnp.int32(0), start))[1]


@_all_rows.defjvp
def _all_rows_jvp(primals: Any, tangents: Any) -> tuple[_State, _State]:
    def in_one_loop(start: _State, each: _Row) -> _State:  # which alone has a transpose
        def one_row(state: _State, row: tuple[Array, _Row]) -> tuple[_State, None]:
            state = _add_row(state, *row)
            due = (row[0] == len(each.cells) - 1) | _grown(state)
            return jax.lax.cond(due, _rebase, lambda same: same, state), None

        return jax.lax.scan(one_row, start, (jnp.arange(len(each.cells)), each))[0]

    return jax.jvp(in_one_loop, primals, tangents)


def _grown(state: _State) -> Array:
    volts = state.free.volts
    # A bit line's own volt grows most, and a wide array is not worth searching.
    return ((jnp.diagonal(volts) if len(volts) > _SPAN else volts) > _GROWTH).any()


def _identity(like: Float[Array, "n n batch"]) -> Array:
    return jnp.broadcast_to(jnp.eye(len(like), dtype=like.dtype)[..., None], like.shape)


def _rebase(state: _State) -> _State:
    """Make the bit lines' voltages at this row the unknowns."""
    free, driven = state
    free = free.times(inverse(free.volts))._replace(volts=_identity(free.volts))
    if driven is not None:
        driven = jax.tree.map(jnp.subtract, driven, free.times(driven.volts))
        driven = driven._replace(volts=jnp.zeros_like(driven.volts))
    return _State(free, driven)


def _add_row(state: _State, number: Array, row: _Row) -> _State:
    def step(lines: _Lines, injected: Array | float) -> _Lines:
        drawn, returned = _answer(row, lines.volts)
        upward = lines.upward + drawn - injected
        volts = lines.volts + row.below * upward
        return _Lines(volts, upward, lines.returned.at[number].set(returned))

    free, driven = state
    if driven is not None:
        own = jnp.arange(len(driven.returned)) == number
        driven = step(driven, row.pushed[:, None] * own[:, None])
    return _State(step(free, 0.0), driven)


def _answer(row: _Row, volts: Float[Array, "columns unknowns batch"]) -> tuple[Array, Array]:
    """What the row draws from bit lines at these volts, and what it returns to its driver."""
    if len(volts) > _WIDE:
        return jax.vmap(_by_spans, -1, -1)(row, volts)
    if volts.shape[-1] == 1:  # XLA would transpose around that axis.
        row, volts = jax.tree.map(lambda x: x[..., 0], (row, volts))
        return dot(_shunt(row), volts)[..., None], dot(row.pushed, volts)[..., None]
    return product(_shunt(row), volts), product(row.pushed[None], volts)[0]


def _shunt(row: _Row) -> Float[Array, "columns columns *batch"]:
    """The admittance that the bit lines see in a row whose driver is grounded."""
    # Fused with the slicing of these from all rows, the exponential would not vectorize.
    cells, impedance, fall = once(jnp.stack([row.cells, row.impedance, row.fall]))
    size, batch = len(cells), [1] * (cells.ndim - 1)
    # Products with these, since a choice between two broadcasts would not vectorize.
    lower, same = (
        make(size, dtype=cells.dtype).reshape(size, size, *batch) for make in (np.tri, np.eye)
    )
    nearer = lower * impedance + (1 - lower) * impedance[:, None]
    transfer = nearer * jnp.exp((2 * lower - 1) * (fall - fall[:, None]))
    return cells[:, None] * (same - transfer * cells)


def _by_spans(row: _Row, volts: Float[Array, "columns unknowns"]) -> tuple[Array, Array]:
    """`_answer`, for far less work: one wire joins two spans, so their coupling has rank one."""
    cells, pushed, impedance, fall, volts = (
        x.reshape(-1, _SPAN, *x.shape[1:]) for x in (*row[:4], volts)
    )
    first, last = fall[:, :1], fall[:, -1:]
    to_left, to_right = cells * jnp.exp(first - fall), cells * impedance * jnp.exp(fall - last)
    shunts = jax.vmap(_shunt)(_Row(cells, pushed, impedance, fall, fall))
    sums = dot(jnp.stack([to_left, to_right, pushed], 1), volts)
    link = jnp.exp(jnp.where(np.tri(len(cells), k=-1, dtype=bool), last[:, 0] - first, -jnp.inf))
    from_left, from_right = dot(link, sums[:, 1])[:, None], dot(link.T, sums[:, 0])[:, None]
    drawn = dot(shunts, volts) - to_left[..., None] * from_left - to_right[..., None] * from_right
    return drawn.reshape(-1, drawn.shape[2]), sums[:, 2].sum(0)


def _ladders(g: Array, r: Array, lead: Array) -> tuple[Array, Array, Array]:
    """The `pushed`, `impedance` and `fall` of all rows."""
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
