"""A device of your own: `hwaware device train/own_device.py:Hopping --target 20e3`."""

import jax.numpy as jnp
from jax import Array

from hwaware.devices import Device


class Hopping(Device):
    """Ions hop at a rate of sinh(v / v0). The constants are examples, not measured."""

    r_on: float = 6.8e3  # ohm
    r_off: float = 200e3  # ohm
    rate: float = 1e-2  # ranges a second
    v0: float = 0.2  # V

    @property
    def write_voltages(self) -> tuple[float, float]:
        return -15 * self.v0, 15 * self.v0

    def step(self, state: Array, voltage: Array, dt: Array) -> Array:
        drive = jnp.sinh(jnp.clip(voltage / self.v0, -40, 40))
        return jnp.clip(state + self.rate * drive * dt, 0, 1)
