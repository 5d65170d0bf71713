"""Ways to steer XLA's CPU compiler. None of them changes a value."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Float32, Integer, UInt32


@functools.partial(jax.jit, inline=True)
def materialize(array: Array) -> Array:
    """The same array, computed once, in its own shape, and stored.

    XLA would otherwise fuse the whole history of a word into each of the steps that read it,
    or fuse a reshape into a loop that then cannot vectorize. Its CPU compiler drops
    `optimization_barrier` before it fuses, but too late to see that this loop never runs.
    """
    if jax.default_backend() != "cpu" or array.size == 0:
        return jax.lax.optimization_barrier(array)
    never = jax.lax.optimization_barrier(False)
    return jax.lax.while_loop(lambda _: never, lambda array: array + 1, array)


@jax.custom_jvp
def once(array: Array) -> Array:
    """`materialize`, with a derivative."""
    return materialize(array)


once.defjvp(lambda primals, tangents: (once(*primals), tangents[0]))


@jax.custom_jvp
def once_if_differentiated(array: Array) -> Array:
    """`once`, where a gradient is taken."""
    return array


once_if_differentiated.defjvp(lambda primals, tangents: (once(*primals), tangents[0]))


def once_each_way(array: Array) -> Array:
    """`once`, and the same for the gradient that comes back through it."""
    return _each_way.bind(array)


_each_way = Primitive("once_each_way")
_each_way.def_impl(lambda array: array)
_each_way.def_abstract_eval(lambda kind: kind)
ad.deflinear2(_each_way, lambda gradient, _: [once_each_way(gradient)])
batching.defvectorized(_each_way)
mlir.register_lowering(_each_way, mlir.lower_fun(materialize, multiple_results=False))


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


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Highest power first. Unlike `jnp.polyval` it is no loop, and so fuses with its neighbours."""
    return functools.reduce(lambda total, term: total * x + term, coefficients)
