"""Back through fully connected layers.

Layer after layer, each over all examples and steps at once, which reuses its weights.
"""

import jax
from jaxtyping import Array, Float

from hwaware._fusion import materialize
from hwaware._linalg import dot
from hwaware.nn.kernels._bits import unpack, unsigned_range
from hwaware.nn.kernels._forward import LayerRecord, whole_batch
from hwaware.nn.kernels._membrane import BitTrace, backward, membranes
from hwaware.nn.kernels._unit import Learned, Unit


def dense_gradients(
    units: list[Unit],
    matrices: list[Float[Array, "rows outputs"]],
    records: list[LayerRecord],
    d_spikes: Float[Array, "time batch outputs"],
    d_activity: list[Float[Array, " rows"] | None],
    key: Array | None,
) -> tuple[list[Learned], Float[Array, "time batch inputs"]]:
    """The gradients of what each unit learns and of the first one's spikes."""
    (steps, batch, _), d_learned = d_spikes.shape, []
    for n in reversed(range(len(units))):
        unit, outputs = units[n], units[n].stage.outputs
        trace, dynamics = jax.tree.map(whole_batch, records[n].trace), unit.dynamics
        floats = None if unit.decay is None else _membranes(unit, records[n], steps, key)
        d_currents, d_decay = backward(
            dynamics.along(batch * outputs), trace, d_spikes.reshape(steps, -1), floats
        )
        d_currents = d_currents.reshape(-1, outputs)
        d_matrix = _matrix_gradient(records[n], d_currents, steps)
        d_bias = None if unit.bias is None else d_currents.sum(0)
        d_decay = None if d_decay is None else d_decay.reshape(-1, outputs).sum(0)
        d_learned.append(Learned(d_matrix, d_bias, d_decay))
        d_spikes = dot(d_currents, matrices[n].T)
        if (d_rows := d_activity[n]) is not None:
            d_spikes += d_rows
    return d_learned[::-1], d_spikes.reshape(steps, batch, -1)


def _membranes(
    unit: Unit, record: LayerRecord, steps: int, key: Array | None
) -> Float[Array, "time neurons"]:
    def again(numbered: tuple[LayerRecord, Array]) -> Array:
        (inputs, fired, saved), micro_batch = numbered
        if not isinstance(saved, BitTrace | None):
            return saved
        return membranes(
            unit.currents(inputs, steps, key, micro_batch), fired, unit.dynamics, steps
        )

    return whole_batch(jax.lax.map(again, (record, unsigned_range(len(record.inputs)))))


def _matrix_gradient(
    record: LayerRecord, d_currents: Float[Array, "time*batch outputs"], steps: int
) -> Float[Array, "rows outputs"]:
    inputs = unpack(whole_batch(record.inputs), steps, d_currents.dtype)
    inputs = inputs.reshape(-1, inputs.shape[-1])
    # The slice drops the steps that only fill the last word.
    return materialize(dot(materialize(d_currents.T), inputs[: len(d_currents)])).T
