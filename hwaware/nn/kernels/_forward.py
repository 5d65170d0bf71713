"""The DiSNN's forward pass, written for speed.

No layer feeds back, so each runs over all time steps at once, and spikes travel as bits. On a CPU
the layers take a few examples at a time, a micro-batch, so that their work stays in cache.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Shaped, UInt32

from hwaware._runtime import largest_divisor
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import time_shape, unsigned_range
from hwaware.nn.kernels._currents import synaptic_currents
from hwaware.nn.kernels._membrane import Currents, Dynamics, Trace, fire, trace
from hwaware.nn.kernels._pooling import max_pool
from hwaware.nn.kernels._synapses import Synapses

_CPU_FLOATS, _ACCELERATOR_FLOATS = 2**20, 2**26  # in the widest layer of a micro-batch


@dataclasses.dataclass(frozen=True)
class Plan:
    """Everything static about one network."""

    stages: tuple[Stage, ...]
    convolutions: int
    steps: int
    dynamics: Dynamics

    @property
    def convolution_layers(self) -> range:
        """The indices of the convolutions, which come first."""
        return range(self.convolutions)

    @property
    def dense_layers(self) -> range:
        """The indices of the fully connected layers."""
        return range(self.convolutions, len(self.stages))

    def micro_batch_size(self, layers: range, batch: int, backend: str | None = None) -> int:
        """The largest divisor of `batch` whose activations fit the backend's budget."""
        cpu = (backend or jax.default_backend()) == "cpu"
        budget = _CPU_FLOATS if cpu else _ACCELERATOR_FLOATS
        stages = (self.stages[layer] for layer in layers)
        widest = max(stage.positions * max(stage.outputs, stage.rows) for stage in stages)
        if layers.start == 0:  # the convolutions work on one word of time steps after another
            return largest_divisor(batch, budget // (widest * time_shape(self.steps)[1]))
        return largest_divisor(batch, 2 * budget // (widest * self.steps))  # to reuse the weights

    def currents(
        self,
        synapses: tuple[Synapses, ...],
        layer: int,
        inputs: UInt32[Array, "words batch length channels"],
        key: Array,
        micro_batch: UInt32[Array, ""],
    ) -> Currents:
        """A layer's currents in that micro-batch, with the same read noise every time."""
        noise_key = jax.random.fold_in(key, micro_batch * 256 + layer)
        return synaptic_currents(synapses[layer], inputs, self.stages[layer], self.steps, noise_key)


class LayerRecord(NamedTuple):
    """The spikes that entered one layer, and those that it `fired`, before pooling.

    A convolution's trace in floats is too large to keep, and quicker to make again.
    """

    inputs: UInt32[Array, "micro_batches words batch length channels"]
    fired: UInt32[Array, "micro_batches words neurons"]
    trace: Trace | None


def forward(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    signal: UInt32[Array, "words batch length channels"],
    side: UInt32[Array, "words batch side"],
    key: Array,
    keep_traces: bool = False,
) -> list[LayerRecord]:
    """Run every layer. Only the backward pass needs the traces."""
    keep_bits = keep_traces and plan.dynamics.traced_in_bits
    features, records = _run_layers(plan, plan.convolution_layers, synapses, signal, key, keep_bits)
    features = jnp.concatenate([features.reshape(*side.shape[:2], -1), side], -1)[:, :, None]
    return records + _run_layers(plan, plan.dense_layers, synapses, features, key, keep_traces)[1]


def _run_layers(
    plan: Plan,
    layers: range,
    synapses: tuple[Synapses, ...],
    inputs: UInt32[Array, "words batch length channels"],
    key: Array,
    keep_traces: bool,
) -> tuple[UInt32[Array, "words batch pooled outputs"], list[LayerRecord]]:
    """Take one micro-batch after another through all of `layers`."""

    def run_micro_batch(numbered: tuple[Array, Array]) -> tuple[Array, list[LayerRecord]]:
        (spikes, micro_batch), records = numbered, []
        for layer in layers:
            currents = plan.currents(synapses, layer, spikes, key, micro_batch)
            fired = fire(currents, plan.dynamics, plan.steps)
            kept = trace(currents, fired, plan.dynamics, plan.steps) if keep_traces else None
            records.append(LayerRecord(spikes, fired, kept))
            spikes = max_pool(fired, plan.stages[layer])
        return spikes, records

    size = plan.micro_batch_size(layers, inputs.shape[1])
    stacked = inputs.reshape(len(inputs), -1, size, *inputs.shape[2:]).swapaxes(0, 1)
    outputs, records = jax.lax.map(run_micro_batch, (stacked, unsigned_range(len(stacked))))
    return whole_batch(outputs), records


def whole_batch(
    stacked: Shaped[Array, "micro_batches words batch *shape"],
) -> Shaped[Array, "words micro_batches*batch *shape"]:
    """Join the micro-batches. `words` may also be time, and `batch` the neurons of a batch."""
    return stacked.swapaxes(0, 1).reshape(stacked.shape[1], -1, *stacked.shape[3:])
