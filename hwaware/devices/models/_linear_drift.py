"""Linear ion drift (Strukov et al. 2008), with the window of Biolek, Biolek and Biolkova (2009)."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, count, number
from hwaware.devices._base import Device
from hwaware.devices.models._travel import travel


class LinearDrift(Device):
    """dx/dt = k i (1 - (x - step(-i))^(2 window)), where x is the state and i the current.

    `k` is in 1/coulomb: the ions' mobility times `r_on`, over the film's thickness squared. There
    is no threshold, so any signal moves the state.

    >>> round(float(LinearDrift().step(0.5, 1.0, 0.1)), 3)
    0.581
    """

    model = "linear-drift"

    r_on: Scalar = number(100.0, above=0)
    r_off: Scalar = number(16e3, above=0)
    k: Scalar = number(1e4, above=0)
    window: int = count(1, most=20)

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Accurate for any `dt`."""
        up = jnp.asarray(voltage) >= 0
        room = jnp.where(up, 1 - state, state)
        sign = jnp.where(up, 1, -1)

        # Distance is counted in e-foldings of the room left, which takes the window's zero out.
        def after(foldings: jax.Array) -> jax.Array:
            return jnp.asarray(state) - sign * room * jnp.expm1(-foldings)

        def pace(foldings: jax.Array) -> jax.Array:
            x = after(foldings)
            covered = jnp.where(up, x, 1 - x)
            return self.resistance(x) / sum(covered**power for power in range(2 * self.window))

        return jnp.clip(after(travel(pace, self.k * sign * voltage * dt, 18.0)), 0, 1)
