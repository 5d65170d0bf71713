"""Devices that differ from one another."""

from collections.abc import Mapping
from typing import Literal, TypeVar

import jax
import jax.numpy as jnp

from hwaware._errors import InputError, unknown
from hwaware._parameters import Scalar, check_number, map_batch, scalar_fields
from hwaware.devices._base import Device

D = TypeVar("D", bound=Device)


def vary(
    device: D,
    key: jax.Array,
    spreads: Mapping[str, Scalar],
    shape: int | tuple[int, ...] = (),
    *,
    distribution: Literal["uniform", "lognormal"] = "uniform",
) -> D:
    """Sample devices: each parameter named in `spreads` is multiplied by its own random factor.

    A uniform spread V is range over mean: a factor from [1 - V/2, 1 + V/2]. A lognormal spread is
    the standard deviation of the factor's logarithm. Every leaf of the result has `shape`, so it
    can be used elementwise or under `vmap`. Only a field that a model declares as an array is
    shared, and stays as it is. `r_off` is kept above `r_on`.

    >>> from hwaware.devices import Threshold
    >>> vary(Threshold(), jax.random.key(0), {"r_on": 0.2, "beta": 0.5}, 100).r_on.shape
    (100,)
    """
    if distribution not in ("uniform", "lognormal"):
        raise unknown("distribution", distribution, ("uniform", "lognormal"))
    shape = (shape,) if isinstance(shape, int) else shape
    names = parameter_names(device)
    drawn = {"r_on": device.r_on, "r_off": device.r_off}
    for name, spread in spreads.items():
        if name not in names:
            raise unknown(f"parameter of the {device.model} model", name, names)
        own = jax.random.fold_in(key, names.index(name))
        if distribution == "uniform":
            factor = uniform_factor(own, check_spread(f"the spread of {name}", spread), shape)
        else:
            sigma = check_number(f"the spread of {name}", spread, least=0)
            factor = jnp.exp(sigma * jax.random.normal(own, shape))
        drawn[name] = getattr(device, name) * factor
    drawn["r_off"] = jnp.maximum(drawn["r_off"], 1.0011 * drawn["r_on"])
    try:
        varied = device.replace(**drawn)
    except InputError as error:
        raise InputError(f"the spread takes a device out of range: {error}") from None
    return map_batch(lambda leaf: jnp.broadcast_to(leaf, shape), varied)


def parameter_names(device: Device) -> list[str]:
    """The names of the parameters that are one real number a device."""
    return scalar_fields(device)


def check_spread(name: str, spread: Scalar) -> Scalar:
    """Refuse a uniform spread that could give a negative factor."""
    return check_number(name, spread, least=0, most=2)


def uniform_factor(key: jax.Array, spread: Scalar, shape: tuple[int, ...]) -> jax.Array:
    """Positive draws from [1 - spread/2, 1 + spread/2]."""
    return jnp.maximum(1 + spread * jax.random.uniform(key, shape, minval=-0.5, maxval=0.5), 1e-6)
