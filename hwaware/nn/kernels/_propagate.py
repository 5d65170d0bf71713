"""Spikes through a stack of units, with a backward pass that is written for speed.

Here and in the files that this one calls, `d_x` is the gradient of the loss with respect to `x`.

The walks back find every gradient, and the compiler drops those that nobody reads, such as the
inputs' in training. The forward rule must not choose by what is `perturbed`: for a compiled
function, JAX would pair its residuals with the layout of another choice.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float, UInt32

from hwaware.nn.kernels._backward_convolutions import convolution_gradients
from hwaware.nn.kernels._backward_dense import dense_gradients
from hwaware.nn.kernels._bits import in_words, pack, unpack
from hwaware.nn.kernels._forward import LayerRecord, forward, whole_batch
from hwaware.nn.kernels._stage import patches
from hwaware.nn.kernels._unit import Learned, Unit

Activity = tuple[Float[Array, " rows"], ...]
"""For each layer, the spikes on each of its rows, summed over the batch."""


class Spikes(NamedTuple):
    """Spike trains in two forms. The kernels read the bits, and give the floats their gradient.

    Between two kernels nothing reads the floats, so the compiler never makes them.
    """

    bits: UInt32[Array, "words batch neurons"]
    floats: Float[Array, "time batch neurons"]

    @classmethod
    def of(cls, trains: Float[Array, "batch time ..."]) -> "Spikes":
        """From zeros and ones."""
        by_step = trains.swapaxes(0, 1)
        bits = pack(in_words(by_step) > 0)
        return cls(jax.lax.collapse(bits, 2), jax.lax.collapse(by_step, 2))

    def beside(self, other: "Spikes") -> "Spikes":
        """The neurons of both."""
        return Spikes(*(jnp.concatenate(pair, -1) for pair in zip(self, other, strict=True)))


def propagate(
    units: Sequence[Unit], spikes: Spikes, key: Array | None = None
) -> tuple[Spikes, Activity]:
    """The last unit's spikes after its pool, and the activity. `key` draws any read noise."""
    activity: Activity = ()
    for _, alike in itertools.groupby(units, lambda unit: bool(unit.stage.space)):
        run = list(alike)
        spikes = spikes._replace(floats=spikes.floats.astype(run[0].synapses.matrix.dtype))
        spikes, more = _run(run, [unit.learned for unit in run], spikes, key)
        activity += more
    return spikes, activity


@jax.custom_vjp
def _run(
    units: list[Unit], learned: list[Learned], spikes: Spikes, key: Array | None
) -> tuple[Spikes, Activity]:
    return _results(units, spikes, *forward(units, spikes.bits, len(spikes.floats), key))


def _results(
    units: list[Unit], inputs: Spikes, bits: Array, records: list[LayerRecord]
) -> tuple[Spikes, Activity]:
    steps, dtype = len(inputs.floats), inputs.floats.dtype

    def count(unit: Unit, record: LayerRecord) -> Float[Array, " rows"]:
        counts = jax.lax.population_count(patches(whole_batch(record.inputs), unit.stage))
        return counts.astype(jnp.int32).sum((0, 1), dtype=jnp.int32).astype(dtype)

    floats = jax.lax.collapse(unpack(bits, steps, dtype), 0, 2)[:steps]
    return Spikes(bits, floats), tuple(map(count, units, records))


def _run_forward(*arguments: Any) -> tuple[Any, Any]:
    units, learned, spikes, key = custom_vjp_primal_tree_values(arguments)
    bits, records = forward(units, spikes.bits, len(spikes.floats), key, keep_traces=True)
    return _results(units, spikes, bits, records), (units, learned, records, key)


def _run_backward(residuals: Any, cotangents: Any) -> tuple[None, Any, Any, None]:
    (units, learned, records, key), ((_, d_spikes), d_activity) = residuals, cotangents
    if isinstance(d_spikes, SymbolicZero):
        d_spikes = jnp.zeros(d_spikes.shape, d_spikes.dtype)
    d_activity = [None if isinstance(d, SymbolicZero) else d for d in d_activity]
    walk = convolution_gradients if units[0].stage.space else dense_gradients
    matrices = [each.matrix for each in learned]
    d_learned, d_inputs = walk(units, matrices, records, d_spikes, d_activity, key)
    return None, d_learned, Spikes(None, d_inputs), None  # type: ignore[arg-type]


_run.defvjp(_run_forward, _run_backward, symbolic_zeros=True)
