"""Spikes from currents that are floats, for neurons whose constants are all the same."""

import functools

import jax
from jaxtyping import Array, Float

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


_spikes.defvjp(_spikes_forward, lambda *arguments: backward(*arguments)[:1])
spikes_of = jax.jit(_spikes, static_argnums=1)
