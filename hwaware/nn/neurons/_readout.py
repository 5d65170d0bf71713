"""The leaky integrator that turns a last layer's currents into scores."""

import jax
from jaxtyping import Array

from hwaware.nn.neurons._bounds import bounded
from hwaware.nn.neurons._stateful import Constant, Features, Stateful, constant, features_of


class LeakyReadout(Stateful):
    """A membrane that never fires, and is itself the output and the state.

        u[t] = decay u[t-1] + current[t]

    It is digital, behind the converters of the layer before, so it has no mismatch. `decay` and
    `features` are as in `LIF`.

    >>> LeakyReadout(0.5)(jax.numpy.ones((1, 3, 1)))[0, :, 0]
    Array([1.  , 1.5 , 1.75], dtype=float32)
    """

    def __init__(self, decay: Constant = 0.8, *, features: Features = None) -> None:
        self.decay = constant("decay", decay, least=0, most=1)
        self._features = features_of(features, [self.decay])

    def _rest(self, zeros: Array) -> Array:
        return zeros

    def _step(self, current: Array, state: Array) -> tuple[Array, Array]:
        return _leak(bounded("decay", self.decay, current.dtype, 0, 1), state, current)

    def _run(self, current: Array, state: Array) -> tuple[Array, Array]:
        return _integrate(bounded("decay", self.decay, current.dtype, 0, 1), state, current)


def _leak(decay: Array, membrane: Array, current: Array) -> tuple[Array, Array]:
    membrane = decay * membrane + current
    return membrane, membrane


@jax.jit
def _integrate(decay: Array, start: Array, currents: Array) -> tuple[Array, Array]:
    last, each = jax.lax.scan(lambda u, x: _leak(decay, u, x), start, currents.swapaxes(0, 1))
    return each.swapaxes(0, 1), last
