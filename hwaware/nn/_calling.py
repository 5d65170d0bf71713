"""Calling any model on a batch, with all its randomness from one key."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware._random import fold_in
from hwaware.crossbar._internal import PROMISED, check_spikes
from hwaware.nn._disnn import DiSNN, is_plain_disnn
from hwaware.nn._signature import call_options, misfit
from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.conversion.tracing._flow import Labels, follow, mark_of
from hwaware.nn.conversion.tracing._jaxprs import COPIES, RESHAPES

_TRIAL_BATCH = 3
_KEEPING_VALUES = COPIES | RESHAPES | {"transpose", "concatenate"}


class _Traced(NamedTuple):
    """The shapes of a call's outputs, and the numbers of the inputs that must be spikes."""

    outputs: Any
    promised: set[Any]


_traced = collections.deque[tuple[Any, _Traced]](maxlen=8)


def call(model: nnx.Module, inputs: tuple[Any, ...], key: Array, training: bool = False) -> Any:
    """`model(*inputs)` on one die. Its streams, and any `rngs` that it needs, start from `key`."""
    streams = (node for _, node in nnx.iter_graph(model) if isinstance(node, nnx.RngStream))
    for number, stream in enumerate(streams, 1):
        own, shape = fold_in(key, number), stream.key.shape
        stream.key.set_value(jax.random.split(own, shape) if shape else own)
        stream.count.set_value(jnp.zeros_like(stream.count[...]))
    with one_die(model):
        return model(*inputs, **call_options(model, inputs, training, jax.random.fold_in(key, 0)))


def trial_batch(inputs: tuple[Any, ...]) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The shapes of a few examples like these."""
    kinds = (jax.dtypes.canonicalize_dtype(array.dtype) for array in inputs)
    return tuple(map(jax.ShapeDtypeStruct, ((_TRIAL_BATCH, *x.shape[1:]) for x in inputs), kinds))


def output_shape(model: nnx.Module, inputs: tuple[np.ndarray, ...], training: bool = False) -> Any:
    """The shapes of what the model gives for a batch like this one, less the batch's axis."""
    if not isinstance(model, nnx.Module) or not callable(model):
        raise InputError(f"the model must be a callable NNX module, not a {type(model).__name__}")
    given = " and ".join(f"{array.dtype.name} {batch_shape(array.shape[1:])}" for array in inputs)
    try:
        if is_plain_disnn(model):
            outputs = jax.eval_shape(functools.partial(_blank_rates, model), *trial_batch(inputs))
        else:
            outputs = _trace(model, trial_batch(inputs), training).outputs
    except Exception as error:  # the user's code may raise anything
        raise misfit(given, error) from error
    shapes = [leaf.shape for leaf in jax.tree.leaves(outputs)]
    if not shapes or any(shape[:1] != (_TRIAL_BATCH,) for shape in shapes):
        raise InputError(
            f"the model does not fit inputs of {given}: for {_TRIAL_BATCH} examples it gives "
            f"{', '.join(map(str, shapes)) or 'nothing'}, and not a row for each"
        )
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), outputs)


def _blank_rates(model: DiSNN, *inputs: Array) -> Array:
    classes = model._plan.stages[-1].outputs // model.network.population
    return jnp.zeros((len(model._checked(*inputs)[0]), classes))


def _trace(model: nnx.Module, inputs: tuple[Any, ...], training: bool) -> _Traced:
    """Tracing takes as long as scoring hundreds of examples, so a study does it only once."""
    graph, state = nnx.split(model)
    leaves, structure = jax.tree.flatten(state)
    kinds = [(getattr(leaf, "shape", None), getattr(leaf, "dtype", None)) for leaf in leaves]
    trial = training, inputs, kinds, graph, structure
    for earlier, found in list(_traced):
        with contextlib.suppress(TypeError, ValueError):  # A static attribute need not compare.
            if earlier == trial:
                return found

    def run(*inputs: Array) -> Any:
        copy = nnx.merge(graph, state, copy=True)
        copy.train() if training else copy.eval()
        return call(copy, inputs, jax.random.key(0), training)

    def rule(equation: Any, numbers: Labels) -> Labels:
        if mark_of(equation) == PROMISED:
            found.promised.update(numbers)
        rounds = not jnp.issubdtype(equation.params.get("new_dtype", float), jnp.floating)
        return numbers if equation.primitive.name in _KEEPING_VALUES and not rounds else Labels()

    program, outputs = jax.make_jaxpr(run, return_shape=True)(*inputs)
    found = _Traced(outputs, set())
    follow(program, [Labels([number]) for number in range(len(inputs))], rule)
    _traced.append((trial, found))
    return found


def values_check(
    model: nnx.Module, like: tuple[np.ndarray, ...], training: bool = False
) -> Callable[[tuple[np.ndarray, ...]], None]:
    """A function that checks inputs as the model does outside `jit`, once `output_shape` passes."""
    if isinstance(model, DiSNN):
        return functools.partial(_check_shares, model)
    spiking = any(layer._crossbar.spikes for layer in crossbar_layers(model).values())
    promised = _trace(model, trial_batch(like), training).promised if spiking else ()

    def check(inputs: tuple[np.ndarray, ...]) -> None:
        for number in promised:
            check_spikes(inputs[number])

    return check


def _check_shares(model: DiSNN, inputs: tuple[np.ndarray, ...]) -> None:
    for array in inputs[model._input_range is not None :]:
        if array.size:
            ends = np.array([array.min(), array.max()], float)
            check_number("the DiSNN's inputs", ends, least=0, most=1)


def batch_shape(shape: tuple[int, ...]) -> str:
    """The shape of a batch, for a message."""
    return f"({', '.join(map(str, ('batch', *shape)))})"
