"""The leaky integrate-and-fire neuron, and its current-based and adaptive kinds, as layers."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware.nn._crossbar import ChipState
from hwaware.nn.kernels._membrane import Dynamics
from hwaware.nn.kernels._spikes import spikes_of
from hwaware.nn.neurons._bounds import bounded
from hwaware.nn.neurons._equations import Constants, NeuronState, Rule, advance
from hwaware.nn.neurons._stateful import Constant, Features, Stateful, constant, features_of
from hwaware.nn.neurons._unroll import Feedback, unroll

_SHARE = 0.0, 1.0
_RANGES = Constants((1e-6,), _SHARE, _SHARE, (0.0,), _SHARE)._asdict()  # type: ignore[arg-type]


class LIF(Stateful):
    """Leaky integrate-and-fire neurons, by default with a rectified input and a reset to zero.

        u[t] = decay u[t-1] + max(current[t], 0)
        spike[t] = u[t] >= threshold, and then u[t] = 0

    The membrane adds up in float32 at least. One that is short of the threshold by no more than
    rounding, 2e-6 of it, has reached it. No gradient flows through the reset.

    Each constant is a number, or a list or an array with one for each neuron. An `nnx.Param` is
    learned, and stops at the ends of its range. The state of `step` and `run` is a `NeuronState`.

    Args:
        threshold: In the units of the current.
        decay: The share of the membrane that is left after a step.
        features: The last axis of the input, or the last few. With it, or with constants for each
            neuron, an input that lacks its time axis is refused.
        rectify: Whether a negative current counts as none, as in MSPAN's neuron circuit.
        reset: A spike sets the membrane to "zero", or is to "subtract" the threshold from it.
        surrogate: The spike's stand-in derivative: "rectangular", "triangular", "sigmoid",
            "arctan" or "fast-sigmoid".
        width: The surrogate's width, in thresholds. Its area is 1.
        backward_leak: The rectifier's slope for negative currents, in the gradient only. It lets
            a silenced neuron recover.

    >>> LIF(threshold=1.0, decay=0.5)(jnp.full((1, 6, 1), 0.6))[0, :, 0]
    Array([0., 0., 1., 0., 0., 1.], dtype=float32)
    """

    _mismatch: ChipState | None  # that of the die which `one_die` holds
    _observer: Callable[[Array], Array] | None  # all spikes pass through it

    def __init__(
        self,
        threshold: Constant = 1.0,
        decay: Constant = 0.8,
        *,
        features: Features = None,
        rectify: bool = True,
        reset: str = "zero",
        surrogate: str = "rectangular",
        width: float = 1.0,
        backward_leak: float = 0.0,
    ) -> None:
        self.threshold = constant("threshold", threshold, above=0)
        self.decay = constant("decay", decay, least=0, most=1)
        self._rule = Rule(
            rectify=rectify,
            reset=reset,
            surrogate=surrogate,
            width=width,
            backward_leak=backward_leak,
        )
        if backward_leak and not rectify:
            raise InputError("backward_leak has no effect without the rectifier")
        self._features = features_of(features, self._given().values())
        self._mismatch, self._observer = nnx.data(None), None

    def __call__(
        self, current: Float[ArrayLike, "batch time ..."]
    ) -> Float[Array, "batch time ..."]:
        """The spikes, as 0 and 1. The membrane starts at rest."""
        if (dynamics := self._dynamics) is None or not jnp.size(jnp.asarray(current)):
            return self.run(current)[0]
        current, given = self._checked(current, ("batch", "time"))
        scaled = (current / self._constants(current.dtype, current.shape[2:]).threshold).swapaxes(
            0, 1
        )
        spikes = spikes_of(scaled.reshape(len(scaled), -1), dynamics)
        return self._seen(spikes.reshape(scaled.shape).swapaxes(0, 1)).astype(given)

    @property
    def _dynamics(self) -> Dynamics | None:
        """What the kernels take, if they can run these neurons."""
        rule, decay = self._rule, self.decay
        plain = len(self._given()) == 2 and rule.reset == "zero"
        alike = self._mismatch is None or self._mismatch.get_value().decay is None
        if not (plain and alike and isinstance(decay, float)):
            return None
        names = "surrogate", "width", "backward_leak", "rectify"
        return Dynamics(decay=decay, **{name: getattr(rule, name) for name in names})

    def _given(self) -> dict[str, Constant]:
        return {"threshold": self.threshold, "decay": self.decay}

    def _constants(self, dtype: Any, features: tuple[int, ...]) -> Constants:
        """As they are on the present die, for inputs with these axes after batch and time."""
        given = self._given().items()
        constants = Constants(**{n: bounded(n, x, dtype, *_RANGES[n]) for n, x in given})
        if self._mismatch is None:
            return constants
        return self._mismatch.get_value().applied(constants, features[-1] if features else 1)

    def _promoted(self, current: Array) -> Any:
        return jnp.result_type(current, jnp.asarray(self.threshold), float)

    def _rest(self, zeros: Array) -> NeuronState:
        given = self._given()
        more = (zeros if name in given else None for name in ("synapse_decay", "adaptation"))
        return NeuronState(zeros, zeros, *more)

    def _step(self, current: Array, state: NeuronState) -> tuple[Array, NeuronState]:
        constants = self._constants(current.dtype, current.shape[1:])
        state = advance(self._rule, constants, state, current)
        return self._seen(state.spikes), state

    def _run(
        self, current: Array, state: NeuronState, feedback: Feedback | None = None
    ) -> tuple[Array, NeuronState]:
        constants = self._constants(current.dtype, current.shape[2:])
        spikes, state = unroll(self._rule, constants, feedback, state, current)
        return self._seen(spikes), state

    def _seen(self, spikes: Array) -> Array:
        return spikes if self._observer is None else self._observer(spikes)


class CubaLIF(LIF):
    """Current-based neurons: the input passes through a leaky synapse, and then to a `LIF`.

        i[t] = synapse_decay i[t-1] + current[t]

    `options` are the keyword arguments of `LIF`.

    >>> CubaLIF(decay=1.0, synapse_decay=0.5)(jnp.array([[[0.6], [0.0], [0.0]]]))[0, :, 0]
    Array([0., 0., 1.], dtype=float32)
    """

    def __init__(
        self,
        threshold: Constant = 1.0,
        decay: Constant = 0.8,
        synapse_decay: Constant = 0.5,
        **options: Any,
    ) -> None:
        self.synapse_decay = constant("synapse_decay", synapse_decay, least=0, most=1)
        super().__init__(threshold, decay, **options)

    def _given(self) -> dict[str, Constant]:
        return super()._given() | {"synapse_decay": self.synapse_decay}


class AdaptiveLIF(LIF):
    """A `LIF` whose threshold rises with each spike, and then sinks back (Bellec et al. 2020).

        a[t] = adaptation_decay a[t-1] + spike[t-1]
        spike[t] = u[t] >= threshold (1 + adaptation a[t])

    A reset by subtraction takes the raised threshold. `options` are as in `CubaLIF`.

    >>> AdaptiveLIF(decay=1.0, adaptation=1.5)(jnp.ones((1, 5, 1)))[0, :, 0]
    Array([1., 0., 0., 1., 0.], dtype=float32)
    """

    def __init__(
        self,
        threshold: Constant = 1.0,
        decay: Constant = 0.8,
        adaptation: Constant = 0.2,
        adaptation_decay: Constant = 0.95,
        **options: Any,
    ) -> None:
        self.adaptation = constant("adaptation", adaptation, least=0)
        self.adaptation_decay = constant("adaptation_decay", adaptation_decay, least=0, most=1)
        super().__init__(threshold, decay, **options)

    def _given(self) -> dict[str, Constant]:
        own = {"adaptation": self.adaptation, "adaptation_decay": self.adaptation_decay}
        return super()._given() | own
