"""Layers that rearrange a map of spikes, and leave batch and time alone."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import check_count


class MaxPool(nnx.Module):
    """The largest value of each window, at each step. Of spikes, that is their OR.

    Windows do not overlap, and what fills no window is dropped. A window's gradient goes to the
    first of its largest values.

    Args:
        window: Its size along every axis of space, or a size for each.

    >>> MaxPool(2)(jnp.ones((8, 25, 28, 29, 3))).shape
    (8, 25, 14, 14, 3)
    """

    def __init__(self, window: int | Sequence[int]) -> None:
        self.window: int | tuple[int, ...]
        if isinstance(window, Sequence):
            self.window = tuple(check_count("window", size) for size in window)
        else:
            self.window = check_count("window", window)

    def __call__(
        self, x: Float[ArrayLike, "batch time *space channels"]
    ) -> Float[Array, "batch time *pooled channels"]:
        """Pool it."""
        x = jnp.asarray(x)
        if (window := self._over(x.shape[2:-1])) is None:
            raise InputError(
                f"MaxPool({self.window}) takes (batch, time, *space, channels) with room for one "
                f"window, not {x.shape}"
            )
        return _pooled(x, window)

    def _over(self, space: tuple[int, ...]) -> tuple[int, ...] | None:
        """The window, if it fits."""
        window = self.window if isinstance(self.window, tuple) else (self.window,) * len(space)
        fits = len(window) == len(space) > 0 and all(map(int.__le__, window, space))
        return window if fits else None


class Flatten(nnx.Module):
    """Join all axes after batch and time.

    >>> Flatten()(jnp.ones((8, 25, 7, 7, 3))).shape
    (8, 25, 147)
    """

    def __call__(
        self, x: Float[ArrayLike, "batch time ..."]
    ) -> Float[Array, "batch time features"]:
        """Flatten it."""
        x = jnp.asarray(x)
        if x.ndim < 3:
            raise InputError(f"Flatten takes (batch, time, ...), not {x.shape}")
        return jax.lax.collapse(x, 2)


@functools.partial(jax.jit, static_argnums=1)
def _pooled(x: Array, window: tuple[int, ...]) -> Array:
    """Axis by axis. On a CPU, the gradient of XLA's own pool takes six times as long."""
    for axis, members in reversed(list(enumerate(window, 2))):
        whole = jax.lax.slice_in_dim(x, 0, x.shape[axis] // members * members, axis=axis)
        split = whole.reshape(
            *x.shape[:axis], x.shape[axis] // members, members, *x.shape[axis + 1 :]
        )
        x = functools.reduce(_larger, jnp.unstack(split, axis=axis + 1))
    return x


def _larger(first: Array, second: Array) -> Array:
    return jnp.where((second > first) | jnp.isnan(second), second, first)
