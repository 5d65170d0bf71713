"""Program and verify: pulse and read in turn, until each cell is near its target."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, check_count, check_number
from hwaware.devices._base import Device
from hwaware.devices._pulse import check_resistance
from hwaware.devices._variation import check_spread, uniform_factor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_Loop = tuple[int, jax.Array, jax.Array, jax.Array, jax.Array]


class Verification(NamedTuple):
    """Each cell's true resistance in ohms, its pulse count, and whether its last read passed."""

    resistance: jax.Array
    pulses: jax.Array
    verified: jax.Array


def program_and_verify(
    device: Device,
    target: ArrayLike,
    key: jax.Array,
    *,
    variation: Scalar = 0.0,
    cycle_variation: Scalar = 0.0,
    read_noise: Scalar = 0.0,
    tolerance: Scalar = 0.01,
    max_pulses: int = 20,
    cells: Device | None = None,
) -> Verification:
    """Bring cells from their high resistance to within the fraction `tolerance` of `target` ohms.

    The programmer knows the nominal `device` and its own reads. It sizes each pulse, at the
    device's `write_voltages`, to cover the distance that is left. The cells differ from it:

    - `variation`: each cell's conductance, and its speed, times a draw from [1 - V/2, 1 + V/2].
    - `cycle_variation`: the same for the effect of each pulse.
    - `read_noise`: the standard deviation of a read, as a fraction of it.
    - `cells`: the true devices, as `vary` gives them, where they are not `device`.

    A cell whose own range leaves out its target ends at its bound, unverified. The gradient passes
    straight through to `target`. The devices and the settings get no gradient: it is zero, though
    they move the result.

    >>> from hwaware.devices import preset
    >>> done = program_and_verify(preset("filter"), jnp.full(99, 9e3), jax.random.key(0),
    ...                           variation=0.5)
    >>> bool(done.verified.all())
    True
    """
    target = check_resistance(device, "the target", target)
    settings = (
        check_spread("variation", variation),
        check_spread("cycle_variation", cycle_variation),
        check_number("read_noise", read_noise, least=0),
        check_number("tolerance", tolerance, above=0),
    )
    fixed = jax.lax.stop_gradient((device, device if cells is None else cells, target, *settings))
    done = _program(key, check_count("max_pulses", max_pulses), *fixed)
    return done._replace(resistance=target * (done.resistance / fixed[2]))


@functools.partial(jax.jit, static_argnums=1)
def _program(
    key: jax.Array,
    max_pulses: int,
    device: Device,
    cells: Device,
    target: jax.Array,
    variation: Scalar,
    cycle_variation: Scalar,
    read_noise: Scalar,
    tolerance: Scalar,
) -> Verification:
    like = jax.eval_shape(cells.step, target, 0.0, 0.0)
    gain_key, speed_key, read_key, pulse_key = jax.random.split(key, 4)
    gain = uniform_factor(gain_key, variation, like.shape)
    speed = uniform_factor(speed_key, variation, like.shape)

    def read(state: jax.Array, count: int) -> jax.Array:
        noise = jax.random.normal(jax.random.fold_in(read_key, count), like.shape)
        return cells.resistance(state) / (gain * jnp.maximum(1 + read_noise * noise, 1e-3))

    def passes(ohms: jax.Array) -> jax.Array:
        return jnp.abs(ohms - target) <= tolerance * target

    erased = jnp.ones(like.shape, like.dtype)
    first = read(erased, 0)
    # The first read is at a known state, so it tells how this cell's ohms compare with nominal.
    scale = first / device.r_off

    def pulse(loop: _Loop) -> _Loop:
        count, state, ohms, pulses, verified = loop
        volts, width = plan_pulse(device, ohms / scale, target / scale)
        jitter = uniform_factor(jax.random.fold_in(pulse_key, count), cycle_variation, like.shape)
        state = cells.step(state, volts, jnp.where(verified, 0, width * speed * jitter))
        ohms = read(state, count + 1)
        return count + 1, state, ohms, pulses + ~verified, verified | passes(ohms)

    _, state, _, pulses, verified = jax.lax.while_loop(
        lambda loop: (loop[0] < max_pulses) & ~jnp.all(loop[-1]),
        pulse,
        (0, erased, first, jnp.zeros(like.shape, int), passes(first)),
    )
    return Verification(cells.resistance(state) / gain, pulses, verified)


def plan_pulse(device: Device, ohms: jax.Array, target: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The amplitude, and about the width, that take `device` from `ohms` to `target`."""
    state, goal = device.state_at(ohms), device.state_at(target)
    lower, higher = device.write_voltages
    volts = jnp.where(goal > state, higher, lower)

    # The width is the integral of 1 / rate along the way. Real cells may lie outside the nominal
    # range, where the rate just inside it stands in.
    def add(width: jax.Array, node: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        x = jnp.clip(state + (goal - state) * node[0], 1e-4, 1 - 1e-4)
        _, rate = jax.jvp(functools.partial(device.step, x, volts), (0.0,), (1.0,))
        return width + node[1] * jnp.abs(goal - state) / jnp.maximum(jnp.abs(rate), 1e-6), None

    nodes = (jnp.asarray((_NODES + 1) / 2, state.dtype), jnp.asarray(_WEIGHTS / 2, state.dtype))
    return volts, jax.lax.scan(add, jnp.zeros_like(goal - state), nodes)[0]
