"""Max pooling of spikes that are bits, and which neuron of a window takes the gradient."""

import functools
import itertools

import jax.numpy as jnp
from jaxtyping import Array, UInt32

from hwaware.nn.kernels._stage import Stage


def max_pool(
    fired: UInt32[Array, "words neurons"], stage: Stage
) -> UInt32[Array, "words batch pooled outputs"]:
    """The maximum of zeros and ones is their OR, which serves all the steps of a word at once."""
    return functools.reduce(jnp.bitwise_or, _window_members(fired, stage))


def pool_winners(
    fired: UInt32[Array, "words neurons"], stage: Stage
) -> UInt32[Array, "words vectors outputs"]:
    """The steps at which a neuron is the first of its window to fire. If none fires, the first."""
    members = _window_members(fired, stage)
    any_so_far = list(itertools.accumulate(members, jnp.bitwise_or))
    first = members[0] | ~any_so_far[-1]
    others = (member & ~earlier for member, earlier in zip(members[1:], any_so_far, strict=False))
    return jnp.stack([first, *others], 3).reshape(len(fired), -1, stage.outputs)


def _window_members(
    fired: UInt32[Array, "words neurons"], stage: Stage
) -> tuple[UInt32[Array, "words batch pooled outputs"], ...]:
    """The first, second, ... neuron of every pooling window."""
    shape = len(fired), -1, stage.pooled, stage.pool, stage.outputs
    return jnp.unstack(fired.reshape(shape), axis=3)
