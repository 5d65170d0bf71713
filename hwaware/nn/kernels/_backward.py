"""The DiSNN's spike counts, with a backward pass that is written for speed.

Here and in the files that this one calls, `d_x` is the gradient of the loss with respect to `x`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float, UInt32

from hwaware.nn.kernels._backward_convolutions import convolution_gradients
from hwaware.nn.kernels._backward_dense import dense_gradients
from hwaware.nn.kernels._currents import patches
from hwaware.nn.kernels._forward import LayerRecord, Plan, forward, whole_batch
from hwaware.nn.kernels._synapses import Synapses

Pair = tuple[Array, Array]  # for the signal, and for the side inputs


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def spike_counts(
    plan: Plan, synapses: tuple[Synapses, ...], spikes: Pair, rates: Pair, key: Array
) -> tuple[Float[Array, "batch outputs"], tuple[Float[Array, " rows"], ...]]:
    """The spikes of each output neuron, and the activity: those on each row of each layer.

    The activity is summed over the batch. The input `spikes` are bits, so their gradient, summed
    over time, goes to their mean `rates`.
    """
    return _count_spikes(plan, forward(plan, synapses, *spikes, key), synapses[0].matrix.dtype)


def _count_spikes(
    plan: Plan, records: list[LayerRecord], dtype: jnp.dtype
) -> tuple[Array, tuple[Array, ...]]:
    def count(packed: UInt32[Array, "words vectors *shape"]) -> Float[Array, "*shape"]:
        counts = jax.lax.population_count(packed).astype(jnp.int32)
        return counts.sum((0, 1), dtype=jnp.int32).astype(dtype)

    layers = zip(records, plan.stages, strict=True)
    activity = tuple(count(patches(whole_batch(record.inputs), stage)) for record, stage in layers)
    fired = whole_batch(records[-1].fired)
    return count(fired.reshape(len(fired), 1, -1, plan.stages[-1].outputs)), activity


def _spike_counts_forward(plan: Plan, *arguments: Any) -> tuple[Any, Any]:
    synapses, spikes, rates, key = custom_vjp_primal_tree_values(arguments)
    records = forward(plan, synapses, spikes[0], spikes[1], key, keep_traces=True)
    # Training has no use for the gradient of the inputs, and does not pay for it.
    to_inputs = any(rate.perturbed for rate in arguments[2])
    residuals = synapses, records, rates if to_inputs else None, key
    return _count_spikes(plan, records, synapses[0].matrix.dtype), residuals


def _spike_counts_backward(
    plan: Plan, residuals: Any, cotangents: Any
) -> tuple[tuple[Synapses, ...], None, Pair | None, None]:
    synapses, records, rates, key = residuals
    d_counts, d_activity = jax.tree.map(_instantiate_zeros, cotangents)
    to_inputs = rates is not None
    d_dense, d_features, d_side = dense_gradients(
        plan, synapses, records, d_counts, d_activity, to_inputs
    )
    d_convolutions, d_signal = convolution_gradients(
        plan, synapses, records, d_features, d_activity, key, to_inputs
    )
    d_rates = None
    if d_signal is not None and d_side is not None:
        d_rates = _like(rates[0], d_signal), _like(rates[1], d_side)
    return tuple(map(Synapses, d_convolutions + d_dense)), None, d_rates, None


spike_counts.defvjp(_spike_counts_forward, _spike_counts_backward, symbolic_zeros=True)


def _instantiate_zeros(cotangent: Array | SymbolicZero) -> Array:
    if isinstance(cotangent, SymbolicZero):
        return jnp.zeros(cotangent.shape, cotangent.dtype)
    return cotangent


def _like(primal: Array, gradient: Array) -> Array:
    return gradient.reshape(primal.shape).astype(primal.dtype)
