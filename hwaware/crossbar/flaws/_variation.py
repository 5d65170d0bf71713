"""Device-to-device variation, as MSPAN draws it."""

from jaxtyping import Array

from hwaware._parameters import Scalar
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells


class Variation(Flaw, built_in=True):
    """Each cell times a uniform draw from [1 - spread/2, 1 + spread/2], once a die."""

    spread: Scalar

    def apply(self, g: Array, cells: Cells) -> Array:
        return g * (1 + self.spread * (cells.die.uniform() - 0.5))
