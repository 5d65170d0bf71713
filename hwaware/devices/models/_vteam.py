"""VTEAM, the voltage-threshold adaptive model of Kvatinsky et al. (2015)."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, number
from hwaware.devices._base import Device
from hwaware.devices._ratios import expm1_ratio, log1p_ratio


class VTEAM(Device):
    """A power law beyond either threshold, and no motion between them. With x the state,

        dx/dt =  k_off (v / v_off - 1)^alpha_off (1 - x)^window_off    for v > v_off
        dx/dt = -k_on (-v / v_on - 1)^alpha_on x^window_on             for v < -v_on

    Rates (1/s) and thresholds (volts) are magnitudes. VTEAM leaves the window open. This one is
    rectangular at exponent 0, slows towards the bound above 0, and speeds up below 0.

    R^curve is linear in the state. The paper's two forms are `curve` 1, linear, and 0,
    exponential. At -1 the conductance is linear.

    >>> round(float(VTEAM(k_off=1e3, v_off=1.0).step(0.0, 2.0, 1e-3)), 3)
    0.632
    """

    model = "vteam"

    k_on: Scalar = number(1e4, above=0)
    k_off: Scalar = number(1e4, above=0)
    v_on: Scalar = number(0.5, above=0)
    v_off: Scalar = number(0.5, above=0)
    alpha_on: Scalar = number(3.0, above=0)
    alpha_off: Scalar = number(3.0, above=0)
    window_on: Scalar = number(1.0, least=-1, most=8)
    window_off: Scalar = number(1.0, least=-1, most=8)
    curve: Scalar = number(1.0, least=-1, most=1)

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """Twice the thresholds, where the rates are `k_on` and `k_off`."""
        return -2 * self.v_on, 2 * self.v_off

    def resistance(self, state: ArrayLike) -> jax.Array:
        """The resistance in ohms."""
        # Counted from the end where R^curve is least, so that nothing cancels.
        span, falls = jnp.log(self.r_off / self.r_on), jnp.asarray(self.curve) < 0
        size = jnp.where(falls, -self.curve, self.curve)
        part = jnp.where(falls, 1 - state, state) * span * expm1_ratio(size * span)
        log = part * log1p_ratio(size * part)
        return jnp.where(falls, self.r_off * jnp.exp(-log), self.r_on * jnp.exp(log))

    def state_at(self, resistance: ArrayLike) -> jax.Array:
        """The inverse of `resistance`."""
        log, span = jnp.log(resistance / self.r_on), jnp.log(self.r_off / self.r_on)
        return log * expm1_ratio(self.curve * log) / (span * expm1_ratio(self.curve * span))

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Exact for any `dt`."""
        up = jnp.asarray(voltage) > 0
        excess = jnp.where(up, voltage / self.v_off, voltage / -self.v_on) - 1
        room = jnp.where(up, 1 - state, state)
        order = jnp.where(up, self.window_off, self.window_on) - 1
        # The room left obeys d(room)/dt = -k room^(order + 1), so it shrinks by the factor
        # (1 + order z)^(-1 / order), where z = k dt room^order.
        power = jnp.where(up, self.alpha_off, self.alpha_on) * jnp.log(jnp.maximum(excess, 1e-12))
        power += order * jnp.log(jnp.maximum(room, 1e-12))
        z = jnp.where(up, self.k_off, self.k_on) * dt * jnp.exp(jnp.minimum(power, 40))
        z = jnp.where(excess > 0, z, 0)
        moved = room * jnp.where(order * z > -1, -jnp.expm1(-z * log1p_ratio(order * z)), 1)
        return jnp.clip(state + jnp.where(up, moved, -moved), 0, 1)
