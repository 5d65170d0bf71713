"""Products and inverses of matrices whose last axis is the batch.

A layer has thousands of small reads. Plain arithmetic along that axis vectorizes, and is many
times quicker than a library call for each matrix.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware._linalg import einsum

_SMALL = 12  # up to this size, a product along the batch beats BLAS
_LARGE = (
    128  # LAPACK's threads wait on each other, which on a busy machine makes it 20 times slower
)


def product(
    a: Float[Array, "i k batch"], b: Float[Array, "k j batch"]
) -> Float[Array, "i j batch"]:
    """`a @ b` for each matrix."""
    if max(*a.shape[:2], b.shape[1]) <= _SMALL:
        return _small_product(a, b)
    return einsum("ikb,kjb->ijb", a, b)


@jax.custom_jvp
@jax.jit
def _small_product(a: Array, b: Array) -> Array:
    return functools.reduce(jnp.add, (a[:, k, None] * b[k] for k in range(len(b))))


@_small_product.defjvp
def _small_product_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # Written with sums so that its transpose, the gradient, has none: XLA's are slow on a CPU.
    (a, b), (da, db) = primals, tangents
    left = jnp.stack([(da * column).sum(1) for column in jnp.unstack(b, axis=1)], 1)
    right = jnp.stack([(row[:, None] * db).sum(0) for row in jnp.unstack(a)])
    return _small_product(a, b), left + right


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    """The inverse of matrices with a heavy diagonal, which need no pivoting."""
    size = len(matrix)
    if size > _LARGE:
        return jnp.moveaxis(jnp.linalg.inv(jnp.moveaxis(matrix, -1, 0)), 0, -1)

    def eliminate(k: Array, matrix: Array) -> Array:
        pivot = (jnp.arange(size) == k)[:, None]
        row = jnp.where(pivot, 1, matrix[k]) / matrix[k, k]
        column = jnp.where(pivot, -1, matrix[:, k])
        return jnp.where(pivot[:, None] | pivot, 0, matrix) - column[:, None] * row

    return jax.lax.fori_loop(0, size, eliminate, matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverted = inverse(*primals)
    return inverted, -product(product(inverted, *tangents), inverted)
