"""Ways to steer XLA's CPU compiler. None of them changes a value."""

import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32, Integer, UInt32


@functools.partial(jax.jit, inline=True)
def materialize(array: Array, witness: Array | None = None) -> Array:
    """The same array, computed once, in its own shape, and stored.

    XLA would otherwise fuse the whole history of a word into each of the steps that read it,
    or fuse a reshape into a loop that then cannot vectorize. Its CPU compiler drops
    `optimization_barrier` before it fuses, but not a loop that never runs. That loop looks at
    one element, which devices that share the array would exchange, or else at the `witness`.
    """
    if jax.default_backend() != "cpu" or array.size == 0:
        return jax.lax.optimization_barrier(array)

    def never(array: Array) -> Array:
        seen = array if witness is None else witness
        first = seen[(0,) * seen.ndim].real
        return (first > 2) & (first < 1)

    return jax.lax.while_loop(never, lambda array: array + 1, array)


@jax.custom_jvp
def once(array: Array) -> Array:
    """`materialize`, with a derivative."""
    return materialize(array)


once.defjvp(lambda primals, tangents: (once(*primals), tangents[0]))


def materialize_together(
    floats: Float32[Array, "*shape"], bits: UInt32[Array, "*shape"]
) -> tuple[Float32[Array, "*shape"], UInt32[Array, "*shape"]]:
    """Both from one loop. A CPU kernel has one result, so they leave it as one complex number."""
    both = materialize(jax.lax.complex(floats, jax.lax.bitcast_convert_type(bits, jnp.float32)))
    return both.real, jax.lax.bitcast_convert_type(both.imag, jnp.uint32)


def take_rows(
    matrix: Float[Array, "rows columns"], index: Integer[ArrayLike, " taken"]
) -> Float[Array, "taken columns"]:
    """`matrix[index]`, for an index that is in bounds. Unlike indexing, this keeps its type."""
    axes, starts = jax.lax.GatherDimensionNumbers((1,), (0,), (0,)), jnp.asarray(index)[:, None]
    return jax.lax.gather(matrix, starts, axes, (1, matrix.shape[1]), mode="promise_in_bounds")
