"""Conductance that decays after programming."""

import jax.numpy as jnp
from jaxtyping import Array

from hwaware._parameters import Scalar
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells


class Drift(Flaw, built_in=True):
    """G(t) = G (t / 1 s)^-exponent, from one second on."""

    exponent: Scalar

    def apply(self, g: Array, cells: Cells) -> Array:
        return g * jnp.maximum(cells.hardware.time, 1.0) ** -self.exponent
