"""The way forward through a run of units: all convolutions, or all fully connected.

No layer feeds back, so each runs over all time steps at once, and spikes travel as bits. On a CPU
the layers take a few examples at a time, a micro-batch, so that their work stays in cache.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
from jaxtyping import Array, Shaped, UInt32

from hwaware._runtime import largest_divisor
from hwaware.nn.kernels._bits import time_shape, unsigned_range
from hwaware.nn.kernels._membrane import Trace, fire, trace
from hwaware.nn.kernels._pooling import max_pool
from hwaware.nn.kernels._stage import Stage
from hwaware.nn.kernels._unit import Unit

_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**20, 2**26  # in the widest layer of a micro-batch


class LayerRecord(NamedTuple):
    """The spikes that entered one layer, and those that it `fired`, before pooling.

    A convolution's trace in floats is too large to keep, and quicker to make again.
    """

    inputs: UInt32[Array, "micro_batches words batch inputs"]
    fired: UInt32[Array, "micro_batches words neurons"]
    trace: Trace | None


def micro_batch_size(
    stages: Sequence[Stage], steps: int, batch: int, backend: str | None = None
) -> int:
    """The largest divisor of `batch` whose activations fit the backend's budget."""
    budget = _CPU_FLOATS if (backend or jax.default_backend()) == "cpu" else _ACCELERATOR_FLOATS
    widest = max(stage.positions * max(stage.outputs, stage.rows) for stage in stages)
    if stages[0].space:  # the convolutions work on one word of time steps after another
        return largest_divisor(batch, budget // (widest * time_shape(steps)[1]))
    return largest_divisor(batch, 2 * budget // (widest * steps))  # to reuse the weights


def forward(
    units: Sequence[Unit],
    inputs: UInt32[Array, "words batch inputs"],
    steps: int,
    key: Array | None,
    keep_traces: bool = False,
) -> tuple[UInt32[Array, "words batch outputs"], list[LayerRecord]]:
    """Take one micro-batch after another through all units. Only gradients need the traces."""

    def run_micro_batch(numbered: tuple[Array, Array]) -> tuple[Array, list[LayerRecord]]:
        (spikes, micro_batch), records = numbered, []
        for unit in units:
            currents, dynamics = unit.currents(spikes, steps, key, micro_batch), unit.dynamics
            fired = fire(currents, dynamics, steps)
            keep = keep_traces and (dynamics.traced_in_bits or not unit.stage.space)
            kept = trace(currents, fired, dynamics, steps) if keep else None
            records.append(LayerRecord(spikes, fired, kept))
            spikes = max_pool(fired, unit.stage).reshape(len(fired), size, -1)
        return spikes, records

    size = micro_batch_size([unit.stage for unit in units], steps, inputs.shape[1])
    stacked = inputs.reshape(len(inputs), -1, size, inputs.shape[2]).swapaxes(0, 1)
    outputs, records = jax.lax.map(run_micro_batch, (stacked, unsigned_range(len(stacked))))
    return whole_batch(outputs), records


def whole_batch(
    stacked: Shaped[Array, "micro_batches words batch *shape"],
) -> Shaped[Array, "words micro_batches*batch *shape"]:
    """Join the micro-batches. `words` may also be time, and `batch` the neurons of a batch."""
    return stacked.swapaxes(0, 1).reshape(stacked.shape[1], -1, *stacked.shape[3:])
