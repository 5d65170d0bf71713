"""A kernel on its way over an image, in the forms that XLA runs quickest."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from hwaware._fusion import once, once_each_way
from hwaware._linalg import convolve, dot

_FEW = 16  # outputs


class Sliding(NamedTuple):
    """A kernel's way over an image, as in `jax.lax.conv_general_dilated`. It is hashable."""

    taps: tuple[int, ...]
    strides: tuple[int, ...]
    padding: tuple[tuple[int, int], ...]
    input_dilation: tuple[int, ...]
    kernel_dilation: tuple[int, ...]

    def positions(self, space: tuple[int, ...]) -> tuple[int, ...]:
        """How often the kernel fits along each axis."""
        return tuple(
            max(((size - 1) * spread + sum(edges) - (taps - 1) * gap) // stride + 1, 0)
            for size, taps, stride, edges, spread, gap in zip(space, *self, strict=True)
        )


def shifted(
    x: Float[Array, "batch *space channels"], sliding: Sliding, whole: int = 0
) -> list[Float[Array, "batch *positions channels"]]:
    """What each tap meets. The first `whole` axes of space are only padded."""
    gaps = zip(sliding.padding, sliding.input_dilation, strict=True)
    edges = [(0, 0, 0), *((*pair, gap - 1) for pair, gap in gaps), (0, 0, 0)]
    x = jax.lax.pad(x, jnp.zeros((), x.dtype), edges)
    taps = [
        [slice(None)] if axis < whole else _met(sliding, axis, size)
        for axis, size in enumerate(x.shape[1:-1])
    ]
    return [x[:, *tap] for tap in itertools.product(*taps)]


def _met(sliding: Sliding, axis: int, padded: int) -> list[slice]:
    gap, stride = sliding.kernel_dilation[axis], sliding.strides[axis]
    span = (sliding.taps[axis] - 1) * gap + 1
    return [slice(at, at + max(padded - span + 1, 0), stride) for at in range(0, span, gap)]


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def slide(images: Array, kernel: Float[Array, "*taps channels outputs"], sliding: Sliding) -> Array:
    """The convolution. With few outputs, neighbouring positions count as further ones, which on a
    CPU is twice as quick."""
    (*_, channels, outputs), (_, strides, padding, spread, gaps) = kernel.shape, sliding
    together = 4 if min(channels, outputs) <= _FEW // 2 else 2
    last = sliding.positions(images.shape[1:-1])[-1]
    plain = strides[-1] == spread[-1] == gaps[-1] == 1 and last and not last % together
    if outputs > _FEW or not plain or jax.default_backend() != "cpu":
        return convolve(images, kernel, *sliding[1:])
    before, after = [(0, 0)] * (kernel.ndim - 3), [(0, 0)] * 2
    moved = [jnp.pad(kernel, [*before, (n, together - 1 - n), *after]) for n in range(together)]
    y = convolve(
        images, jnp.concatenate(moved, -1), (*strides[:-1], together), padding, spread, gaps
    )
    return y.reshape(*y.shape[:-2], last, outputs)


@functools.partial(slide.defjvp, symbolic_zeros=True)
def _slide_jvp(sliding: Sliding, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """On a CPU, XLA's own gradients are slower, and inside a loop up to a hundred times."""
    (images, kernel), (d_images, d_kernel), cpu = primals, tangents, jax.default_backend() == "cpu"
    images = once(images)
    y, changes = slide(images, kernel, sliding), []
    if not isinstance(d_images, SymbolicZero):
        changes.append(convolve(d_images, kernel, *sliding[1:], for_transpose=cpu))
    if not isinstance(d_kernel, SymbolicZero):
        changes.append((_by_products if cpu else slide)(images, d_kernel, sliding))
    return y, once_each_way(functools.reduce(jnp.add, changes))


def _by_products(images: Array, kernel: Array, sliding: Sliding) -> Array:
    """The convolution as one product: the first axis of taps widens its result, and the others
    its inputs, which takes far less memory than patches do."""
    wide = jnp.concatenate(shifted(images, sliding, whole=1), -1)
    matrix = jnp.concatenate(jnp.unstack(kernel.reshape(len(kernel), wide.shape[-1], -1)), -1)
    products = dot(wide.reshape(-1, len(matrix)), matrix).reshape(*wide.shape[:-1], -1)
    parts = zip(jnp.split(products, len(kernel), -1), _met(sliding, 0, wide.shape[1]), strict=True)
    return functools.reduce(jnp.add, (part[:, rows] for part, rows in parts))
