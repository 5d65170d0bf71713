"""The deep integrative spiking network of Jiang et al. 2021 (MSPAN)."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import check_count, check_number
from hwaware._random import uniform
from hwaware.crossbar import Programmed
from hwaware.crossbar._internal import Hardware
from hwaware.nn._encoders import poisson_encode, sigma_delta_encode, spike_rate
from hwaware.nn._layers import CrossbarConv, CrossbarLinear
from hwaware.nn._network import WEIGHT_RANGE, Network
from hwaware.nn.kernels._backward import spike_counts
from hwaware.nn.kernels._bits import in_words, pack
from hwaware.nn.kernels._forward import Plan
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.neurons._lif import LIF

InputRange = tuple[tuple[float, ...], tuple[float, ...]]
_DRIVE = 1.1  # thresholds of current a step, at the start, if every input spikes


class DiSNN(nnx.Module):
    """A spike encoder, spiking convolutions and spiking fully connected layers, on crossbars.

    Only spikes pass between layers, and there are no biases: every weight is in cells.

    Args:
        network: Its shape and constants. The default is the paper's.
        hardware: The design. The default is the preset "mspan".
        length: The samples of one input.
        classes: The number of classes.
        channels: The values of one sample.
        input_range: The lowest and the highest input, as two numbers or as two for each channel.
            Inputs are scaled from it, and clipped. Without it they must be in [0, 1].
        fast: As in `CrossbarLinear`.
        rngs: Gives the weights and the chip.

    >>> network = Network(channels=(4,), kernels=(3,), pools=(2,), hidden=(), thresholds=(8, 16))
    >>> DiSNN(network, length=20, rngs=nnx.Rngs(0))(jnp.full((3, 20), 0.5)).shape
    (3, 4)
    """

    _meets_one_die = True

    def __init__(
        self,
        network: Network | None = None,
        *,
        hardware: Hardware | None = None,
        length: int = 251,
        classes: int = 4,
        channels: int = 1,
        input_range: tuple[ArrayLike, ArrayLike] | None = None,
        fast: bool = False,
        rngs: nnx.Rngs,
    ) -> None:
        self.network = network = Network() if network is None else network
        sizes = {"length": length, "classes": classes, "channels": channels}
        stages = network._stages(*itertools.starmap(check_count, sizes.items()))
        self._input_range = None if input_range is None else _range(input_range, channels)
        self._plan = Plan(stages, len(network.channels), network.time_steps, network._dynamics)
        options: dict[str, Any] = {
            "hardware": Hardware.preset("mspan") if hardware is None else hardware,
            "beta": network.beta,
            "weight_range": WEIGHT_RANGE,
            "spikes": True,
            "fast": fast,
            "use_bias": False,
            "kernel_init": _INITIALIZERS[network.nonnegative],
            "rngs": rngs,
        }
        self.layers: list[CrossbarLinear | CrossbarConv] = nnx.List(  # type: ignore[assignment]
            CrossbarConv(s.channels, s.outputs, s.kernel, s.stride, padding="VALID", **options)
            if index < len(network.channels)
            else CrossbarLinear(s.channels, s.outputs, **options)
            for index, s in enumerate(stages)
        )
        for layer, stage, threshold in zip(self.layers, stages, network.thresholds, strict=True):
            # Alone, the spread of the weights would let the spikes die out within a few layers.
            layer.kernel[...] += min(_DRIVE * threshold / stage.rows, 3)

    def __call__(
        self,
        x: Float[ArrayLike, "batch length *channels"],
        side: Float[ArrayLike, "batch side_inputs"] | None = None,
        *,
        rngs: nnx.Rngs | None = None,
    ) -> Float[Array, "batch classes"]:
        """The mean firing rate of each class's output neurons. The highest names the class.

        The Poisson encoder and read noise draw from `rngs`. Without it they draw afresh in
        training, and in evaluation they repeat the draws of the model's chip.

        Surrogate gradients reach the weights, the inputs, and the flaws of the cells and wires.
        Read noise and the ADC act on the way forward only, so `read_noise` gets no gradient.
        """
        x, side = self._checked(x, side)
        first = self.layers[0]._crossbar
        fixed = rngs is None and first.deterministic
        keys = jax.random.split(first.chip.key if fixed else first.draw(rngs), len(x))
        if first.observer is not None:
            return self._layer_by_layer(x, side, keys)
        return respond(self.network, self._plan, self._synapses(rngs), x, side, keys)[0]

    def _synapses(self, rngs: nnx.Rngs | None = None) -> tuple[Synapses, ...]:
        """Program every layer once, for any number of beats."""
        arrays = [layer._crossbar.program(layer._groups(), rngs) for layer in self.layers]
        return connect(self.network, arrays, self.layers[0]._crossbar.deterministic)

    def _layer_by_layer(self, x: Array, side: Array, keys: Array) -> Array:
        """The same result through the public layers, which then see their inputs."""
        network, plan = self.network, self._plan
        spikes, side = encode(network, x, side, keys)
        for index, (layer, stage) in enumerate(zip(self.layers, plan.stages, strict=True)):
            if index == plan.convolutions:
                spikes = jnp.concatenate([spikes.reshape(*side.shape[:2], -1), side], -1)
            spikes = LIF(network.thresholds[index], network.decay)(layer(spikes))
            if stage.pool > 1:
                spikes = nnx.max_pool(spikes, (stage.pool,), (stage.pool,))
        return spikes.mean(1).reshape(len(x), -1, network.population).mean(-1)

    def _checked(self, *inputs: ArrayLike | None) -> tuple[Array, Array]:
        return checked_inputs(self.network, self._plan, self._input_range, *inputs)


def is_plain_disnn(model: nnx.Module) -> TypeGuard[DiSNN]:
    """Whether it is a DiSNN, and not a subclass with a call of its own."""
    return isinstance(model, DiSNN) and type(model).__call__ is DiSNN.__call__


def plan_of(model: DiSNN) -> Plan:
    """The shapes of the network's layers."""
    return model._plan


