"""Back through the convolutions.

Step after step, each through all layers, so that only one step's gradients are held.
`d_taps` is the gradient of what each tap of a kernel read at each position.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from hwaware._linalg import dot
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import at_step, unsigned_range
from hwaware.nn.kernels._currents import patches_by_row
from hwaware.nn.kernels._forward import LayerRecord, Plan
from hwaware.nn.kernels._membrane import Trace, step_back, trace
from hwaware.nn.kernels._pooling import pool_winners
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._xla import materialize, take_rows


class _Replay(NamedTuple):
    """All that the walk back reads of one layer in one micro-batch."""

    trace: Trace
    row_spikes: UInt32[Array, "words rows vectors"]
    pool_winners: UInt32[Array, "words vectors outputs"]


def convolution_gradients(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    records: list[LayerRecord],
    d_features: Float[Array, "time batch features"],
    d_activity: tuple[Float[Array, " rows"], ...],
    key: Array,
    to_inputs: bool,
) -> tuple[list[Array], Float[Array, "micro_batches batch*length channels"] | None]:
    """The gradients of the matrices and, if `to_inputs`, of the signal, summed over time."""
    layers, steps, dynamics = plan.convolution_layers, plan.steps, plan.dynamics
    stages, micro_batches = plan.stages[: len(layers)], len(records[0].inputs)
    # The first dense layer reads each pooled spike once, as a convolution of one tap would.
    readers = (*stages[1:], Stage(stages[-1].outputs, 1, stages[-1].pooled))
    d_features = materialize(d_features.reshape(steps * micro_batches, -1, stages[-1].outputs))
    transposed = [materialize(_tap_major(synapses[n].matrix, stages[n]).T) for n in layers]
    d_tap_activity = [_tap_major(d_activity[n], stages[n]) for n in layers]

    def walk_micro_batch(d_matrices: list[Array], numbered: Any) -> tuple[list[Array], Any]:
        micro_batch, records = numbered
        replays, d_membranes = [], []
        for n in layers:
            replays.append(_replay(plan, synapses, n, records[n], key, micro_batch))
            d_membranes.append(jnp.zeros(replays[n].pool_winners.shape[1:], d_features.dtype))

        def walk_step(carry: Any, step: Array) -> tuple[Any, Any]:
            d_membranes, d_matrices = map(list, carry)
            d_taps = d_features[step * micro_batches + micro_batch]
            for n in reversed(layers):
                stage, replay = stages[n], replays[n]
                d_spikes = _sum_over_taps(d_taps, readers[n], stage.pool)
                if stage.pool > 1:
                    d_spikes = jnp.where(at_step(replay.pool_winners, step, steps), d_spikes, 0)
                d_membranes[n], d_currents = step_back(
                    d_membranes[n], d_spikes, replay.trace, step, dynamics, steps
                )
                row_spikes = at_step(replay.row_spikes, step, steps).astype(d_currents.dtype)
                d_matrices[n] += dot(row_spikes, d_currents)
                d_taps = dot(d_currents, transposed[n]) + d_tap_activity[n]
                d_taps = d_taps.reshape(-1, stage.channels)
            return (d_membranes, d_matrices), d_taps if to_inputs else None

        (_, d_matrices), d_taps = jax.lax.scan(
            walk_step, (d_membranes, d_matrices), unsigned_range(steps), reverse=True
        )
        return d_matrices, _sum_over_taps(d_taps.sum(0), stages[0], 1) if to_inputs else None

    zeros = [jnp.zeros_like(synapses[n].matrix) for n in layers]
    numbered = unsigned_range(micro_batches), records[: len(layers)]
    return jax.lax.scan(walk_micro_batch, zeros, numbered)


def _replay(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    layer: int,
    record: LayerRecord,
    key: Array,
    micro_batch: Array,
) -> _Replay:
    """Make what the forward pass did not keep, from the `record` of one micro-batch."""
    stage, layer_trace = plan.stages[layer], record.trace
    if layer_trace is None:
        currents = plan.currents(synapses, layer, record.inputs, key, micro_batch)
        layer_trace = trace(currents, record.fired, plan.dynamics, plan.steps)
    row_spikes = patches_by_row(record.inputs, stage).swapaxes(0, 1)
    return _Replay(layer_trace, row_spikes, pool_winners(record.fired, stage))


def _tap_major(rows: Float[Array, "rows ..."], stage: Stage) -> Float[Array, "rows ..."]:
    """The rows in the order (tap, channel), from the crossbar's (channel, tap)."""
    return rows.reshape(stage.channels, stage.kernel, -1).swapaxes(0, 1).reshape(rows.shape)


def _sum_over_taps(
    d_taps: Float[Array, "batch*positions*kernel channels"], reader: Stage, pool: int
) -> Float[Array, "batch*length*pool channels"]:
    """For each neuron, the sum over the taps of the next layer that read its pooling window."""
    examples = np.arange(len(d_taps) // (reader.positions * reader.kernel))[:, None]
    window, terms = np.arange(reader.length).repeat(pool), []
    for tap in range(reader.kernel):
        position, off_stride = np.divmod(window - tap, reader.stride)
        is_read = (off_stride == 0) & (position >= 0) & (position < reader.positions)
        index = (examples * reader.positions + np.where(is_read, position, 0)) * reader.kernel + tap
        term = take_rows(d_taps, index.ravel().astype(np.min_scalar_type(len(d_taps))))
        terms.append(term * np.tile(is_read, len(examples))[:, None].astype(d_taps.dtype))
    return functools.reduce(jnp.add, terms)
