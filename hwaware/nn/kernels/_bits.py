"""Spike trains as bits: one uint32 holds up to 30 time steps of a neuron.

Pooling, cutting patches and saving for the backward pass then touch far less memory.
Unpacked arrays are `(words, steps of a word, ...)`, and packed ones `(words, ...)`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, UInt32

_STEPS_A_WORD = 30  # not 32, so that eight look-ups a step still vectorize: see `Table.currents`


def time_shape(steps: int) -> tuple[int, int]:
    """The words that `steps` time steps take, and the steps in each."""
    words = math.ceil(steps / _STEPS_A_WORD)
    return words, math.ceil(steps / words)


def step_bits(steps: int) -> np.ndarray:
    """The bit of each time step. Steps that only fill the last word have none."""
    words, width = time_shape(steps)
    index = np.arange(words * width).reshape(words, width)
    return np.where(index < steps, 1 << index % width, 0).astype(np.uint32)


def step_numbers(steps: int) -> Array:
    """Unsigned, so that indexing with one needs no check of its sign."""
    return jnp.arange(steps, dtype=jnp.uint32)


def at_step(packed: UInt32[Array, "words ..."], now: Array, steps: int) -> Bool[Array, "..."]:
    """The flags of one time step."""
    words, width = time_shape(steps)
    word, place = (0, now) if words == 1 else divmod(now, width)
    return packed[word] & (1 << place) != 0


def in_words(array: Array) -> Array:
    """Split the leading time axis into (words, steps of a word), padded with zeros."""
    words, width = time_shape(len(array))
    padding = [(0, words * width - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(words, width, *array.shape[1:])


def pack(flags: Array) -> UInt32[Array, "words ..."]:
    """Booleans `(words, steps, ...)` as bits."""
    bits = (
        jnp.where(step, np.uint32(1 << index), np.uint32(0))
        for index, step in enumerate(jnp.unstack(flags, axis=1))
    )
    return settled(functools.reduce(jnp.bitwise_or, bits))


def unpack(words: UInt32[Array, "words ..."], steps: int, dtype: DTypeLike) -> Array:
    """The inverse of `pack`, as zeros and ones."""
    flat = settled(words.reshape(len(words), -1))
    flags = flat[:, None] & step_bits(steps)[:, :, None] != 0
    return settled(flags.astype(dtype)).reshape(*time_shape(steps), *words.shape[1:])


@functools.partial(jax.jit, inline=True)
def settled(array: Array) -> Array:
    """The same array, computed once, in its own shape, and stored.

    XLA would otherwise fuse the whole history of a word into each of the steps that read it,
    or fuse a reshape into a loop that then cannot vectorize. Its CPU compiler drops
    `optimization_barrier` before it fuses, but not a loop that never runs.
    """
    if jax.default_backend() != "cpu" or array.size == 0:
        return jax.lax.optimization_barrier(array)
    first = (0,) * array.ndim

    def never(array: Array) -> Array:
        return (array[first].real > 2) & (array[first].real < 1)

    return jax.lax.while_loop(never, lambda array: array + 1, array)
