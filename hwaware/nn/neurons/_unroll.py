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
        """The same for a stack of all steps."""


def _forward(
    rule: Rule, constants: Constants, feedback: Feedback | None, start: NeuronState, currents: Array
) -> tuple[tuple[Array, NeuronState], Any]:
    def step(state: NeuronState, numbered: tuple[Array, Array]) -> tuple[NeuronState, Any]:
        current, number = numbered
        if feedback is not None:
            current += feedback(state.spikes, number).astype(current.dtype)
        after = advance(rule, constants, state, current)
        return after, (after.spikes, state, current)

    numbered = currents, jnp.arange(len(currents), dtype=jnp.uint32)
    last, (spikes, before, totals) = jax.lax.scan(step, start, numbered)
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

    known = before, totals, d_spikes, jnp.arange(len(totals), dtype=jnp.uint32)
    start = d_last, jax.tree.map(jnp.zeros_like, spread)
    (d_start, d_constants), d_totals = jax.lax.scan(step, start, known, reverse=True)
    d_feedback = None
    if feedback is not None:
        fed, back = jax.vjp(lambda feedback: feedback.over_time(before.spikes), feedback)
        (d_feedback,) = back(d_totals.astype(fed.dtype))
    return gather(d_constants)[0], d_feedback, d_start, d_totals


def _each_its_own(constants: Constants, like: Array) -> Constants:
    return jax.tree.map(lambda value: jnp.broadcast_to(value, like.shape), constants)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _unroll(rule: Rule, *arguments: Any) -> tuple[Array, NeuronState]:
    return _forward(rule, *arguments)[0]


_unroll.defvjp(_forward, _backward)


@functools.partial(jax.jit, static_argnums=0)
def unroll(
    rule: Rule,
    constants: Constants,
    feedback: Feedback | None,
    start: NeuronState,
    currents: Float[Array, "batch time ..."],
) -> tuple[Float[Array, "batch time ..."], NeuronState]:
    """The spikes, and the state after the last step."""
    spikes, last = _unroll(rule, constants, feedback, start, currents.swapaxes(0, 1))
    return spikes.swapaxes(0, 1), last
