"""Values in [0, 1] as spike trains."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._parameters import check_count
from hwaware._random import uniform
from hwaware.crossbar._internal import straight_through


def poisson_encode(
    x: Float[ArrayLike, "batch *features"], steps: int, key: Array
) -> Float[Array, "batch steps *features"]:
    """Spike at each step with probability `x` (MSPAN, Eq. 1).

    The gradient is that of the expected spike: 1 at each step, for `x` in [0, 1].
    """
    x = jnp.asarray(x)[:, None]
    draw = uniform(key, (len(x), check_count("steps", steps), *x.shape[2:]))
    return _at_rate((draw < x).astype(jnp.result_type(x, jnp.float32)), x)


def sigma_delta_encode(
    x: Float[ArrayLike, "batch *features"], steps: int
) -> Float[Array, "batch steps *features"]:
    """Add up `x`, and spike at each carry. The count is `x * steps`, rounded, with no noise.

    The gradient is that of the count before rounding: 1 at each step, for `x` in [0, 1].

    >>> sigma_delta_encode(jnp.array([0.4]), 5)
    Array([[0., 1., 0., 1., 0.]], dtype=float32)
    """
    x = jnp.asarray(x)[:, None]
    time = np.arange(check_count("steps", steps), dtype=np.float32).reshape(-1, *[1] * (x.ndim - 2))
    rate = jnp.clip(x, 0, 1)
    return _at_rate(jnp.floor((time + 1) * rate + 0.5) - jnp.floor(time * rate + 0.5), x)


def spike_rate(x: Array) -> Array:
    """The mean spike of either encoder. Unlike a clip, it has its whole slope at 0 and at 1."""
    return jnp.where(x < 0, 0, jnp.where(x > 1, 1, x))


def _at_rate(spikes: Array, x: Array) -> Array:
    return straight_through(spikes, spike_rate(x).astype(spikes.dtype))
