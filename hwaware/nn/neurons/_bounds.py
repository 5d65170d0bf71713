"""Constants that training must not take out of their range."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware._parameters import check_number


def bounded(name: str, value: Any, dtype: Any, least: float, most: float = float("inf")) -> Array:
    """The value of a constant. One that is learned stops at the ends of its range."""
    if not isinstance(value, nnx.Variable):
        return jnp.asarray(value, dtype)
    return _clipped(jnp.asarray(check_number(name, value.get_value()), dtype), least, most)


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def _clipped(value: Array, least: float, most: float) -> Array:
    """Beyond an end, only a gradient that leads back passes. A plain clip would stick there."""
    return jnp.clip(value, least, most)


def _inward(least: float, most: float, value: Array, gradient: Array) -> tuple[Array]:
    outward = ((value < least) & (gradient > 0)) | ((value > most) & (gradient < 0))
    return (jnp.where(outward, 0, gradient),)


_clipped.defvjp(lambda value, least, most: (_clipped(value, least, most), value), _inward)
