"""Matrix products that give the same result on every backend and in any surrounding `jit`."""

import functools
from collections.abc import Callable
from typing import Any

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


def convolve(
    images: jax.Array, kernel: jax.Array, *window: Any, for_transpose: bool = False
) -> jax.Array:
    """`jax.lax.conv_general_dilated` with channels last, and a kernel `(*taps, in, out)`.

    `window` is its strides, padding and two dilations. `for_transpose` gives the same result, from
    a kernel that is laid out as the gradient for the images wants it.
    """
    last, space = images.ndim - 1, range(images.ndim - 2)
    image_axes = (0, last, *(axis + 1 for axis in space))
    kernel_axes = (last - 1, last, *space) if for_transpose else (last, last - 1, *space)
    axes = jax.lax.ConvDimensionNumbers(image_axes, kernel_axes, image_axes)
    kernel = kernel.swapaxes(-1, -2) if for_transpose else kernel

    def product(a: jax.Array, b: jax.Array, precision: str) -> jax.Array:
        strides, padding, spread, gaps = window
        return jax.lax.conv_general_dilated(
            a, b, strides, padding, spread, gaps, axes, precision=precision
        )

    return _exactly(product, images, kernel)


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
