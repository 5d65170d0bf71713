"""Layers that follow one another, as nodes."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.nn.conversion.nir._nodes import Shape, inner_shape
from hwaware.nn.conversion.nir.writing._draft import Draft, Signal
from hwaware.nn.conversion.nir.writing._neurons import add_neurons
from hwaware.nn.conversion.nir.writing._weights import (
    add_flatten,
    add_max_pool,
    add_sum_pool,
    add_weights,
    in_own_order,
)
from hwaware.nn.neurons._stateful import Stateful
from hwaware.nn.stacks._maps import Flatten, MaxPool
from hwaware.nn.stacks._sequential import SpikingSequential

_STACKS = nnx.Sequential.__call__, SpikingSequential.__call__
_WIDEST_POOL = 8


def add_stack(draft: Draft, model: nnx.Module, shape: Shape | None) -> None:
    """A whole graph. `shape` is that of one step's input, with the channels last."""
    layers = list(_leaves(model))
    if not isinstance(model, Stateful | nnx.Linear | nnx.Conv) and layers[0][0] is model:
        raise InputError(
            f"NIR cannot be written for a {type(model).__name__}, whose call may do anything: it "
            "takes an nnx.Sequential or SpikingSequential of spiking layers, a DiSNN, or a model "
            "of from_nir"
        )
    shape = shape or _width(layers[0][0])
    signal = draft.input("input", (shape[-1], *shape[:-1]), False)
    for number, (layer, promised) in enumerate(layers):
        name, source = f"layer{number}", signal.as_spikes() if promised else signal
        with naming(name, layer):
            if (after := _add(draft, name, layer, source)) is None:
                if any(isinstance(x, nnx.Module) for x, _ in layers[number:]):
                    raise InputError("it takes the time axis away before the last layers")
                _check_ending(name, [function for function, _ in layers[number:]], source)
                break
        signal = after
    draft.output("output", [in_own_order(draft, signal)])


@contextlib.contextmanager
def naming(name: str, layer: Any) -> Iterator[None]:
    """Say in an error which layer it is about."""
    try:
        yield
    except InputError as error:
        kind = getattr(layer, "__name__", type(layer).__name__)
        raise InputError(f"{name} ({kind}) cannot be written as NIR: {error}") from error


def _leaves(model: Any, spikes: bool = False) -> Iterator[tuple[Any, bool]]:
    """The layers of nested stacks, each with whether its stack promises it spikes."""
    if not callable(model) or inspect.unwrap(type(model).__call__) not in _STACKS:
        yield model, spikes
        return
    if not model.layers:
        raise InputError("a stack has no layers")
    for number, layer in enumerate(model.layers):
        yield from _leaves(layer, not number and (spikes or getattr(model, "spikes", False)))


def _width(first: Any) -> Shape:
    if isinstance(first, nnx.Linear):
        return (first.in_features,)
    if isinstance(first, Stateful) and first._features and 1 not in first._features[:-1]:
        return first._features
    raise InputError(
        "the first layer does not tell the size of its input: give shape=, or in a command --data"
    )


def _add(draft: Draft, name: str, layer: Any, source: Signal) -> Signal | None:
    """None stands for a function that takes the time axis away."""
    if isinstance(layer, nnx.Dropout):
        return source
    if isinstance(layer, nnx.Linear | nnx.Conv):
        return add_weights(draft, name, layer, [source])
    if isinstance(layer, Flatten):
        return add_flatten(draft, name, source)
    if isinstance(layer, Stateful):
        return add_neurons(draft, name, layer, [in_own_order(draft, source)])
    if isinstance(layer, MaxPool):
        if (window := layer._over(source.shape[1:])) is None:
            raise InputError(f"its window does not fit a map of {source.shape[1:]}")
        return add_max_pool(draft, name, window, source)
    if isinstance(layer, nnx.Module):
        raise InputError("NIR has no node for it")
    return _add_function(draft, name, layer, source)


def _trial(source: Signal) -> jax.Array:
    """A function is known by what it does to values of both signs and of many sizes."""
    rng, shape = np.random.default_rng(0), (2, 5, *inner_shape(source.shape))
    return jnp.asarray(rng.normal(size=shape) * 10 ** rng.uniform(-3, 4, shape), jnp.float32)


def _check_ending(name: str, functions: list[Callable], source: Signal) -> None:
    """The graph gives every step. Warn unless the sums of those are the model's scores."""
    x = jnp.abs(_trial(source))
    y, sums = np.asarray(nnx.Sequential(*functions)(x)), np.asarray(x.sum(1)).reshape(len(x), -1)
    factor = y.sum() / sums.sum()
    if not (y.shape == sums.shape and factor > 0 and np.allclose(y, factor * sums, 1e-4, 0)):
        warnings.warn(
            f"the graph ends before {name}, and gives every step. What the model does from there "
            "on is no sum or mean over time, so do it to the graph's output yourself",
            stacklevel=5,
        )


def _add_function(draft: Draft, name: str, function: Callable, source: Signal) -> Signal | None:
    shape = (x := _trial(source)).shape
    try:
        y = np.asarray(function(x), float)
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"it fails on inputs of {shape}: {error}") from error

    def gives(wanted: Any) -> bool:
        return y.shape == wanted.shape and np.allclose(y, wanted, 1e-4, 0)

    if y.ndim == 2 and len(y) == len(x):
        return None
    if gives(x) or gives(x.reshape(*shape[:2], -1)):
        return source if gives(x) else add_flatten(draft, name, source)
    if y.size and gives((factor := y.flat[0] / x.ravel()[0]) * x):
        source = in_own_order(draft, source)
        return draft.add(name, "Scale", [source], scale=source.spread(factor))
    for size in range(2, min(_WIDEST_POOL, *source.shape[1:]) + 1) if len(shape) > 3 else ():
        window = (size,) * (len(shape) - 3)
        if gives(nnx.max_pool(x, window, window)):
            return add_max_pool(draft, name, window, source)
        if gives(nnx.avg_pool(x, window, window)):
            return add_sum_pool(draft, name, window, source, mean=True)
    raise InputError("it is no flattening, factor or pool, nor does it sum up the steps at the end")
