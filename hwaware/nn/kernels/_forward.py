"""The DiSNN's forward pass, written for speed.

No layer feeds back, so each runs over all time steps at once, and spikes travel as bits. On a CPU
the layers take a few beats at a time, so that their work stays in cache.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, UInt32

from hwaware._runtime import largest_divisor
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import step_numbers, time_shape
from hwaware.nn.kernels._membrane import Currents, Dynamics, Trace, fire, trace
from hwaware.nn.kernels._synapses import Synapses, currents

_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**20, 2**26  # in the widest layer of a micro-batch


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about one network."""

    stages: tuple[Stage, ...]
    convolutions: int
    steps: int
    dynamics: Dynamics

    def parts(self) -> tuple[range, range]:
        """The convolutions, and the fully connected layers."""
        return range(self.convolutions), range(self.convolutions, len(self.stages))

    def micro_batch(self, layers: range, batch: int, backend: str | None = None) -> int:
        """The largest divisor of `batch` whose activations fit the backend's budget."""
        cpu = (backend or jax.default_backend()) == "cpu"
        budget = _CPU_FLOATS if cpu else _ACCELERATOR_FLOATS
        stages = (self.stages[layer] for layer in layers)
        widest = max(stage.positions * max(stage.outputs, stage.rows) for stage in stages)
        if layers.start == 0:  # the convolutions work on one word of time steps after another
            return largest_divisor(batch, budget // (widest * time_shape(self.steps)[1]))
        return largest_divisor(batch, 2 * budget // (widest * self.steps))  # to reuse the weights

    def currents(
        self, synapses: tuple[Synapses, ...], layer: int, seen: Array, key: Array, number: Array
    ) -> Currents:
        """A layer's currents in micro-batch `number`, with the same read noise every time."""
        noise = jax.random.fold_in(key, number * 256 + layer)
        return currents(synapses[layer], seen, self.stages[layer], self.steps, noise)


class Record(NamedTuple):
    """What passed through one layer, stacked by micro-batch. `fired` is before pooling.

    A convolution's trace in floats is too large to keep, and quicker to make again.
    """

    seen: UInt32[Array, "batches words size length channels"]
    fired: UInt32[Array, "batches words neurons"]
    trace: Trace | None


def forward(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    words: UInt32[Array, "words batch length channels"],
    side: UInt32[Array, "words batch side"],
    key: Array,
    traced: bool = False,
) -> list[Record]:
    """Run every layer. The backward pass needs them `traced`."""
    convolutions, dense = plan.parts()
    words, early = _part(
        plan, convolutions, synapses, words, key, traced and plan.dynamics.traced_in_bits
    )
    words = jnp.concatenate([words.reshape(*side.shape[:2], -1), side], -1)[:, :, None]
    return early + _part(plan, dense, synapses, words, key, traced)[1]


def _part(
    plan: Plan,
    layers: range,
    synapses: tuple[Synapses, ...],
    words: Array,
    key: Array,
    traced: bool,
) -> tuple[Array, list[Record]]:
    def micro_batch(inputs: tuple[Array, Array]) -> tuple[Array, list[Record]]:
        (words, number), records = inputs, []
        for layer in layers:
            drive = plan.currents(synapses, layer, words, key, number)
            spikes = fire(drive, plan.dynamics, plan.steps)
            saved = trace(drive, spikes, plan.dynamics, plan.steps) if traced else None
            records.append(Record(words, spikes, saved))
            words = functools.reduce(jnp.bitwise_or, windows(spikes, plan.stages[layer]))
        return words, records

    size = plan.micro_batch(layers, words.shape[1])
    batches = words.reshape(len(words), -1, size, *words.shape[2:]).swapaxes(0, 1)
    words, records = jax.lax.map(micro_batch, (batches, step_numbers(len(batches))))
    return joined(words), records


def joined(batches: Array) -> Array:
    """Stacked micro-batches as one batch, which is the second axis."""
    return batches.swapaxes(0, 1).reshape(batches.shape[1], -1, *batches.shape[3:])


def windows(spikes: UInt32[Array, "words neurons"], stage: Stage) -> tuple[Array, ...]:
    """The first, second, ... neuron of every pooling window."""
    shape = len(spikes), -1, stage.pooled, stage.pool, stage.outputs
    return jnp.unstack(spikes.reshape(shape), axis=3)
