"""Spike trains as bits: one uint32 word holds up to 30 time steps of a neuron.

Pooling, cutting patches and saving for the backward pass then touch far less memory.
Unpacked arrays are `(words, word_steps, ...)`, and packed ones `(words, ...)`.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Shaped, UInt32

from hwaware._fusion import materialize

_MOST_WORD_STEPS = 30  # not 32, so that eight look-ups a step still vectorize: see `Table.currents`


def time_shape(steps: int) -> tuple[int, int]:
    """`(words, word_steps)`: the words that `steps` time steps take, and the steps in each."""
    words = math.ceil(steps / _MOST_WORD_STEPS)
    return words, math.ceil(steps / words)


def step_masks(steps: int) -> UInt32[np.ndarray, "words word_steps"]:
    """The bit of each time step. Steps that only fill the last word have none."""
    words, word_steps = time_shape(steps)
    step = np.arange(words * word_steps).reshape(words, word_steps)
    return np.where(step < steps, 1 << step % word_steps, 0).astype(np.uint32)


def unsigned_range(count: int) -> UInt32[Array, " count"]:
    """0, 1, 2, ... Unsigned, so that indexing with one needs no check of its sign."""
    return jnp.arange(count, dtype=jnp.uint32)


def at_step(
    packed: UInt32[Array, "words *shape"], step: Array, steps: int
) -> Bool[Array, "*shape"]:
    """The flags of one time step."""
    words, word_steps = time_shape(steps)
    word, bit = (0, step) if words == 1 else divmod(step, word_steps)
    return packed[word] & (1 << bit) != 0


def in_words(array: Shaped[Array, "time *shape"]) -> Shaped[Array, "words word_steps *shape"]:
    """Split the leading time axis, padded with zeros."""
    words, word_steps = time_shape(len(array))
    padding = [(0, words * word_steps - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(words, word_steps, *array.shape[1:])


def pack(flags: Bool[Array, "words word_steps *shape"]) -> UInt32[Array, "words *shape"]:
    """Booleans as bits, with a word's first step in bit 0."""
    bits = (
        jnp.where(flag, np.uint32(1 << bit), np.uint32(0))
        for bit, flag in enumerate(jnp.unstack(flags, axis=1))
    )
    return materialize(functools.reduce(jnp.bitwise_or, bits))


def unpack(
    words: UInt32[Array, "words *shape"], steps: int, dtype: DTypeLike
) -> Shaped[Array, "words word_steps *shape"]:
    """The inverse of `pack`, as zeros and ones."""
    flat = materialize(words.reshape(len(words), -1))
    flags = flat[:, None] & step_masks(steps)[:, :, None] != 0
    return materialize(flags.astype(dtype)).reshape(*time_shape(steps), *words.shape[1:])
