"""Random numbers by the million.

A chip has millions of cells, and training draws a new chip every step. On a CPU, `jax.random`
would then cost more than the network. These draws hash a counter under the key instead, which
fuses into the surrounding arithmetic. The mixer's constants are from Wellons' hash-prospector.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hwaware._fusion import polynomial

_GOLDEN = 0x9E3779B9
# Minimax fits, highest power first: of log2 on [1, 2], and of the normal quantile at (1 + x) / 2,
# over x, as a function of log2(1 - x^2).
_LOG2 = (-0.081615771, 0.64514225, -2.1206751, 4.0700909, -2.5128547)
_QUANTILE = (
    *(1.1564259e-09, 1.352672e-07, 6.4571031e-06, 0.00016098183),
    *(0.0021462594, 0.010468342, -0.22463344, 1.2541432),
)


def _mix(x: jax.Array, key: ArrayLike = 0) -> jax.Array:
    x = (x ^ (x >> 16)) * np.uint32(0x21F0AAAD) ^ key
    x = (x ^ (x >> 15)) * np.uint32(0x735A2D97)
    return x ^ (x >> 15)


@jax.jit
def fold_in(key: jax.Array, number: ArrayLike) -> jax.Array:
    """`jax.random.fold_in`, for keys of any shape.

    On a CPU, JAX's is a loop that is compiled anew for each use, which costs a deep model seconds.
    This is the same Threefry-2x32 (Salmon et al. 2011) without the loop.
    """
    if not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return jax.random.fold_in(key, number)
    if (kind := jax.random.key_impl(key)) != "threefry2x32":
        return jnp.vectorize(jax.random.fold_in)(key, number)
    first, second = jnp.unstack(jax.random.key_data(key), axis=-1)
    words = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    a, b = first, second + jnp.asarray(number).astype(jnp.uint32)
    for turn in range(1, 6):
        for bits in (13, 15, 26, 6) if turn % 2 else (17, 29, 16, 24):
            a += b
            b = a ^ (b << bits | b >> 32 - bits)
        a, b = a + words[turn % 3], b + words[(turn + 1) % 3] + np.uint32(turn)
    # XLA stores a sum, where it would copy the whole history of a stack into each draw.
    both = jnp.where(np.array([True, False]), a[..., None], b[..., None])
    both = (both[..., None] * np.eye(2, dtype=np.uint32)).sum(-1, jnp.uint32)
    return jax.random.wrap_key_data(both, impl=kind)


def uniform(key: jax.Array, shape: tuple[int, ...], stream: int = 0) -> jax.Array:
    """Float32 draws from (0, 1). One key gives independent draws for each `stream`."""
    words = jax.random.key_data(key)
    salt = np.uint32((stream + 1) * _GOLDEN % 2**32)
    start = _mix(_mix(words[-1] + salt) + words[0])
    twist = _mix(_mix(words[0] ^ salt, start) + words[-1])
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = _mix(counter * np.uint32(_GOLDEN) + start, twist)
    return ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(key: jax.Array, shape: tuple[int, ...], stream: int = 0) -> jax.Array:
    """Float32 standard normal draws."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniform(key, shape, stream) - 1)


def quick_normal(key: jax.Array, shape: tuple[int, ...], stream: int = 0) -> jax.Array:
    """The draws of `normal` to within 0.0005, in a fraction of its time on a CPU."""
    x = 2 * uniform(key, shape, stream) - 1
    # XLA's own logarithm takes longer than all the rest.
    bits = jax.lax.bitcast_convert_type((1 - x) * (1 + x), jnp.int32)
    mantissa = jax.lax.bitcast_convert_type(bits & 0x7FFFFF | 0x3F800000, jnp.float32)
    logarithm = ((bits >> 23) - 127).astype(jnp.float32) + polynomial(_LOG2, mantissa)
    return x * polynomial(_QUANTILE, logarithm)
