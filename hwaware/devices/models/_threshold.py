"""The bipolar threshold memristor of Biolek, Di Ventra and Pershin (2013), arXiv 1307.2717."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, number
from hwaware.devices._base import Device


class Threshold(Device):
    """dR/dt = beta (v - clip(v, -v_threshold, v_threshold)), until R reaches a bound.

    `beta` is in ohms per volt-second and `v_threshold` in volts.

    >>> device = Threshold(r_on=1e3, r_off=11e3, beta=1e9, v_threshold=1.0)
    >>> round(float(device.resistance(device.step(0.0, 3.0, 1e-6))))
    3000
    """

    model = "threshold"

    beta: Scalar = number(1e13, above=0)
    v_threshold: Scalar = number(1.0, least=0)

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """One volt beyond the threshold."""
        return -self.v_threshold - 1, self.v_threshold + 1

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Exact for any `dt`: the rate does not depend on the state."""
        excess = voltage - jnp.clip(voltage, -self.v_threshold, self.v_threshold)
        return jnp.clip(state + self.beta / (self.r_off - self.r_on) * excess * dt, 0, 1)
