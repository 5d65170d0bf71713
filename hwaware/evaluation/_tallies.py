"""Scores that are added up a block of examples at a time."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.data import Examples
from hwaware.data._internal import MOST_CLASSES, arguments, as_labels
from hwaware.evaluation._metrics import Evaluation, Scores
from hwaware.nn._internal import batch_shape, output_shape

Metric: TypeAlias = Callable[[Any, Any], Any]
_NOT_FINITE = (
    "the model's outputs are not finite: check its weights, and that no token is beyond its "
    "embedding"
)


def class_count(outputs: Any, targets: np.ndarray) -> int | None:
    """How many classes the outputs of one example score, if they are scores for such labels."""
    fits = isinstance(outputs, jax.ShapeDtypeStruct) and outputs.shape[:-1] == targets.shape[1:]
    return outputs.shape[-1] if fits and outputs.shape and outputs.shape[-1] > 1 else None


def classes_of(model: nnx.Module, examples: Examples) -> tuple[str, ...]:
    """The names of the classes. The model must give a score for each."""
    outputs = output_shape(model, arguments(examples))
    labels, count = as_labels("targets", examples.targets), class_count(outputs, examples.targets)
    least = len(examples.classes) if examples.classes else max(int(labels.max()) + 1, 2)
    if count is None or count < least or (examples.classes and count > least):
        given = ", ".join(batch_shape(leaf.shape) for leaf in jax.tree.leaves(outputs))
        names = f" {', '.join(examples.classes)}" if examples.classes else ""
        if labels.ndim == 2 and labels.shape[1:] == getattr(outputs, "shape", None):
            raise InputError("the labels have a column for each class: give their argmax(-1)")
        hint = "; labels count from 0" * bool(labels.min() == 1 and count == least - 1)
        raise InputError(
            f"the model does not fit the classes{names}: it gives {given}, and these labels need "
            f"scores of {batch_shape((*labels.shape[1:], least))}{hint}"
        )
    return examples.classes or tuple(map(str, range(count)))


def called(scores: Array) -> Array:
    """The class with the highest score, or -1 where that is not finite or one is NaN."""
    return jnp.where(
        jnp.isfinite(scores.max(-1)) & ~jnp.isnan(scores).any(-1), scores.argmax(-1), -1
    )


def checked_calls(predicted: np.ndarray) -> np.ndarray:
    """The result of `called`, which must name classes."""
    if predicted.min() < 0:
        raise InputError(_NOT_FINITE)
    return predicted


class Confusions:
    """Counts each chip's calls."""

    def __init__(self, chips: int, classes: tuple[str, ...], synthetic: bool) -> None:
        if len(classes) > MOST_CLASSES:
            raise InputError(f"{len(classes)} classes are too many to tabulate: give a metric")
        self._counts = np.zeros((chips, len(classes), len(classes)), np.int64)
        self._classes, self._synthetic = classes, synthetic

    def add(self, chip: int, predicted: np.ndarray, targets: np.ndarray) -> None:
        """Add the result of `called` for some examples."""
        labels = as_labels("targets", targets, len(self._classes))
        np.add.at(self._counts[chip], (labels, checked_calls(predicted)), 1)

    def result(self) -> Evaluation:
        """The scores."""
        return Evaluation(self._counts, self._classes, self._synthetic)


class Means:
    """Averages a user's metric over each chip's examples."""

    def __init__(self, chips: int, metric: Metric, synthetic: bool) -> None:
        if not callable(metric):
            raise InputError(f"metric must be a function of (outputs, targets), not {metric!r}")
        self._sums, self._counts = np.zeros(chips), np.zeros(chips, np.int64)
        self._metric, self._synthetic = metric, synthetic

    def add(self, chip: int, outputs: Any, targets: np.ndarray) -> None:
        """Add the outputs for some examples."""
        mean = np.mean(np.asarray(self._metric(outputs, targets), float))
        if not np.isfinite(mean):
            finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs))
            raise InputError(f"the metric gave {mean}" if finite else _NOT_FINITE)
        self._sums[chip] += mean * len(targets)
        self._counts[chip] += len(targets)

    def result(self) -> Scores:
        """The scores."""
        return Scores(self._sums / self._counts, int(self._counts[0]), self._synthetic)
