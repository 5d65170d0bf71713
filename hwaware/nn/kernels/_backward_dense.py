"""Back through the fully connected layers.

Layer after layer, each over all examples and steps at once, which reuses its weights.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware._linalg import dot
from hwaware.nn.kernels._bits import unpack
from hwaware.nn.kernels._forward import LayerRecord, Plan, whole_batch
from hwaware.nn.kernels._membrane import backward
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._xla import materialize


def dense_gradients(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    records: list[LayerRecord],
    d_counts: Float[Array, "batch outputs"],
    d_activity: tuple[Float[Array, " rows"], ...],
    to_inputs: bool,
) -> tuple[list[Array], Float[Array, "time batch features"], Float[Array, "batch side"] | None]:
    """The gradients of the matrices, the last convolution's pooled spikes, and the side inputs.

    The last is None unless `to_inputs`.
    """
    d_spikes = jnp.broadcast_to(d_counts, (plan.steps, *d_counts.shape))
    d_matrices: list[Array] = []
    d_side = None
    for layer in reversed(plan.dense_layers):
        stage, below, record = plan.stages[layer], plan.stages[layer - 1], records[layer]
        trace = jax.tree.map(whole_batch, record.trace)
        d_currents = backward(plan.dynamics, trace, d_spikes.reshape(plan.steps, -1))
        d_currents = d_currents.reshape(-1, stage.outputs)
        d_matrices.insert(0, _matrix_gradient(record, d_currents, plan.steps))
        matrix, d_rows = synapses[layer].matrix, d_activity[layer]
        features = below.pooled * below.outputs  # any rows beyond these carry side inputs
        if to_inputs and layer == plan.convolutions:
            over_time = d_currents.reshape(plan.steps, -1, stage.outputs).sum(0)
            d_side = dot(over_time, matrix[features:].T) + plan.steps * d_rows[features:]
        d_spikes = dot(d_currents, matrix[:features].T) + d_rows[:features]
    return d_matrices, d_spikes.reshape(plan.steps, len(d_counts), -1), d_side


def _matrix_gradient(
    record: LayerRecord, d_currents: Float[Array, "time*batch outputs"], steps: int
) -> Float[Array, "rows outputs"]:
    inputs = unpack(whole_batch(record.inputs), steps, d_currents.dtype)
    inputs = inputs.reshape(-1, inputs.shape[-1])
    # The slice drops the steps that only fill the last word.
    return materialize(dot(materialize(d_currents.T), inputs[: len(d_currents)])).T
