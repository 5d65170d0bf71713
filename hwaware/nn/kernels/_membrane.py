"""The membrane of a leaky integrate-and-fire neuron over time (MSPAN, Eqs. 3-10), and back.

Currents and the membrane `u` are in units of the threshold. `d_x` is the gradient of `x`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Shaped, UInt32

from hwaware._fusion import materialize, materialize_together
from hwaware.nn._surrogates import SURROGATES
from hwaware.nn.kernels._bits import at_step, step_masks, unsigned_range

# Quantized weights put some membranes exactly on the threshold, where rounding would otherwise
# decide. The margin is above the rounding of a wide layer's sum, and below the steps of such sums.
REACHED = 1 - 2e-6


class Dynamics(NamedTuple):
    """The constants of a neuron, but for its threshold. See `LIF`."""

    decay: float | Float[Array, " outputs"]
    surrogate: str
    width: float
    backward_leak: float
    rectify: bool = True

    @property
    def traced_in_bits(self) -> bool:
        """Whether the surrogate is only ever 0 or 1."""
        return self.surrogate == "rectangular"

    def along(self, neurons: int) -> "Dynamics":
        """For a last axis of this many neurons."""
        return self._replace(decay=repeated(self.decay, neurons))

    def surrogate_at(self, u: Array) -> Array:
        """The surrogate at a membrane value, times the width."""
        return SURROGATES[self.surrogate]((u - 1) * (1 / self.width))

    def membrane_in(self, traced: Array) -> Array:
        """Behind a rectifier it is never negative, so a trace has there the sign of its current."""
        return jnp.abs(traced) if self.rectify else traced

    def integrate(self, u: Array, reset: Array, current: Array) -> Array:
        """The membrane before its reset, from that of the step before."""
        charge = jnp.where(current > 0, current, 0) if self.rectify else current
        return jnp.where(reset, charge, self.decay * u + charge)


class Currents(NamedTuple):
    """The currents of a step are `entries[word, step]`, or `look_up` of that."""

    entries: Shaped[Array, "words word_steps ..."]
    look_up: Callable[[Array], Array] | None = None

    def resolve(self, entry: Array) -> Array:
        """The currents that one step's entry stands for."""
        return entry if self.look_up is None else self.look_up(entry)

    def unshared(self) -> "Currents":
        """For another pass. XLA would store the look-ups that two share, which is slower."""
        return self if self.look_up is None else self._replace(entries=materialize(self.entries))


class BitTrace(NamedTuple):
    """At which steps a neuron fired, had a negative current, and was inside the surrogate."""

    fired: UInt32[Array, "words neurons"]
    inhibited: UInt32[Array, "words neurons"]
    near_threshold: UInt32[Array, "words neurons"]


# What the backward pass needs: bits, or each step's membrane with the sign of its current.
Trace: TypeAlias = BitTrace | Float[Array, "time neurons"]


