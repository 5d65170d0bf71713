"""The one pulse that takes a known device to a target resistance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware._parameters import check_number, is_concrete
from hwaware.devices._base import Device

_MAX_VOLTS = 20.0
_LOG_WIDTHS = (-15.0, 5.0)
_TOLERANCE = 1e-3


class Pulse(NamedTuple):
    """A rectangular pulse: its amplitude in volts, with its sign, and its width in seconds."""

    amplitude: jax.Array
    width: jax.Array


def find_pulse(
    device: Device,
    target: ArrayLike,
    *,
    start: ArrayLike | None = None,
    width: ArrayLike | None = None,
    amplitude: ArrayLike | None = None,
) -> Pulse:
    """The pulse that takes `device` from `start` (by default `r_on`) to `target` ohms.

    Given a `width`, find the smallest amplitude, up to 20 V. Given the size of an `amplitude`,
    find its sign and the width. Given neither, take a width that suits the device and find the
    amplitude. Elementwise. The search has no gradient: it is zero for every argument. A target that
    no such pulse reaches within 0.1% is refused; under `jit` the nearest pulse is returned instead.

    >>> from hwaware.devices import preset
    >>> round(float(find_pulse(preset("filter"), 9e3, width=1e-8).amplitude), 3)
    4.68
    """
    if width is not None and amplitude is not None:
        raise InputError("give a pulse's width or its amplitude, not both: the other is found")
    target = check_resistance(device, "the target", target)
    start = check_resistance(device, "the start", device.r_on if start is None else start)
    for name, value in (("width", width), ("amplitude", amplitude)):
        if value is not None:
            check_number(f"the pulse's {name}", value, above=0)
    pulse, reached = _search(*jax.lax.stop_gradient((device, start, target, width, amplitude)))
    if is_concrete(reached):
        miss = np.abs(np.asarray(reached / target) - 1)
        if miss.max(initial=0) > _TOLERANCE:
            wanted, nearest, volts, seconds = (
                np.broadcast_to(x, miss.shape).flat[miss.argmax()]
                for x in (target, reached, *pulse)
            )
            raise InputError(
                f"no such pulse reaches {wanted:g} ohm: the nearest is {nearest:g} ohm, with "
                f"{volts:.4g} V for {seconds:.4g} s. Try another width or amplitude"
            )
    return pulse


def check_resistance(device: Device, name: str, ohms: ArrayLike) -> jax.Array:
    """Refuse a resistance that the device cannot hold."""
    ohms = jnp.asarray(ohms, float)
    check_number(name, ohms, above=0)
    if is_concrete(ohms, device):
        values, low, high = np.broadcast_arrays(ohms, device.r_on, device.r_off)
        outside = (values < low * (1 - 1e-5)) | (values > high * (1 + 1e-5))
        if outside.any():
            raise InputError(
                f"{name}, {values[outside][0]:g} ohm, is outside the device's range of "
                f"{low[outside][0]:g} to {high[outside][0]:g} ohm"
            )
    return ohms


@jax.jit
def _search(
    device: Device,
    start: jax.Array,
    target: jax.Array,
    width: jax.Array | None,
    amplitude: jax.Array | None,
) -> tuple[Pulse, jax.Array]:
    state = jnp.clip(device.state_at(start), 0, 1)

    def after(volts: ArrayLike, seconds: ArrayLike) -> jax.Array:
        return device.resistance(device.step(state, volts, seconds))

    # A soft bound is never quite reached, so aim just inside the range.
    goal = jnp.clip(target, device.r_on * (1 + 1e-4), device.r_off * (1 - 1e-4))
    goal = jnp.where(target == start, target, goal)
    if width is None:
        sign = jnp.where(goal >= start, 1, -1)
        lower, higher = device.write_voltages
        volts = jnp.where(sign > 0, higher, lower) if amplitude is None else sign * amplitude
        decades = _first_root(lambda x: sign * (after(volts, 10**x) - goal), *_LOG_WIDTHS)
        if amplitude is not None:
            pulse = Pulse(*jnp.broadcast_arrays(volts, 10**decades))
            return pulse, after(*pulse)
        width = 10 ** jnp.ceil(decades)
    sign = jnp.where(goal >= after(0.0, width), 1, -1)
    volts = sign * _first_root(lambda x: sign * (after(sign * x, width) - goal), 0.0, _MAX_VOLTS)
    pulse = Pulse(*jnp.broadcast_arrays(volts, width))
    return pulse, after(*pulse)


def _first_root(f: Callable[[jax.Array], jax.Array], low: float, high: float) -> jax.Array:
    """Where `f` first rises to zero, or else where it comes nearest. Elementwise.

    A scan comes before the bisection because more voltage does not always mean more change.
    """
    grid, spacing = jnp.linspace(low, high, 401, retstep=True)
    values = jax.lax.map(f, grid)
    found = jnp.any(values >= 0, axis=0)
    above = grid[jnp.argmax(jnp.minimum(values, 0), axis=0)]

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (bracket[0] + bracket[1]) / 2
        past = f(middle) >= 0
        return jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])

    below = jnp.where(found, jnp.maximum(above - spacing, low), above)
    return jax.lax.fori_loop(0, 48, halve, (below, above))[1]
