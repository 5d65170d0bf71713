"""Errors that add to a cell's conductance."""

import jax.numpy as jnp
from jaxtyping import Array

from hwaware._parameters import Scalar
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells


class ProgrammingNoise(Flaw, built_in=True):
    """A normal error of `share` of the on conductance, and the device's own noise and drift."""

    share: Scalar

    def apply(self, g: Array, cells: Cells) -> Array:
        device, error = cells.device, cells.programming.normal()
        sigma = self.share * device.g_on
        if device.noise is not None:
            shift, own, spread = device.noise.moments(cells.target, cells.hardware.time)
            g += shift + spread * cells.programming.normal()
            sigma = jnp.sqrt(sigma**2 + own**2 + 1e-30)
        return jnp.maximum(g + sigma * error, 0)