def respond_in_training(
    model: DiSNN, inputs: tuple, rngs: nnx.Rngs, keys: Array, shared: Callable[[list[Array]], Any]
) -> tuple[Float[Array, "batch classes"], tuple[Array, ...]]:
    """`respond` on the die that `rngs` gives. The folded matrices pass through `shared`."""
    synapses = model._synapses(rngs)
    matrices = shared([layer.matrix for layer in synapses])
    synapses = tuple(s.replace(matrix=m) for s, m in zip(synapses, matrices, strict=True))
    return respond(model.network, model._plan, synapses, *model._checked(*inputs), keys)


def checked_inputs(
    network: Network, plan: Plan, input_range: InputRange | None, x: Any, side: Any = None
) -> tuple[Array, Array]:
    """The signal and the side inputs, both in [0, 1]."""
    x, first = jnp.asarray(x), plan.stages[0]
    channels = first.channels // network._views
    shapes = [(first.length,)] * (channels == 1) + [(first.length, channels)]
    if x.shape[1:] not in shapes or len(x) == 0:
        shape = ", ".join(map(str, shapes[0]))
        raise InputError(f"the network takes (batch, {shape}) inputs, not {x.shape}")
    wanted = len(x), network.side_inputs
    side = jnp.zeros((len(x), 0)) if side is None else jnp.asarray(side)
    if side.shape != wanted:
        raise InputError(f"the network takes side inputs of shape {wanted}, not {side.shape}")
    x = x.astype(jnp.result_type(x, jnp.float32))
    if input_range is not None:
        low, high = np.array(input_range, x.dtype)
        x = spike_rate((check_number("x", x) - low) / (high - low))
    for name, values in (("x", x), ("side", side)):
        check_number(name, values, least=0, most=1)
    return x, side


def _range(ends: Any, channels: int) -> InputRange:
    try:
        low, high = (np.broadcast_to(np.asarray(end, np.float32), channels) for end in ends)
    except (TypeError, ValueError):
        raise InputError(
            f"input_range must be a low and a high end, for all {channels} channels or for each"
        ) from None
    check_number("the width of input_range", high - low, above=0)
    return tuple(low.tolist()), tuple(high.tolist())


@functools.partial(jax.jit, static_argnums=(0, 2))
def connect(network: Network, arrays: list[Programmed], exact: bool) -> tuple[Synapses, ...]:
    """Programmed arrays, ready to be read by spikes."""
    layers = zip(arrays, network.thresholds, strict=True)
    return tuple(Synapses.of(*layer, exact) for layer in layers)


def _channels(network: Network, x: Array) -> Float[Array, "batch length channels"]:
    level, slope = x - x.mean(1, keepdims=True), jnp.diff(x, axis=1, prepend=x[:, :1])
    channels = [x] * network.amplitude
    for values, gains in ((level, network.level_gains), (slope, network.slope_gains)):
        channels += [sign * gain * values for gain in gains for sign in (1, -1)]
    return jnp.stack(channels, -1).reshape(*x.shape[:2], -1)


def encode(network: Network, x: Array, side: Array, keys: Array) -> tuple[Array, Array]:
    """Spikes `(batch, time, length, channels)` and `(batch, time, side)`. Each beat has a key."""

    def spikes(values: Array, keys: Array) -> Array:
        if network.encoder == "sigma-delta":
            return sigma_delta_encode(values, network.time_steps)
        one = functools.partial(poisson_encode, steps=network.time_steps)
        return jax.vmap(lambda values, key: one(values[None], key=key)[0])(values, keys)

    other_keys = jax.vmap(jax.random.fold_in, (0, None))(keys, 1)
    return spikes(_channels(network, x), keys), spikes(side, other_keys)


def packed(network: Network, x: Array, side: Array, keys: Array) -> tuple[Array, Array]:
    """The spikes of `encode`, as bits."""
    signal, side = (pack(in_words(s.swapaxes(0, 1)) > 0) for s in encode(network, x, side, keys))
    return signal, side


@functools.partial(jax.jit, static_argnums=(0, 1))
def respond(
    network: Network, plan: Plan, synapses: tuple[Synapses, ...], x: Array, side: Array, keys: Array
) -> tuple[Float[Array, "batch classes"], tuple[Array, ...]]:
    """The class rates, and for each layer the spikes that each row carries in a mean beat."""
    means = spike_rate(_channels(network, x)), spike_rate(side)
    counts, activity = spike_counts(plan, synapses, packed(network, x, side, keys), means, keys[0])
    rates = counts.reshape(len(x), -1, network.population).mean(-1) / network.time_steps
    return rates, tuple(rows / len(x) for rows in activity)


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _initialize(nonnegative: bool, key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Uniform weights with one sum in every column, so that the neurons start out alike."""
    fan_in = math.prod(shape[:-1])
    weights = uniform(key, (fan_in, shape[-1])) * (4 if nonnegative else 7)
    weights += (2 if nonnegative else 0) - weights.mean(0)
    return weights.reshape(shape).astype(dtype)


# A layer keeps its initializer, and a new one for each model would compile everything anew.
_INITIALIZERS = {flag: functools.partial(_initialize, flag) for flag in (False, True)}
