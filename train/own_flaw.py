"""A flaw of your own: `hwaware train --data synthetic --flaw train/own_flaw.py:Temperature`."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from hwaware.crossbar import Cells, Flaw

BOLTZMANN = 8.617333e-5  # eV / K


class Temperature(Flaw):
    """Cells programmed at 300 K and read at `kelvin`. The constants are examples, not measured."""

    kelvin: float = field(default=358.0, metadata={"above": 0})
    activation: float = 0.1  # eV, of the Arrhenius conduction that is all of an off cell
    tcr: float = 1e-3  # per K: the rest is a metallic filament, whose resistance rises

    def apply(self, g: Array, cells: Cells) -> Array:
        hopping = jnp.minimum(g, cells.device.g_off)
        arrhenius = jnp.exp(self.activation / BOLTZMANN * (1 / 300 - 1 / self.kelvin))
        return hopping * arrhenius + (g - hopping) / (1 + self.tcr * (self.kelvin - 300))
