"""From a layer's input spikes, as bits, to the currents of its neurons."""

import jax.numpy as jnp
from jaxtyping import Array, UInt32

from hwaware._linalg import dot
from hwaware.crossbar._internal import (
    read,
)
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import time_shape, unpack
from hwaware.nn.kernels._membrane import Currents
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._xla import materialize


def patches(
    spikes: UInt32[Array, "words batch length channels"], stage: Stage
) -> UInt32[Array, "words vectors rows"]:
    """What the rows carry at each position of each example. A channel's taps are neighbours."""
    taps = jnp.stack([spikes[:, :, tap] for tap in _tap_slices(stage)], -1)
    return taps.reshape(len(spikes), -1, stage.rows)


def patches_by_row(
    spikes: UInt32[Array, "words batch length channels"], stage: Stage
) -> UInt32[Array, "rows words vectors"]:
    """The same as `patches`, with each row's spikes together in memory."""
    by_channel = materialize(jnp.moveaxis(spikes, -1, 0))
    taps = materialize(jnp.stack([by_channel[..., tap] for tap in _tap_slices(stage)], 1))
    return taps.reshape(stage.rows, len(spikes), -1)


def _tap_slices(stage: Stage) -> list[slice]:
    """The samples that each tap of the kernel passes over."""
    span = (stage.positions - 1) * stage.stride + 1
    return [slice(tap, tap + span, stage.stride) for tap in range(stage.kernel)]


def synaptic_currents(
    synapses: Synapses,
    spikes: UInt32[Array, "words batch length channels"],
    stage: Stage,
    steps: int,
    noise_key: Array,
) -> Currents:
    """The currents of every position and output, for all time steps."""
    if synapses.table is not None:
        rows = patches_by_row(spikes, stage)
        rows = rows if synapses.row_order is None else rows[synapses.row_order]
        return synapses.table.currents(rows, steps)
    vectors = unpack(patches(spikes, stage), steps, synapses.matrix.dtype).reshape(-1, stage.rows)
    if synapses.array is None:
        currents = dot(vectors, synapses.matrix)
    else:
        currents = read(synapses.array, vectors, noise_key, spikes=True, exact=True)
    return Currents(currents.reshape(*time_shape(steps), -1))
