"""Trying what a user gives before a run starts, so that it fails now, and with its cause."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx

from hwaware._errors import InputError
from hwaware.data import Examples
from hwaware.data._internal import Stream, arguments, first_of
from hwaware.evaluation._internal import Metric, classes_of
from hwaware.nn._internal import output_shape
from hwaware.training._learner import master_weights
from hwaware.training._objective import Loss

_ROWS = 2


def try_validation(
    model: nnx.Module, data: Examples | Stream, classifies: bool, metric: Metric | None
) -> None:
    """The model and the metric on the validation data."""
    if isinstance(data, Stream) and not data.repeats:
        raise InputError("validation is read many times: give the function of the generator")
    if not len(first := first_of(data)):
        if metric is not None:
            raise InputError("metric has no effect without validation data")
        return
    if classifies:
        classes_of(model, first)
    outputs = output_shape(model, arguments(first))
    if metric is not None:
        with _failing_as("the metric fails"), warnings.catch_warnings(action="ignore"):
            np.asarray(metric(*_batch(outputs, first)), float)


def try_loss(loss: Loss, outputs: Any, examples: Examples) -> None:
    """The loss on outputs of these shapes."""
    with _failing_as("the loss fails on the model's outputs and the targets"):
        result = jax.eval_shape(loss, *_batch(outputs, examples))
    if not jnp.issubdtype(getattr(result, "dtype", int), jnp.floating):
        raise InputError(f"the loss must give one array of real numbers, not {result}")


def try_teacher(teacher: nnx.Module, outputs: Any, examples: Examples) -> None:
    """Its outputs must have the shapes of the model's."""
    theirs = output_shape(teacher, arguments(examples))
    theirs, ours = (jax.tree.map(np.shape, each) for each in (theirs, outputs))
    if theirs != ours:
        raise InputError(f"for one example the teacher gives {theirs}, and the model {ours}")


def try_optimizer(optimizer: optax.GradientTransformation, model: nnx.Module) -> None:
    """Its start, on a dictionary of weights."""
    with _failing_as("the optimizer fails on the weights"):
        weights = master_weights(model)
        extra = {"value": 0.0, "grad": weights, "value_fn": lambda _: jnp.zeros(())}
        update = optax.with_extra_args_support(optimizer).update
        jax.eval_shape(lambda: update(weights, optimizer.init(weights), weights, **extra))


def _batch(outputs: Any, examples: Examples) -> tuple[Any, np.ndarray]:
    ones = jax.tree.map(lambda row: np.ones((_ROWS, *row.shape), row.dtype), outputs)
    return ones, examples.targets[np.arange(_ROWS) % len(examples)]


@contextlib.contextmanager
def _failing_as(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the user's code may raise anything
        raise InputError(f"{what}: {error}") from error
