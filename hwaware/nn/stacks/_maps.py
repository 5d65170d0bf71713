"""Layers that rearrange a map of spikes, and leave batch and time alone."""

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
        return nnx.max_pool(x.astype(jnp.result_type(x, float)), window, window)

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
