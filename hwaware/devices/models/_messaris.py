"""The TiOx model of Messaris et al., "A compact Verilog-A ReRAM switching model" (2017)."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from hwaware._parameters import Scalar, number
from hwaware.devices._base import Device


class Messaris(Device):
    """|dR/dt| = a (exp(|v| / t) - 1) (a0 + a1 v - R)^2, until R reaches a0 + a1 v or a bound.

    A positive voltage raises R with the `_p` parameters, and a negative one lowers it with the
    `_n` parameters. `a` is in 1/(ohm s), `t` in volts, `a0` in ohms and `a1` in ohms per volt.
    The defaults are NeuroPack's. They have no threshold, and do not hold out to 3 V.

    >>> device = Messaris()
    >>> round(float(device.resistance(device.step(1.0, -1.0, 100.0))))
    9097
    """

    model = "messaris"

    r_on: Scalar = number(2230.0, above=0)
    r_off: Scalar = number(18900.0, above=0)
    a_p: Scalar = number(0.213886, above=0)
    a_n: Scalar = number(0.813018, above=0)
    t_p: Scalar = number(1.659099, above=0)
    t_n: Scalar = number(1.514829, above=0)
    a0_p: Scalar = number(37086.67)
    a0_n: Scalar = number(43430.02)
    a1_p: Scalar = number(-20193.24)
    a1_n: Scalar = number(34332.85)

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """Where the limit a0 + a1 v meets each bound, or 1 V if it does not by 3 V."""

        def meets(distance: Scalar, slope: Scalar) -> jax.Array:
            voltage = jnp.divide(distance, jnp.where(slope == 0, 1e-9, slope))
            return jnp.where((voltage > 0.1) & (voltage < 3), voltage, 1.0)

        return -meets(self.a0_n - self.r_on, self.a1_n), meets(self.r_off - self.a0_p, self.a1_p)

    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """Exact for any `dt`."""
        up = jnp.asarray(voltage) >= 0
        sign = jnp.where(up, 1, -1)
        limit = jnp.where(up, self.a0_p + self.a1_p * voltage, self.a0_n + self.a1_n * voltage)
        room = jnp.maximum(sign * (limit - self.resistance(state)), 0)
        drive = jnp.expm1(jnp.minimum(sign * voltage / jnp.where(up, self.t_p, self.t_n), 30))
        z = jnp.where(up, self.a_p, self.a_n) * drive * dt * room
        return jnp.clip(state + sign * room * (z / (1 + z)) / (self.r_off - self.r_on), 0, 1)
