"""Matrix products that give the same result on every backend and in any surrounding `jit`."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.typing import ArrayLike

# On a CPU these releases fuse a large product with a sum that follows it, and may then return
# garbage or crash (JAX issue 39103). The package excludes them, but users bring their own JAX.
_MISFUSES = (0, 10, 2) <= jaxlib.version.__version_info__ < (0, 12, 1)


def dot(a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`a @ b`."""
    return _exactly(jnp.matmul, a, b)


def einsum(subscripts: str, a: ArrayLike, b: ArrayLike) -> jax.Array:
    """`jnp.einsum` of two arrays."""
    return _exactly(functools.partial(jnp.einsum, subscripts), a, b)


def _exactly(product: Callable[..., jax.Array], a: ArrayLike, b: ArrayLike) -> jax.Array:
    # A GPU would otherwise round the operands of a float32 product to ten bits.
    return _unfused(product(_unfused(a), _unfused(b), precision="highest"))


def _unfused(array: ArrayLike) -> jax.Array:
    """The same values, behind a rounding that changes nothing and that the fusion cannot cross.

    It is its own transpose, so around the operands it also guards the products of the gradient.
    """
    array = jnp.asarray(array)
    if not _MISFUSES or not jnp.issubdtype(array.dtype, jnp.floating):
        return array
    bits = jnp.finfo(array.dtype)
    return jax.lax.reduce_precision(array, bits.nexp, bits.nmant)
