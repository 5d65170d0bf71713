"""Device-to-device variation with a long tail."""

import jax.numpy as jnp
from jaxtyping import Array

from hwaware._parameters import Scalar
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells


class Lognormal(Flaw, built_in=True):
    """Each cell times a factor of median 1, whose logarithm has this sigma, once a die."""

    sigma: Scalar

    def apply(self, g: Array, cells: Cells) -> Array:
        return g * jnp.exp(self.sigma * cells.die.normal())
