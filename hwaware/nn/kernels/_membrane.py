"""The membrane of a leaky integrate-and-fire neuron over time (MSPAN, Eqs. 3-10), and back.

Currents are in units of the threshold.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from hwaware._parameters import Parameters, choice, number
from hwaware.nn._surrogates import SURROGATES
from hwaware.nn.kernels._bits import at_step, settled, step_bits, step_numbers

# Quantized weights put some membranes exactly on the threshold, where rounding would otherwise
# decide. The margin is above the rounding of a wide layer's sum, and below the steps of such sums.
REACHED = 1 - 2e-6


class Dynamics(Parameters):
    """The constants of a neuron, but for its threshold. See `LIF`."""

    decay: float = number(0.8, least=0, most=1)
    surrogate: str = choice(*SURROGATES)
    width: float = number(1.0, above=0)
    backward_leak: float = number(0.0, least=0, most=1)

    @property
    def traced_in_bits(self) -> bool:
        """Whether the surrogate is only ever 0 or 1."""
        return self.surrogate == "rectangular"

    def slope(self, u: Array) -> Array:
        """The surrogate at a membrane value, times the width."""
        return SURROGATES[self.surrogate]((u - 1) * (1 / self.width))

    def charged(self, u: Array, reset: Array, current: Array) -> Array:
        """The membrane before its reset, from that of the step before."""
        charge = jnp.where(current > 0, current, 0)
        return jnp.where(reset, charge, self.decay * u + charge)


class Currents(NamedTuple):
    """The currents of a step are `entries[word, step]`, or `look_up` of that."""

    entries: Array
    look_up: Callable[[Array], Array] | None = None

    def of(self, entry: Array) -> Array:
        """The currents that one step's entry stands for."""
        return entry if self.look_up is None else self.look_up(entry)

    def again(self) -> "Currents":
        """For another pass. XLA would store the look-ups that two share, which is slower."""
        return self if self.look_up is None else self._replace(entries=settled(self.entries))


class Bits(NamedTuple):
    """At which steps a neuron fired, had a negative current, and was inside the surrogate."""

    spiked: Array
    inhibited: Array
    live: Array


# What the backward pass needs: bits, or each step's membrane with the sign of its current.
Trace: TypeAlias = Bits | Float[Array, "time neurons"]


def fire(currents: Currents, dynamics: Dynamics, steps: int) -> UInt32[Array, "words neurons"]:
    """The spikes, as bits."""
    return _flags(lambda u, _: u >= REACHED, currents, dynamics, steps)


def trace(currents: Currents, spikes: Array, dynamics: Dynamics, steps: int) -> Trace:
    """Go over the steps again. The `spikes` decide the resets, so that rounding cannot."""
    second = currents.again()
    if dynamics.traced_in_bits:
        live = _flags(lambda u, _: dynamics.slope(u), second, dynamics, steps, spikes)
        inhibited = _flags(lambda _, current: current < 0, second.again(), dynamics, steps, spikes)
        return Bits(spikes, inhibited, live)

    def step(state: tuple[Array, Array], now: Array) -> tuple[tuple, None]:
        before, buffer = state  # in place, which keeps it in cache
        reset = at_step(spikes, jnp.maximum(now, 1) - 1, steps)
        u = dynamics.charged(jnp.abs(before), reset, buffer[now])
        signed = jnp.where(buffer[now] < 0, -u, u)
        return (signed, jax.lax.dynamic_update_index_in_dim(buffer, signed, now, 0)), None

    entries = second.entries.reshape(-1, *second.entries.shape[2:])[:steps]
    buffer = settled(jax.vmap(second.of)(entries)).reshape(steps, -1)
    return jax.lax.scan(step, (jnp.zeros_like(buffer[0]), buffer), step_numbers(steps))[0][1]


def _flags(
    holds: Callable[[Array, Array], Array],
    currents: Currents,
    dynamics: Dynamics,
    steps: int,
    spikes: Array | None = None,
) -> UInt32[Array, "words neurons"]:
    """`holds(membrane, current)` at each step. Unrolled, so the membrane stays in registers."""
    like = jax.eval_shape(lambda entries: currents.of(entries[0, 0]), currents.entries)

    def word(rest: Array, inputs: tuple) -> tuple[Array, Array]:
        entries, bits, spikes = inputs

        def step(state: tuple[Array, ...], now: tuple[Array, Array]) -> tuple[tuple, None]:
            (u, reset, flags), current, bit = state, currents.of(now[0]), now[1]
            u = dynamics.charged(u, reset, current)
            reset = u >= REACHED if spikes is None else spikes & bit != 0
            return (u, reset, jnp.where(holds(u, current), flags | bit, flags)), None

        start = rest, jnp.zeros(like.shape, bool), jnp.zeros(like.shape, jnp.uint32)
        u, reset, flags = jax.lax.scan(step, start, (entries, bits), unroll=True)[0]
        rest = jnp.where(reset, 0, u)
        if len(currents.entries) > 1 and currents.look_up and rest.dtype == jnp.float32:
            return _in_one_pass(rest, flags)
        return rest, flags

    known = None if spikes is None else spikes.reshape(len(spikes), *like.shape)
    inputs = currents.entries, step_bits(steps), known
    flags = jax.lax.scan(word, jnp.zeros(like.shape, like.dtype), inputs)[1]
    return settled(flags).reshape(len(flags), -1)


def _in_one_pass(u: Array, flags: Array) -> tuple[Array, Array]:
    """The same two arrays. A CPU kernel has one result, so they leave it as one complex number."""
    both = settled(jax.lax.complex(u, jax.lax.bitcast_convert_type(flags, jnp.float32)))
    return both.real, jax.lax.bitcast_convert_type(both.imag, jnp.uint32)


def step_back(
    later: Array, gradient: Array, saved: Trace, now: Array, dynamics: Dynamics, steps: int
) -> tuple[Array, Array]:
    """The gradients of the membrane and the current at step `now`. None flows through the reset.

    `later` is that of the next step's membrane, and `gradient` that of this step's spikes.
    """

    def shaped(array: Array) -> Array:
        return array.reshape(len(array), *gradient.shape)

    if isinstance(saved, Bits):
        spiked, live = (at_step(shaped(bits), now, steps) for bits in (saved.spiked, saved.live))
        own, inhibited = jnp.where(live, gradient, 0), at_step(saved.inhibited, now, steps)
    else:
        u, inhibited = jnp.abs(shaped(saved)[now]), jnp.signbit(saved[now])
        own, spiked = gradient * dynamics.slope(u), u >= REACHED
    total = settled(own * (1 / dynamics.width) + jnp.where(spiked, 0, dynamics.decay * later))
    flat = total.ravel()  # which vectorizes, however few the channels
    flat = settled(jnp.where(inhibited, dynamics.backward_leak * flat, flat))
    return total, flat.reshape(total.shape)


def backward(dynamics: Dynamics, saved: Trace, gradient: Float[Array, "time neurons"]) -> Array:
    """The gradient of the currents, from that of the spikes."""

    def step(later: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        return step_back(later, inputs[0], saved, inputs[1], dynamics, len(gradient))

    inputs = gradient, step_numbers(len(gradient))
    return jax.lax.scan(step, jnp.zeros_like(gradient[0]), inputs, reverse=True)[1]
