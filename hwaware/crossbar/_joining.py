"""What joins an output's reads, where that is not their plain sum.

Either a capacitor adds them up, leaks and saturates, or there is none, and each is rectified.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from hwaware._linalg import dot
from hwaware._random import fold_in
from hwaware.crossbar._folding import added_at_rest, by_read, fold, weighted_cells
from hwaware.crossbar._gradients import gradient_only
from hwaware.crossbar._sensing import Read, sense
from hwaware.crossbar._timing import count_slots, most_rounds, rounds_left
from hwaware.crossbar._traits import follows_cells
from hwaware.devices._internal import expm1_ratio

if TYPE_CHECKING:
    from hwaware.crossbar._programmed import Programmed


class Accumulators(NamedTuple):
    """For each output: what one read of one on cell adds to it, and its slot in a round."""

    unit: Float[Array, " outputs"]
    slot: Int[Array, " outputs"]


def rectified(read: Array) -> Array:
    """What passes the neuron's input. The gradient passes a silent read, and no negative one.

    A leak in that gradient, as the neuron's own rectifier may have, makes training worse.
    """
    return jnp.where(read < 0, 0, read)


def joins_reads(array: "Programmed") -> bool:
    """Whether its outputs are anything but the sums of its reads."""
    return array._hardware.rectify_reads or array._accumulators is not None


def join_reads(
    array: "Programmed",
    passes: Float[Array, "passes vectors rows"],
    worth: np.ndarray,
    singly: list[int],
    key: Array | None,
    spikes: bool,
    exact: bool,
) -> Float[Array, "vectors outputs"]:
    """The outputs. Each pass is joined alone, and the cells `singly` are not folded."""
    layout, hardware, cells = array._layout, array._hardware, list(range(len(array._g)))
    singly = singly if key is None and array._curves is None else cells
    together, serial = [cell for cell in cells if cell not in singly], len(worth) > 1
    rows = passes.reshape(-1, passes.shape[-1])
    groups = jnp.moveaxis(layout.split_rows(rows, 1), 1, 0)
    reads = {"volts": groups, "matrix": layout.split_rows(fold(array, together), 0)}
    if together and array._at_rest is not None:
        reads["at_rest"] = added_at_rest(array, together)
    if singly and (serial or not follows_cells(hardware)):
        # A closed gate would hide a negative weight from the gradient of its silent input.
        hidden = functools.reduce(jnp.add, weighted_cells(array, singly))
        reads["hidden"] = layout.split_rows(jax.lax.stop_gradient(hidden), 0)

    def one(parts: tuple[dict[str, Array], Read | None]) -> Array:
        (own, read), volts = parts, parts[0]["volts"]
        y = dot(volts, own["matrix"]) + own.get("at_rest", 0)
        if "hidden" in own:
            y, volts = y + gradient_only(dot(volts, own["hidden"])), jax.lax.stop_gradient(volts)
        if read is not None:
            mine = None if key is None else fold_in(key, read.down)
            y += sense(array, singly, volts, read, mine, times=dot, spikes=spikes, exact=exact)
        if serial:
            y *= np.sign(worth).repeat(passes.shape[1])[:, None]
        return y.astype(volts.dtype)

    each = reads, by_read(array, singly) if singly else None
    if hardware.rectify_reads:
        start = jnp.zeros((len(rows), array._g.shape[2]), rows.dtype)
        add = jax.checkpoint(lambda total, read: (total + rectified(one(read)), None))
        y = jax.lax.scan(add, start, each)[0]
    else:
        y = _accumulated(array, jax.checkpoint(one), each, (groups != 0).any(-1).T)
    return (np.abs(worth)[:, None, None] * y.reshape(*passes.shape[:2], y.shape[-1])).sum(0)


def _accumulated(
    array: "Programmed",
    one: Callable[[Any], Float[Array, "vectors outputs"]],
    reads: Any,
    active: Bool[Array, "vectors down"],
) -> Float[Array, "vectors outputs"]:
    """What the capacitors hand on, if `one` gives the currents of each of a stack of `reads`.

    The reads of one round flow in at once, for one slot. The voltage moves one way in that time,
    so clipping it at the end is exact. Handing on takes one more slot, after the last round.
    """
    assert array._accumulators is not None
    layout, hardware = array._layout, array._hardware
    (unit, slot), slots, vectors = array._accumulators, count_slots(layout), jnp.arange(len(active))
    leak = jnp.asarray(hardware.accumulator_leak, unit.dtype)
    mean_in_a_slot = expm1_ratio(-leak)

    def place(rounds: Array, read: tuple[Any, Array]) -> tuple[Array, None]:
        where = rounds.at[read[1], vectors]
        return where.add(one(read[0]), unique_indices=True, mode="promise_in_bounds"), None

    def charge(held: Array, current: Array) -> tuple[Array, None]:
        held = jnp.exp(-leak * slots) * held + mean_in_a_slot * current
        if hardware.accumulator_range is not None:
            limit = (hardware.accumulator_range * unit).astype(held.dtype)
            held = jnp.clip(held, -limit, limit)
        return held, None

    empty = jnp.zeros((most_rounds(layout), len(active), len(unit)), unit.dtype)
    rounds = jax.lax.scan(place, empty, (reads, rounds_left(active, layout).T))[0]
    held = jax.lax.scan(charge, empty[0], rounds, reverse=True)[0]
    return held * jnp.exp(-leak * (slots - 1 - slot % slots)) * mean_in_a_slot
