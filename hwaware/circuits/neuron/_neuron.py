"""The neuron circuit's behaviour: Fig. 9 of Jiang et al. 2021, Front. Neurosci. 15:761127."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from hwaware._errors import InputError
from hwaware._parameters import Parameters, Scalar, check_number, count, number, numbers
from hwaware.circuits._axes import time_axis
from hwaware.devices._internal import expm1_ratio, log1p_ratio

SETTINGS = 4


class Neuron(Parameters):
    """C dv/dt = max(I, 0) - leak v. At the threshold it fires, and v is held at 0 for a time.

    `capacitance` is in farads, `leak` in siemens and `refractory` in seconds. `setting` picks one
    of the four `thresholds`, in volts. The capacitance and the four voltages are the paper's. It
    gives no leak or refractory time, so those are ours.
    """

    capacitance: Scalar = number(0.9e-12, above=0)
    leak: Scalar = number(1e-6, least=0)
    refractory: Scalar = number(50e-9, above=0)
    thresholds: tuple[Scalar, ...] = numbers((0.9, 0.95, 1.0, 1.05), above=0)
    setting: int = count(0, least=0, most=SETTINGS - 1)

    def _check(self) -> None:
        if len(self.thresholds) != SETTINGS:
            raise InputError(f"the switch has {SETTINGS} thresholds, not {len(self.thresholds)}")

    @property
    def threshold(self) -> Scalar:
        """The selected threshold, in volts."""
        return self.thresholds[self.setting]


class Firing(NamedTuple):
    """The number of spikes in each time step, and the membrane's volts at its end."""

    spikes: Int[Array, "..."]
    membrane: Float[Array, "..."]


def fire(
    neuron: Neuron,
    current: Float[ArrayLike, " time"] | Float[ArrayLike, "batch time ..."],
    dt: Scalar,
) -> Firing:
    """Drive resting neurons with each sample of `current` (amperes), held for `dt` seconds.

    Every crossing is found in closed form, so the result is exact for any `dt`. The membrane
    is differentiable. The spikes are whole numbers, and have no gradient.

    >>> fire(Neuron(), jnp.array([0.8e-6, 2e-6, 4e-6]), 10e-6).spikes.tolist()
    [0, 17, 36]
    """
    current = jnp.asarray(current, dtype=float)
    if current.ndim == 0:
        raise InputError("current must have a time axis: (time,) or (batch, time, ...)")
    check_number("current", current)
    return _fire(neuron, current, check_number("dt", dt, above=0))


def charging_time(neuron: Neuron, seconds: Scalar) -> jax.Array:
    """tau (1 - exp(-t / tau)): how long the first slope would take to rise as far as v does."""
    return seconds * expm1_ratio(-seconds * (neuron.leak / neuron.capacitance))


@jax.jit
def _fire(neuron: Neuron, current: jax.Array, dt: Scalar) -> Firing:
    rate = neuron.leak / neuron.capacitance

    def after(volts: Scalar, slope: jax.Array, seconds: jax.Array) -> jax.Array:
        return volts + (slope - rate * volts) * charging_time(neuron, seconds)

    def until_threshold(volts: Scalar, slope: jax.Array) -> jax.Array:
        """The inverse of `after`, where the threshold is reached at all."""
        last_slope = slope - rate * neuron.threshold
        straight = (neuron.threshold - volts) / jnp.where(last_slope > 0, last_slope, 1)
        return straight * log1p_ratio(rate * straight)

    def step(state: tuple[jax.Array, ...], slope: jax.Array) -> tuple[tuple, Firing]:
        volts, blocked = state
        free = jnp.maximum(dt - blocked, 0)
        quiet = after(volts, slope, free)
        fires = (quiet >= neuron.threshold) & (slope > rate * neuron.threshold)
        # After the first spike the neuron is periodic until the step ends.
        left = jnp.maximum(free - until_threshold(volts, slope), 0)
        more, since = jnp.divmod(left, neuron.refractory + until_threshold(0.0, slope))
        recharged = after(0.0, slope, jnp.maximum(since - neuron.refractory, 0))
        volts = jnp.where(fires, recharged, quiet)
        blocked = jnp.maximum(jnp.where(fires, neuron.refractory - since, blocked - dt), 0)
        return (volts, blocked), Firing(jnp.where(fires, more + 1, 0).astype(int), volts)

    axis = time_axis(current)
    slopes = jnp.moveaxis(jnp.maximum(current, 0) / neuron.capacitance, axis, 0)
    rest = jnp.zeros(slopes.shape[1:])
    _, firing = jax.lax.scan(step, (rest, rest), slopes)
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, axis), firing)