def repeated(values: Any, neurons: int) -> Any:
    """A value for each output, as often as a last axis of this many neurons holds the outputs."""
    if jnp.size(values) in (1, neurons):
        return values
    return materialize(jnp.tile(values, neurons // len(values)))


def fire(currents: Currents, dynamics: Dynamics, steps: int) -> UInt32[Array, "words neurons"]:
    """The spikes, as bits."""
    return _steps_where(lambda u, _: u >= REACHED, currents, dynamics, steps)


def trace(
    currents: Currents, spikes: UInt32[Array, "words neurons"], dynamics: Dynamics, steps: int
) -> Trace:
    """Go over the steps again. The `spikes` decide the resets, so that rounding cannot."""
    make = _bit_trace if dynamics.traced_in_bits else _membrane_trace
    return make(currents.unshared(), spikes, dynamics, steps)


def membranes(
    currents: Currents, spikes: UInt32[Array, "words neurons"], dynamics: Dynamics, steps: int
) -> Float[Array, "time neurons"]:
    """The trace in floats, whatever the surrogate. The gradient of a decay needs it."""
    return _membrane_trace(currents.unshared(), spikes, dynamics, steps)


def _bit_trace(currents: Currents, fired: Array, dynamics: Dynamics, steps: int) -> BitTrace:
    steps_where = functools.partial(_steps_where, dynamics=dynamics, steps=steps, resets=fired)
    near_threshold = steps_where(lambda u, _: dynamics.surrogate_at(u), currents)
    inhibited = steps_where(lambda _, current: current < 0, currents.unshared())
    return BitTrace(fired, inhibited, near_threshold)


def _membrane_trace(
    currents: Currents, fired: Array, dynamics: Dynamics, steps: int
) -> Float[Array, "time neurons"]:
    def advance(carry: tuple[Array, Array], step: Array) -> tuple[tuple, None]:
        previous, buffer = carry  # membranes overwrite the currents, which keeps them in cache
        reset = at_step(fired, jnp.maximum(step, 1) - 1, steps)
        u = dynamics.integrate(dynamics.membrane_in(previous), reset, buffer[step])
        signed = jnp.where(buffer[step] < 0, -u, u) if dynamics.rectify else u
        return (signed, jax.lax.dynamic_update_index_in_dim(buffer, signed, step, 0)), None

    entries = currents.entries.reshape(-1, *currents.entries.shape[2:])[:steps]
    buffer = materialize(jax.vmap(currents.resolve)(entries)).reshape(steps, -1)
    dynamics = dynamics.along(buffer.shape[1])
    return jax.lax.scan(advance, (jnp.zeros_like(buffer[0]), buffer), unsigned_range(steps))[0][1]


def _steps_where(
    condition: Callable[[Array, Array], Array],
    currents: Currents,
    dynamics: Dynamics,
    steps: int,
    resets: UInt32[Array, "words neurons"] | None = None,
) -> UInt32[Array, "words neurons"]:
    """`condition(u, current)` at each step. Unrolled, so the membrane stays in registers.

    Without `resets`, a neuron resets when it reaches the threshold.
    """
    neurons = jax.eval_shape(lambda entries: currents.resolve(entries[0, 0]), currents.entries)
    dynamics = dynamics.along(neurons.shape[-1])

    def run_word(u: Array, word: tuple) -> tuple[Array, Array]:
        entries, masks, word_resets = word

        def advance(carry: tuple[Array, ...], step: tuple[Array, Array]) -> tuple[tuple, None]:
            (u, reset, flags), (entry, mask) = carry, step
            current = currents.resolve(entry)
            u = dynamics.integrate(u, reset, current)
            reset = u >= REACHED if word_resets is None else word_resets & mask != 0
            return (u, reset, jnp.where(condition(u, current), flags | mask, flags)), None

        start = u, jnp.zeros(neurons.shape, bool), jnp.zeros(neurons.shape, jnp.uint32)
        u, reset, flags = jax.lax.scan(advance, start, (entries, masks), unroll=True)[0]
        u = jnp.where(reset, 0, u)
        if len(currents.entries) > 1 and currents.look_up and u.dtype == jnp.float32:
            return materialize_together(u, flags)
        return u, flags

    resets = None if resets is None else resets.reshape(len(resets), *neurons.shape)
    words = currents.entries, step_masks(steps), resets
    flags = jax.lax.scan(run_word, jnp.zeros(neurons.shape, neurons.dtype), words)[1]
    return materialize(flags).reshape(len(flags), -1)


def step_back(
    d_next_u: Float[Array, "*neurons"],
    d_spikes: Float[Array, "*neurons"],
    saved: Trace,
    step: Array,
    dynamics: Dynamics,
    steps: int,
) -> tuple[Float[Array, "*neurons"], Float[Array, "*neurons"]]:
    """The gradients of the membrane and the current at `step`. None flows through the reset."""

    def unflatten(array: Array) -> Array:
        return array.reshape(len(array), *d_spikes.shape)

    if isinstance(saved, BitTrace):
        fired = at_step(unflatten(saved.fired), step, steps)
        near_threshold = at_step(unflatten(saved.near_threshold), step, steps)
        via_spike = jnp.where(near_threshold, d_spikes, 0)
        inhibited = at_step(saved.inhibited, step, steps)
    else:
        u, inhibited = dynamics.membrane_in(unflatten(saved)[step]), jnp.signbit(saved[step])
        via_spike, fired = d_spikes * dynamics.surrogate_at(u), u >= REACHED
    d_u = via_spike * (1 / dynamics.width) + jnp.where(fired, 0, dynamics.decay * d_next_u)
    d_u = materialize(d_u)
    if not dynamics.rectify:
        return d_u, d_u
    flat = d_u.ravel()  # which vectorizes, however few the channels
    d_current = materialize(jnp.where(inhibited, dynamics.backward_leak * flat, flat))
    return d_u, d_current.reshape(d_u.shape)


def decay_gradient(
    d_next_u: Float[Array, "*neurons"],
    saved: Float[Array, "time neurons"],
    step: Array,
    dynamics: Dynamics,
) -> Float[Array, "*neurons"]:
    """Each neuron's share, from what is left of its membrane between `step` and the next."""
    u = dynamics.membrane_in(saved[step]).reshape(d_next_u.shape)
    return jnp.where(u >= REACHED, 0, u * d_next_u)


def backward(
    dynamics: Dynamics,
    saved: Trace,
    gradient: Float[Array, "time *neurons"],
    floats: Float[Array, "time neurons"] | None = None,
) -> tuple[Float[Array, "time *neurons"], Float[Array, "*neurons"] | None]:
    """From the `gradient` of the spikes: that of the currents, and with `floats` of the decays."""
    steps, zeros = len(gradient), jnp.zeros_like(gradient[0])

    def walk_step(carry: tuple[Array, Any], numbered: tuple[Array, Array]) -> tuple[Any, Array]:
        (d_next_u, d_decay), (d_spikes, step) = carry, numbered
        if floats is not None:
            d_decay += decay_gradient(d_next_u, floats, step, dynamics)
        d_u, d_current = step_back(d_next_u, d_spikes, saved, step, dynamics, steps)
        return (d_u, d_decay), d_current

    start, numbered = (zeros, None if floats is None else zeros), unsigned_range(steps)
    (_, d_decay), d_currents = jax.lax.scan(walk_step, start, (gradient, numbered), reverse=True)
    return d_currents, d_decay
