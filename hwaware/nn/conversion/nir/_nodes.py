"""The nodes of NIR that are not among the public layers.

NIR has the channels first. Between the nodes of a model they are last, as Flax and the neurons
take them.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.crossbar._internal import straight_through
from hwaware.nn.conversion.nir._file import Node

Shape = tuple[int, ...]


def channels_last(x: Any, rank: int) -> Any:
    """From NIR's layout of the last `rank` axes."""
    return x if rank < 2 else (np if isinstance(x, np.ndarray) else jnp).moveaxis(x, -rank, -1)


def channels_first(x: Any, rank: int) -> Any:
    """Back to NIR's."""
    return x if rank < 2 else (np if isinstance(x, np.ndarray) else jnp).moveaxis(x, -1, -rank)


def inner_shape(shape: Shape) -> Shape:
    """One of NIR's shapes, with the channels last."""
    return (*shape[1:], shape[0])


def for_each(node: Node, name: str, shape: Shape, default: float | None = None) -> np.ndarray:
    """A field with a value for each element. Axes along which it stays the same are of size 1."""
    array = node.numbers(name, default)
    try:
        array = channels_last(np.broadcast_to(array, shape), len(shape))
    except ValueError:
        raise InputError(f"its {name} is {array.shape}, and its input is {shape}") from None
    for axis in range(array.ndim):
        first = array[(slice(None),) * axis + (slice(1),)]
        array = first if (array == first).all() else array
    return array


def compact(array: np.ndarray) -> Any:
    """A module's constant: one number, if it can be."""
    if not (np.abs(array) <= np.finfo(np.float32).max).all():
        raise InputError("its constants pass the range of float32")
    return float(array.flat[0]) if np.ptp(array) == 0 else jnp.asarray(array, jnp.float32)


class Scale(nnx.Module):
    """A fixed, digital factor."""

    def __init__(self, scale: Any) -> None:
        self.scale = scale

    def __call__(self, x: Array) -> Array:
        return x * self.scale


class Threshold(nnx.Module):
    """1 above the threshold, and else 0. Its gradient is that of a sigmoid."""

    def __init__(self, threshold: Any) -> None:
        self.threshold = threshold

    def __call__(self, x: Array) -> Array:
        smooth = jax.nn.sigmoid(4 * (x - self.threshold))
        return straight_through((x > self.threshold).astype(x.dtype), smooth)


class Flatten(nnx.Module):
    """Joins the axes from `first` to `last` of NIR's shape `before`."""

    def __init__(self, before: Shape, first: int, last: int) -> None:
        self.before, self.first, self.last = before, first, last
        self.after = (*before[:first], math.prod(before[first : last + 1]), *before[last + 1 :])

    def __call__(self, x: Array) -> Array:
        rank = len(self.before)
        flat = channels_first(x, rank).reshape(*x.shape[:-rank], *self.after)
        return channels_last(flat, len(self.after))


class Pool(nnx.Module):
    """Sums or means over windows in two dimensions. The padding counts in a mean."""

    def __init__(self, window: Shape, strides: Shape, padding: Shape, mean: bool) -> None:
        self.window, self.strides, self.padding, self.mean = window, strides, padding, mean

    def __call__(self, x: Array) -> Array:
        window, strides = ((*[1] * (x.ndim - 3), *y, 1) for y in (self.window, self.strides))
        edges = [(size, size) for size in (*[0] * (x.ndim - 3), *self.padding, 0)]
        total = jax.lax.reduce_window(x, 0.0, jax.lax.add, window, strides, edges)
        return total / math.prod(self.window) if self.mean else total


class Delay(nnx.Module):
    """Each element comes out so many `steps` later. The state is the inputs that are under way."""

    def __init__(self, steps: np.ndarray) -> None:
        self.steps, self._longest = jnp.asarray(steps, jnp.int32), int(steps.max())

    def initial_state(self, shape: Shape, dtype: Any) -> Array:
        return jnp.zeros((shape[0], self._longest, *shape[1:]), dtype)

    def run(self, x: Array, state: Array) -> tuple[Array, Array]:
        line = jnp.concatenate([state, x], 1)
        now = self._longest + jnp.arange(x.shape[1]).reshape(-1, *[1] * (x.ndim - 2))
        return jnp.take_along_axis(line, (now - self.steps)[None], 1), line[:, x.shape[1] :]

    def step(self, x: Array, state: Array) -> tuple[Array, Array]:
        y, state = self.run(x[:, None], state)
        return y[:, 0], state
