"""The Stanford-PKU filament-gap model (Jiang et al. 2016), without its random term."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware._parameters import Scalar, is_concrete, number
from hwaware.devices._base import Device
from hwaware.devices.models._travel import travel

BOLTZMANN = 8.617333e-5  # eV/K


class Stanford(Device):
    """Current tunnels across a gap g in a filament, and field and heat move the gap.

        i = v0 sinh(v / v0) / R,    R = r_on (r_off / r_on)^state
        dg/dt = velocity exp(-activation / kT) sinh(gamma hop v / (thickness kT))
        gamma = gamma0 - gamma_slope (g / 1 nm)^3,    T = temperature + r_thermal v i

    The gap runs from `gap_min` at state 0 to `gap_max` at state 1, and stays put while the field
    gamma |v| / thickness is under `field_min`. `activation` is in eV, and the rest is SI. The
    published I0 and g0 follow from `r_on` and `r_off`. The defaults are those of the authors'
    Verilog-A model, version 1.0.0, with the terminals swapped so that a positive voltage resets.
    """

    model = "stanford"

    r_on: Scalar = number(556.4, above=0)
    r_off: Scalar = number(224.5e3, above=0)
    v0: Scalar = number(0.25, above=0)
    velocity: Scalar = number(10.0, above=0)
    activation: Scalar = number(0.6, least=0)
    gamma0: Scalar = number(16.0, above=0)
    gamma_slope: Scalar = number(0.8, above=0)
    field_min: Scalar = number(1.4e9, above=0)
    gap_min: Scalar = number(0.2e-9, above=0)
    gap_max: Scalar = number(1.7e-9, above=0)
    hop: Scalar = number(0.25e-9, above=0)
    thickness: Scalar = number(12e-9, above=0)
    temperature: Scalar = number(298.0, above=0)
    r_thermal: Scalar = number(2.1e3, least=0)

    def _check(self) -> None:
        super()._check()
        if is_concrete(self.gap_min, self.gap_max) and np.any(self.gap_max <= self.gap_min):
            raise InputError(f"gap_max ({self.gap_max} m) must be above gap_min ({self.gap_min} m)")

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """A tenth above the voltage that moves the widest gap."""
        gamma = jnp.maximum(self._gamma(1.0), self.gamma0 / 4)
        voltage = jnp.maximum(1.1 * self.field_min * self.thickness / gamma, 1.0)
        return -voltage, voltage

    def resistance(self, state: ArrayLike) -> jax.Array:
        """The small-signal resistance in ohms, exponential in the gap."""
        return self.r_on * jnp.exp(jnp.log(self.r_off / self.r_on) * state)

    def state_at(self, resistance: ArrayLike) -> jax.Array:
        """The inverse of `resistance`."""
        return jnp.log(resistance / self.r_on) / jnp.log(self.r_off / self.r_on)

    def current(self, state: ArrayLike, voltage: ArrayLike) -> jax.Array:
        """The current in amperes under `voltage` volts."""
        return self.v0 * jnp.sinh(jnp.clip(voltage / self.v0, -30, 30)) / self.resistance(state)

    def _gamma(self, state: ArrayLike) -> jax.Array:
        nanometres = 1e9 * (self.gap_min + (self.gap_max - self.gap_min) * jnp.asarray(state))
        return self.gamma0 - self.gamma_slope * nanometres**3

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Accurate for any `dt`, through thermal runaway too."""
        up = jnp.asarray(voltage) > 0
        sign, volts = jnp.where(up, 1, -1), jnp.maximum(jnp.abs(voltage), 1e-6)
        # Nanometres, because gradients square their divisors and 1e-9 m would underflow.
        narrowest, span = 1e9 * self.gap_min, 1e9 * (self.gap_max - self.gap_min)
        cubed = (self.gamma0 - self.field_min * self.thickness / volts) / self.gamma_slope
        stall = (jnp.cbrt(jnp.maximum(cubed, 1e-12)) - narrowest) / span
        room = jnp.where(state < stall, jnp.where(up, jnp.minimum(stall, 1) - state, state), 0)

        def pace(distance: jax.Array) -> jax.Array:
            x = state + sign * distance
            kt = BOLTZMANN * (self.temperature + self.r_thermal * volts * self.current(x, volts))
            push = jnp.maximum(self._gamma(x) * self.hop / self.thickness * volts / kt, 1e-12)
            exponent = push + jnp.log(-jnp.expm1(-2 * push) / 2) - self.activation / kt
            return jnp.exp(-jnp.clip(exponent, -40, 40))

        return jnp.clip(state + sign * travel(pace, 1e9 * self.velocity / span * dt, room), 0, 1)
