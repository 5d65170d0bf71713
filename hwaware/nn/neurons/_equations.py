"""One time step of any of the spiking neurons, as a pure function."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware._parameters import Parameters, Scalar, choice, flag, number
from hwaware.nn._surrogates import SURROGATES
from hwaware.nn.kernels._membrane import REACHED


class NeuronState(NamedTuple):
    """What spiking neurons remember. Each array is `(batch, ...)`, with no time axis.

    Attributes:
        membrane: In thresholds, and before the reset that a spike brings.
        spikes: Those of the last step.
        synapse: The synaptic current of a `CubaLIF`, in thresholds.
        adaptation: The trace of an `AdaptiveLIF`'s earlier spikes.
    """

    membrane: Float[Array, "batch ..."]
    spikes: Float[Array, "batch ..."]
    synapse: Float[Array, "batch ..."] | None = None
    adaptation: Float[Array, "batch ..."] | None = None


class Constants(NamedTuple):
    """What may differ from neuron to neuron. Those that a kind of neuron lacks are None."""

    threshold: Scalar
    decay: Scalar
    synapse_decay: Scalar | None = None
    adaptation: Scalar | None = None
    adaptation_decay: Scalar | None = None


class Rule(Parameters):
    """What all neurons of a layer share. See `LIF`."""

    rectify: bool = flag(True)
    reset: str = choice("zero", "subtract")
    surrogate: str = choice(*SURROGATES)
    width: float = number(1.0, above=0)
    backward_leak: float = number(0.0, least=0, most=1)


def advance(rule: Rule, constants: Constants, state: NeuronState, current: Array) -> NeuronState:
    """The state one step later. No gradient flows through the reset."""
    charge, synapse, adaptation = current / constants.threshold, None, None
    if state.synapse is not None:
        assert constants.synapse_decay is not None
        charge = synapse = constants.synapse_decay * state.synapse + charge
    if rule.rectify:
        charge = _rectified(charge, rule.backward_leak)
    before = level = jnp.ones((), charge.dtype)
    if state.adaptation is not None:
        assert constants.adaptation is not None
        assert constants.adaptation_decay is not None
        adaptation = constants.adaptation_decay * state.adaptation + state.spikes
        before, level = (1 + constants.adaptation * a for a in (state.adaptation, adaptation))
    fired = state.spikes > 0
    if rule.reset == "zero":
        membrane = jnp.where(fired, charge, constants.decay * state.membrane + charge)
    else:
        membrane = constants.decay * (state.membrane - jnp.where(fired, before, 0)) + charge
    return NeuronState(membrane, _spike(membrane, level, rule), synapse, adaptation)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _rectified(current: Array, leak: float) -> Array:
    return jnp.where(current > 0, current, 0)


@_rectified.defjvp
def _rectified_jvp(leak: float, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (current,), (change,) = primals, tangents
    return _rectified(current, leak), jnp.where(current < 0, leak * change, change)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _spike(membrane: Array, level: Scalar, rule: Rule) -> Array:
    return (membrane >= REACHED * level).astype(membrane.dtype)


@_spike.defjvp
def _spike_jvp(rule: Rule, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (membrane, level), steepness = primals, 1 / rule.width
    slope = SURROGATES[rule.surrogate]((membrane - level) * steepness).astype(membrane.dtype)
    return _spike(membrane, level, rule), slope * steepness * (tangents[0] - tangents[1])
