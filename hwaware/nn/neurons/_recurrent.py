"""Neurons whose spikes come back to them through a layer, one step later."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.nn._layers import CrossbarConv, CrossbarLinear, promise_spikes
from hwaware.nn._port import Port
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.neurons._equations import NeuronState
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._stateful import Stateful, features_of


class Recurrent(Stateful):
    """Neurons that take `current[t] + feedback(spikes[t-1])`.

    A crossbar is programmed once for all steps of a call. It is known to carry spikes, so it needs
    no DAC. The calls and the state are those of the neurons.

    Args:
        neurons: A `LIF`, of any kind.
        feedback: A linear or convolutional layer that keeps the shape, digital or on a crossbar.

    >>> layer = Recurrent(LIF(), nnx.Linear(8, 8, use_bias=False, rngs=nnx.Rngs(0)))
    >>> layer(jnp.ones((2, 5, 8))).shape
    (2, 5, 8)
    """

    def __init__(self, neurons: LIF, feedback: nnx.Linear | nnx.Conv) -> None:
        if not isinstance(neurons, LIF):
            raise InputError(f"neurons must be a LIF, not a {type(neurons).__name__}")
        if not isinstance(feedback, nnx.Linear | nnx.Conv):
            kind = type(feedback).__name__
            raise InputError(f"feedback must be a linear or convolutional layer, not a {kind}")
        if feedback.in_features != feedback.out_features:
            sizes = f"{feedback.in_features} inputs and {feedback.out_features} outputs"
            raise InputError(f"feedback needs as many outputs as inputs, and has {sizes}")
        self.neurons, self.feedback = neurons, feedback
        space = (1,) * len(getattr(feedback, "kernel_size", ()))
        self._features = features_of((*space, feedback.in_features), [np.ones(neurons._features)])
        promise_spikes(self)

    def _fed_spikes(self) -> list[nnx.Module]:
        return [self.feedback]

    def _promoted(self, current: Array) -> Any:
        return self.neurons._promoted(current)

    def _rest(self, zeros: Array) -> NeuronState:
        return self.neurons._rest(zeros)

    def _step(self, current: Array, state: NeuronState) -> tuple[Array, NeuronState]:
        with one_die(self):
            fed = _kept_shape(self.feedback(state.spikes), state.spikes)
            return self.neurons._step(current + fed.astype(current.dtype), state)

    def _run(self, current: Array, state: NeuronState) -> tuple[Array, NeuronState]:
        with one_die(self):
            layer, port = self.feedback, None
            if isinstance(layer, CrossbarLinear | CrossbarConv):
                port = layer._open().for_many_reads(layer._banks, layer._tables)
            return self.neurons._run(current, state, _Loop(layer, port))


class _Loop(NamedTuple):
    """The `Feedback` of a layer, with its programmed cells if it has any."""

    layer: Any
    port: Port | None

    def __call__(self, spikes: Array, step: Array) -> Array:
        if self.port is None:
            return _kept_shape(self.layer(spikes), spikes)
        return _kept_shape(self.layer._through(self.port.at_step(step), spikes), spikes)

    def over_time(self, spikes: Array) -> Array:
        steps = jnp.arange(spikes.shape[1], dtype=jnp.uint32)
        if self.port is not None and self.port.key is not None:
            return jax.vmap(self.__call__, (1, 0), 1)(spikes, steps)
        return self(spikes.reshape(-1, *spikes.shape[2:]), steps[0]).reshape(spikes.shape)


def _kept_shape(fed: Array, spikes: Array) -> Array:
    if fed.shape != spikes.shape:
        raise InputError(f"feedback must keep the shape, and makes {fed.shape} of {spikes.shape}")
    return fed
