"""Back through convolutions.

Step after step, each through all layers, so that only one step's gradients are held.
`d_taps` is the gradient of what each tap of a kernel read at each position.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from hwaware._fusion import materialize, take_rows
from hwaware._linalg import dot
from hwaware.nn.kernels._bits import at_step, unsigned_range
from hwaware.nn.kernels._forward import LayerRecord
from hwaware.nn.kernels._membrane import Trace, decay_gradient, membranes, step_back
from hwaware.nn.kernels._pooling import pool_winners
from hwaware.nn.kernels._stage import Stage, patches_by_row, readers
from hwaware.nn.kernels._unit import Learned, Unit


class _Replay(NamedTuple):
    """All that the walk back reads of one layer in one micro-batch."""

    trace: Trace
    membranes: Float[Array, "time neurons"]
    row_spikes: UInt32[Array, "words rows vectors"]
    pool_winners: UInt32[Array, "words vectors outputs"]


class _Sums(NamedTuple):
    """What the walk adds up for one layer. A bias is a last row, which spikes at every step."""

    d_matrix: Float[Array, "rows outputs"]
    d_decay: Float[Array, "vectors outputs"] | None

    @classmethod
    def zero(cls, unit: Unit, examples: int, dtype: Any) -> "_Sums":
        stage = unit.stage
        d_matrix = jnp.zeros((stage.rows + (unit.bias is not None), stage.outputs), dtype)
        d_decay = jnp.zeros((examples * stage.positions, stage.outputs), dtype)
        return cls(d_matrix, None if unit.decay is None else d_decay)

    def learned(self, unit: Unit) -> Learned:
        d_bias = None if unit.bias is None else self.d_matrix[-1]
        d_decay = None if self.d_decay is None else self.d_decay.sum(0)
        return Learned(self.d_matrix[: unit.stage.rows], d_bias, d_decay)


def convolution_gradients(
    units: list[Unit],
    matrices: list[Float[Array, "rows outputs"]],
    records: list[LayerRecord],
    d_outputs: Float[Array, "time batch outputs"],
    d_activity: list[Float[Array, " rows"] | None],
    key: Array | None,
) -> tuple[list[Learned], Float[Array, "time batch inputs"]]:
    """The gradients of what each unit learns and of the first one's spikes."""
    (steps, batch, _), dtype = d_outputs.shape, d_outputs.dtype
    stages, micro_batches = [unit.stage for unit in units], len(records[0].inputs)
    # Whatever follows reads each pooled spike once, as a convolution of one tap would.
    above = [*stages[1:], Stage.pointwise(stages[-1].outputs, 1, stages[-1].pooled_space)]
    d_outputs = materialize(d_outputs.reshape(steps * micro_batches, -1, stages[-1].outputs))
    transposed = [materialize(tap_major(*pair).T) for pair in zip(matrices, stages, strict=True)]
    d_tap_activity = {n: tap_major(d, stages[n]) for n, d in enumerate(d_activity) if d is not None}

    def walk_micro_batch(sums: list[_Sums], numbered: Any) -> tuple[list[_Sums], Any]:
        micro_batch, records = numbered
        replays = [
            _replay(*pair, steps, key, micro_batch) for pair in zip(units, records, strict=True)
        ]

        def walk_step(carry: Any, step: Array) -> tuple[Any, Any]:
            d_membranes, sums = map(list, carry)
            d_taps = d_outputs[step * micro_batches + micro_batch]
            for n in reversed(range(len(units))):
                stage, replay, (d_matrix, d_decay) = stages[n], replays[n], sums[n]
                d_spikes = sum_over_taps(d_taps, above[n], stage.pool)
                if stage.pool > 1:
                    d_spikes = jnp.where(at_step(replay.pool_winners, step, steps), d_spikes, 0)
                if d_decay is not None:
                    d_decay += decay_gradient(
                        d_membranes[n], replay.membranes, step, units[n].dynamics
                    )
                d_membranes[n], d_currents = step_back(
                    d_membranes[n], d_spikes, replay.trace, step, units[n].dynamics, steps
                )
                row_spikes = at_step(replay.row_spikes, step, steps).astype(dtype)
                sums[n] = _Sums(d_matrix + dot(row_spikes, d_currents), d_decay)
                d_taps = dot(d_currents, transposed[n])
                if n in d_tap_activity:
                    d_taps += d_tap_activity[n]
                d_taps = d_taps.reshape(-1, stage.channels)
            return (d_membranes, sums), sum_over_taps(d_taps, stages[0], 1)

        d_membranes = [jnp.zeros(replay.pool_winners.shape[1:], dtype) for replay in replays]
        (_, sums), d_inputs = jax.lax.scan(
            walk_step, (d_membranes, sums), unsigned_range(steps), reverse=True
        )
        return sums, d_inputs

    zeros = [_Sums.zero(unit, batch // micro_batches, dtype) for unit in units]
    sums, d_inputs = jax.lax.scan(walk_micro_batch, zeros, (unsigned_range(micro_batches), records))
    return list(map(_Sums.learned, sums, units)), d_inputs.swapaxes(0, 1).reshape(steps, batch, -1)


def _replay(
    unit: Unit, record: LayerRecord, steps: int, key: Array | None, micro_batch: Array
) -> _Replay:
    """Make what the forward pass did not keep, from the `record` of one micro-batch."""
    currents = unit.currents(record.inputs, steps, key, micro_batch)
    floats = membranes(currents, record.fired, unit.dynamics, steps)
    row_spikes = patches_by_row(record.inputs, unit.stage)
    if unit.bias is not None:
        row_spikes = materialize(jnp.concatenate([row_spikes, ~jnp.zeros_like(row_spikes[:1])]))
    saved = floats if record.trace is None else record.trace
    winners = pool_winners(record.fired, unit.stage)
    return _Replay(saved, floats, row_spikes.swapaxes(0, 1), winners)


def tap_major(rows: Float[Array, "rows ..."], stage: Stage) -> Float[Array, "rows ..."]:
    """The rows in the order (tap, channel), from the crossbar's (channel, tap)."""
    return rows.reshape(stage.channels, stage.kernel, -1).swapaxes(0, 1).reshape(rows.shape)


def sum_over_taps(
    d_taps: Float[Array, "batch*positions*kernel channels"], reader: Stage, pool: int
) -> Float[Array, "batch*length*pool channels"]:
    """For each neuron, the sum over the taps of the next layer that read its pooling window."""
    examples, terms = np.arange(len(d_taps) // (reader.positions * reader.kernel))[:, None], []
    for tap, position in enumerate(readers(reader).repeat(pool, 1)):
        index = (examples * reader.positions + np.maximum(position, 0)) * reader.kernel + tap
        term = take_rows(d_taps, index.ravel().astype(np.min_scalar_type(len(d_taps))))
        terms.append(term * np.tile(position >= 0, len(examples))[:, None].astype(d_taps.dtype))
    return functools.reduce(jnp.add, terms)
