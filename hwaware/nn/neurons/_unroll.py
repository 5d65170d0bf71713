"""Neurons over many time steps, with or without feedback, and the way back through them.

The walk back does in its loop only what must be done step by step. The gradient of the feedback's
weights is one product over all steps afterwards, and not a small one in each.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware.nn.neurons._equations import Constants, NeuronState, Rule, advance


class Feedback(Protocol):
    """A pytree that gives the currents of one step from the spikes of the step before."""

    def __call__(self, spikes: Array, step: Array) -> Array: ...

    def over_time(self, spikes: Array) -> Array:
        """The same for `(batch, time, ...)` spikes."""


def _forward(
    rule: Rule, constants: Constants, feedback: Feedback | None, start: NeuronState, currents: Array
) -> tuple[tuple[Array, NeuronState], Any]:
    def step(state: NeuronState, numbered: tuple[Array, Array]) -> tuple[NeuronState, Any]:
        current, number = numbered
        if feedback is not None:
            current += feedback(state.spikes, number).astype(current.dtype)
        return advance(rule, constants, state, current), (state, current)

    currents = currents.swapaxes(0, 1)
    numbered = currents, jnp.arange(len(currents), dtype=jnp.uint32)
    last, (before, totals) = jax.lax.scan(step, start, numbered)
    spikes = jnp.concatenate([before.spikes[1:], last.spikes[None]]).swapaxes(0, 1)
    return (spikes, last), (constants, feedback, before, currents if feedback is None else totals)


def _backward(rule: Rule, saved: Any, cotangents: tuple[Array, NeuronState]) -> tuple:
    (constants, feedback, before, totals), (d_spikes, d_last) = saved, cotangents
    # Each neuron of each example adds up its own share, so that the loop holds no reduction.
    spread, gather = jax.vjp(lambda c: _each_its_own(c, totals[0]), constants)

    def step(carry: Any, known: Any) -> tuple[Any, Array]:
        (d_state, d_constants), (state, total, d_fired, number) = carry, known
        back = jax.vjp(functools.partial(advance, rule), spread, state, total)[1]
        d_own, d_state, d_total = back(d_state._replace(spikes=d_state.spikes + d_fired))
        if feedback is not None:
            fed, back = jax.vjp(lambda spikes: feedback(spikes, number), state.spikes)
            d_state = d_state._replace(spikes=d_state.spikes + back(d_total.astype(fed.dtype))[0])
        return (d_state, jax.tree.map(jnp.add, d_constants, d_own)), d_total

    known = before, totals, d_spikes.swapaxes(0, 1), jnp.arange(len(totals), dtype=jnp.uint32)
    start = d_last, jax.tree.map(jnp.zeros_like, spread)
    (d_start, d_constants), d_totals = jax.lax.scan(step, start, known, reverse=True)
    # With the batch first, the products need no exchange between devices that share it.
    d_feedback, d_totals, sent = None, d_totals.swapaxes(0, 1), before.spikes.swapaxes(0, 1)
    if feedback is not None:
        fed, back = jax.vjp(lambda feedback: feedback.over_time(sent), feedback)
        (d_feedback,) = back(d_totals.astype(fed.dtype))
    return gather(d_constants)[0], d_feedback, d_start, d_totals


def _each_its_own(constants: Constants, like: Array) -> Constants:
    return jax.tree.map(lambda value: jnp.broadcast_to(value, like.shape), constants)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _unroll(
    rule: Rule,
    constants: Constants,
    feedback: Feedback | None,
    start: NeuronState,
    currents: Float[Array, "batch time ..."],
) -> tuple[Float[Array, "batch time ..."], NeuronState]:
    """The spikes, and the state after the last step."""
    return _forward(rule, constants, feedback, start, currents)[0]


_unroll.defvjp(_forward, _backward)
unroll = jax.jit(_unroll, static_argnums=0)
