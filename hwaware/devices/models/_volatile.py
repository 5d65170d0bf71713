"""A threshold memristor that forgets: it resets itself when left alone."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, number
from hwaware.devices._base import Device


class Volatile(Device):
    """dR/dt = beta (v - clip(v, -v_threshold, v_threshold)) - (R - R_rest) / tau.

    This is `Threshold` with a first-order relaxation, of time constant `tau` seconds, to the
    resistance of `rest_state`. It is our variant, not a published model.

    >>> round(float(Volatile(tau=1.0).step(0.0, 0.0, 1.0)), 3)
    0.632
    """

    model = "volatile"

    beta: Scalar = number(1e9, above=0)
    v_threshold: Scalar = number(1.0, least=0)
    tau: Scalar = number(0.01, above=0)
    rest_state: Scalar = number(1.0, least=0, most=1)

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """Far enough beyond the threshold to outrun the relaxation."""
        excess = jnp.maximum(1.0, 2 * (self.r_off - self.r_on) / (self.beta * self.tau))
        return -self.v_threshold - excess, self.v_threshold + excess

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Exact for any `dt`: an exponential approach to where drive and relaxation balance."""
        excess = voltage - jnp.clip(voltage, -self.v_threshold, self.v_threshold)
        balance = self.rest_state + self.beta / (self.r_off - self.r_on) * excess * self.tau
        return jnp.clip(state - (balance - state) * jnp.expm1(dt / -self.tau), 0, 1)
