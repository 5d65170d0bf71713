"""Ratios that are 0 / 0 at zero, with their values and slopes there."""

import jax
import jax.numpy as jnp

from hwaware._parameters import Scalar


def log1p_ratio(x: Scalar) -> jax.Array:
    """log(1 + x) / x, smooth through 0 and finite below -1."""
    small = jnp.abs(x) < 1e-3
    near, far = jnp.where(small, x, 0), jnp.where(small | (x <= -1), 1, x)
    return jnp.where(small, 1 - near / 2 + near**2 / 3, jnp.log1p(far) / far)


def expm1_ratio(x: Scalar) -> jax.Array:
    """(exp(x) - 1) / x, smooth through 0."""
    small = jnp.abs(x) < 1e-3
    near, far = jnp.where(small, x, 0), jnp.where(small, 1, x)
    return jnp.where(small, 1 + near / 2 + near**2 / 6, jnp.expm1(far) / far)
