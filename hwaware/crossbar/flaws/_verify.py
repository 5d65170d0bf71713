"""Programming by pulses, until a read is near the target."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from hwaware._parameters import Scalar
from hwaware.crossbar._gradients import straight_through
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells
from hwaware.devices import Device, program_and_verify


class Verify(Flaw, built_in=True):
    """Cells stop within the share `tolerance` of their target ohms. Gradients pass straight."""

    tolerance: Scalar

    def apply(self, g: Array, cells: Cells) -> Array:
        ohms, tolerance, hardware = jax.lax.stop_gradient((1 / g, self.tolerance, cells.hardware))
        done = program_and_verify(
            hardware.device,
            ohms,
            cells.programming._root,
            cycle_variation=hardware.cycle_variation,
            read_noise=hardware.read_noise,
            tolerance=tolerance,
        )
        return straight_through(1 / done.resistance, g)


def trimmed(target: Array, gain: Scalar, device: Device) -> Array:
    """The programmer reads the cell itself, so it undoes the gain as far as the range allows."""
    wanted = target / gain
    reached = jnp.clip(wanted, device.g_off, device.g_on)
    return straight_through(reached, jnp.where(reached == wanted, wanted, target))
