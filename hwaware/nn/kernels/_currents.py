"""The currents of a crossbar alone, for neurons that the kernels cannot run, or for none.

With no membrane, the order of the inputs is free. Any few examples or steps share a word.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from hwaware._fusion import materialize
from hwaware._linalg import dot
from hwaware._runtime import largest_divisor
from hwaware.nn.kernels._backward_convolutions import sum_over_taps, tap_major
from hwaware.nn.kernels._bits import at_step, pack, unsigned_range
from hwaware.nn.kernels._forward import micro_batch_size
from hwaware.nn.kernels._stage import Stage, patches_by_row
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._unit import synaptic_currents

_FEWEST_BITS, _BITS = 16, 24  # that a word holds


def currents_of(
    stage: Stage, synapses: Synapses, spikes: Float[Array, "maps *space channels"]
) -> Float[Array, "maps *positions outputs"]:
    """For a stage with no pool, and reads with no noise. Gradients pass through the matrix."""
    count, bits = len(spikes), largest_divisor(len(spikes), _BITS)
    bits = bits if bits >= _FEWEST_BITS else _BITS
    flat = spikes.reshape(count, -1).astype(synapses.matrix.dtype)
    flat = jnp.pad(flat, ((0, -count % bits), (0, 0)))
    size = micro_batch_size([stage], bits, len(flat) // bits)
    currents = _currents(stage, synapses, flat.reshape(-1, bits, size, flat.shape[1]))
    return currents.reshape(-1, *stage.pooled_space, stage.outputs)[:count]


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _currents(
    stage: Stage, synapses: Synapses, spikes: Float[Array, "micro_batches bits batch inputs"]
) -> Float[Array, "micro_batches bits vectors outputs"]:
    return _forward(stage, synapses, spikes)[0]


def _forward(stage: Stage, synapses: Synapses, spikes: Array) -> tuple[Array, Any]:
    bits, words = spikes.shape[1], pack(spikes > 0)

    def of_micro_batch(word: UInt32[Array, "batch inputs"]) -> Array:
        currents = synaptic_currents(synapses, word[None], stage, bits, None)
        return jax.vmap(currents.resolve)(currents.entries[0]).reshape(bits, -1, stage.outputs)

    return jax.lax.map(of_micro_batch, words), (synapses.matrix, words)


def _backward(stage: Stage, residuals: Any, d_currents: Array) -> tuple[Synapses, Array]:
    (matrix, words), (micro_batches, bits) = residuals, d_currents.shape[:2]
    transposed = materialize(tap_major(matrix, stage).T)
    d_currents = jax.lax.collapse(d_currents, 0, 2)

    def walk_micro_batch(d_matrix: Array, number: Array) -> tuple[Array, Array]:
        rows = patches_by_row(words[number][None], stage).swapaxes(0, 1)

        def walk_bit(d_matrix: Array, bit: Array) -> tuple[Array, Array]:
            own = d_currents[number * bits + bit]
            d_matrix += dot(at_step(rows, bit, bits).astype(own.dtype), own)
            d_taps = dot(own, transposed).reshape(-1, stage.channels)
            return d_matrix, sum_over_taps(d_taps, stage, 1)

        return jax.lax.scan(walk_bit, d_matrix, unsigned_range(bits))

    numbers = unsigned_range(micro_batches)
    d_matrix, d_spikes = jax.lax.scan(walk_micro_batch, jnp.zeros_like(matrix), numbers)
    return Synapses(d_matrix), d_spikes.reshape(micro_batches, bits, *words.shape[1:])


_currents.defvjp(_forward, _backward)
