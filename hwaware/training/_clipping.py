"""Keeping outliers out of the weights on crossbars.

The largest weight is a cell that is fully on, so it sets the size of every cell's error.
"""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware.nn._internal import kernels_of

Named = dict[str, Array]


class Clipping:
    """Clips each kernel to `sigmas` times its root mean square, or to its fixed `weight_range`."""

    def __init__(self, model: nnx.Module, sigmas: float) -> None:
        self._sigmas, self._kernels = sigmas, kernels_of(model) if sigmas else {}

    def floors(self, weights: Named) -> Named:
        """The spread of the first weights that are not zero. No later spread counts as less.

        Clipping lowers the spread, and so would shrink a sparse kernel a little at every step.
        """

        def floor(name: str) -> Array:
            filled = self._mean(name, weights[name] != 0)
            return jnp.sqrt(self._mean(name, weights[name] ** 2) / jnp.maximum(filled, 1e-30))

        return {name: floor(name) for name in self._kernels}

    def __call__(self, weights: Named, changes: Named, floors: Named) -> Named:
        """A kernel that the optimizer did not change is frozen, and stays as it is."""

        def clipped(name: str, weight_range: float | None) -> Array:
            weight = weights[name]
            spread = jnp.maximum(jnp.sqrt(self._mean(name, weight**2)), floors[name])
            limit = jnp.where(changes[name].any(), weight_range or self._sigmas * spread, jnp.inf)
            return jnp.clip(weight, -limit, limit)

        return weights | {name: clipped(name, fixed) for name, (_, fixed) in self._kernels.items()}

    def _mean(self, name: str, values: Array) -> Array:
        return values.mean(self._kernels[name][0], keepdims=True)
