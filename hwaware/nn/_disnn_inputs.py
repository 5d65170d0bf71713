"""A DiSNN's inputs: their checks, the channels made from them, and their spikes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.nn._encoders import poisson_encode, sigma_delta_encode, spike_rate
from hwaware.nn._network import Network, Plan

InputRange = tuple[tuple[float, ...], tuple[float, ...]]


def checked_inputs(
    network: Network, plan: Plan, input_range: InputRange | None, x: Any, side: Any = None
) -> tuple[Array, Array]:
    """The signal and the side inputs, both in [0, 1]."""
    x, first = jnp.asarray(x), plan.stages[0]
    channels = first.channels // network._views
    shapes = [(first.length,)] * (channels == 1) + [(first.length, channels)]
    if x.shape[1:] not in shapes or len(x) == 0:
        shape = ", ".join(map(str, shapes[0]))
        raise InputError(f"the network takes (batch, {shape}) inputs, not {x.shape}")
    wanted = len(x), network.side_inputs
    side = jnp.zeros((len(x), 0)) if side is None else jnp.asarray(side)
    if side.shape != wanted:
        raise InputError(f"the network takes side inputs of shape {wanted}, not {side.shape}")
    x = x.astype(jnp.result_type(x, jnp.float32))
    if input_range is not None:
        low, high = np.array(input_range, x.dtype)
        x = spike_rate((check_number("x", x) - low) / (high - low))
    for name, values in (("x", x), ("side", side)):
        check_number(name, values, least=0, most=1)
    return x, side


def checked_range(ends: Any, channels: int) -> InputRange:
    """The low and the high end for each channel."""
    try:
        low, high = (np.broadcast_to(np.asarray(end, np.float32), channels) for end in ends)
    except (TypeError, ValueError):
        raise InputError(
            f"input_range must be a low and a high end, for all {channels} channels or for each"
        ) from None
    check_number("the width of input_range", high - low, above=0)
    return tuple(low.tolist()), tuple(high.tolist())


def _channels(network: Network, x: Array) -> Float[Array, "batch length channels"]:
    level, slope = x - x.mean(1, keepdims=True), jnp.diff(x, axis=1, prepend=x[:, :1])
    channels = [x] * network.amplitude
    for values, gains in ((level, network.level_gains), (slope, network.slope_gains)):
        channels += [sign * gain * values for gain in gains for sign in (1, -1)]
    return jnp.stack(channels, -1).reshape(*x.shape[:2], -1)


def encode(network: Network, x: Array, side: Array, keys: Array) -> tuple[Array, Array]:
    """Spikes `(batch, time, length, channels)` and `(batch, time, side)`. Each beat has a key."""

    def spikes(values: Array, keys: Array) -> Array:
        if network.encoder == "sigma-delta":
            return sigma_delta_encode(values, network.time_steps)
        one = functools.partial(poisson_encode, steps=network.time_steps)
        return jax.vmap(lambda values, key: one(values[None], key=key)[0])(values, keys)

    other_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 1)
    return spikes(_channels(network, x), keys), spikes(side, other_keys)
