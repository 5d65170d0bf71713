"""The leaky integrate-and-fire neuron, as a layer."""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import Scalar, check_number
from hwaware.nn.kernels._bits import in_words, unpack
from hwaware.nn.kernels._membrane import Currents, Dynamics, Trace, backward, fire, trace


@functools.partial(jax.custom_vjp, nondiff_argnums=(1,))
def _spikes(current: Float[Array, "time neurons"], dynamics: Dynamics) -> Array:
    return _spikes_forward(current, dynamics)[0]


def _spikes_forward(current: Array, dynamics: Dynamics) -> tuple[Array, Trace]:
    steps, currents = len(current), Currents(in_words(current))
    spikes = fire(currents, dynamics, steps)
    result = unpack(spikes, steps, current.dtype).reshape(-1, current.shape[1])[:steps]
    return result, trace(currents, spikes, dynamics, steps)


_spikes.defvjp(_spikes_forward, lambda *arguments: (backward(*arguments),))
_compiled_spikes = jax.jit(_spikes, static_argnums=1)


class LIF(nnx.Module):
    """Leaky integrate-and-fire neurons with a rectified input and a reset to zero.

        u[t] = decay u[t-1] + max(current[t], 0)
        spike[t] = u[t] >= threshold, and then u[t] = 0

    The membrane adds up in float32 at least. One that is short of the threshold by no more than
    rounding, 2e-6 of it, has reached it.

    Args:
        threshold: In the units of the current. An `nnx.Param` here is learned.
        decay: The share of the membrane that is left after a step.
        surrogate: The spike's stand-in derivative: "rectangular", "triangular", "sigmoid",
            "arctan" or "fast-sigmoid".
        width: The surrogate's width, in thresholds. Its area is 1.
        backward_leak: The rectifier's slope for negative currents, in the gradient only. It lets
            a silenced neuron recover.

    >>> LIF(threshold=1.0, decay=0.5)(jnp.full((1, 6, 1), 0.6))[0, :, 0]
    Array([0., 0., 1., 0., 0., 1.], dtype=float32)
    """

    def __init__(
        self,
        threshold: Scalar | nnx.Param = 1.0,
        decay: float = 0.8,
        *,
        surrogate: str = "rectangular",
        width: float = 1.0,
        backward_leak: float = 0.0,
    ) -> None:
        learned = isinstance(threshold, nnx.Variable)
        self.threshold = threshold if learned else check_number("threshold", threshold, above=0)
        self._dynamics = Dynamics(
            decay=decay, surrogate=surrogate, width=width, backward_leak=backward_leak
        )

    def __call__(
        self, current: Float[ArrayLike, "batch time ..."]
    ) -> Float[Array, "batch time ..."]:
        """The spikes, as 0 and 1. The membrane starts at rest."""
        current = jnp.asarray(current)
        if current.ndim < 2 or current.shape[1] == 0:
            raise InputError(f"LIF takes (batch, time, ...) currents, not {current.shape}")
        threshold = jnp.asarray(self.threshold)
        given = jnp.result_type(current, threshold, float)
        wide = jnp.promote_types(given, jnp.float32)
        scaled = (current.astype(wide) / threshold.astype(wide)).swapaxes(0, 1)
        if scaled.size == 0:
            return scaled.swapaxes(0, 1).astype(given)
        spikes = _compiled_spikes(scaled.reshape(len(scaled), -1), self._dynamics)
        return spikes.reshape(scaled.shape).swapaxes(0, 1).astype(given)
