"""The loss of any model, and its optimizer."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.nn._internal import call
from hwaware.training._batches import Batch
from hwaware.training._learner import Objective, Optimizer
from hwaware.training._model_recipe import ModelRecipe

Loss: TypeAlias = Callable[[Any, Any], Any]
_TEMPERATURE = 2.0  # of distillation (Hinton, Vinyals and Dean 2015)


def cross_entropy(scores: Array, labels: Array) -> Array:
    """The loss of each label. It is NaN for one that is no class, which a stream may bring."""
    losses = optax.softmax_cross_entropy_with_integer_labels(scores, labels.astype(jnp.int32))
    valid = (labels >= 0) & (labels == jnp.round(labels))
    return jnp.where(valid, losses, jnp.nan)


def objective_of(loss: Loss, distill: float, teacher: nnx.Module | None, scores: bool) -> Objective:
    """The mean loss, of which the share `distill` is the distance from the teacher's outputs.

    If those are `scores` of classes that is the divergence of their softened probabilities, and
    else the mean squared difference.
    """

    graph, state = (None, ()) if teacher is None else nnx.split(teacher)
    taught, structure = jax.tree.flatten(state)

    def objective(taught: list[Any], outputs: Any, batch: Batch, key: Array) -> Array:
        own = jnp.mean(loss(outputs, batch[1]))
        if graph is None:
            return own
        wanted = call(
            nnx.merge(graph, jax.tree.unflatten(structure, taught), copy=True), batch[0], key
        )
        distance = _divergence if scores else optax.squared_error
        apart = sum(map(jnp.mean, jax.tree.leaves(jax.tree.map(distance, outputs, wanted))))
        return (1 - distill) * own + distill * apart

    return jax.tree_util.Partial(objective, taught)


def optimizer_of(recipe: ModelRecipe, given: optax.GradientTransformation | None) -> Optimizer:
    """The user's optimizer, or else the recipe's."""
    if given is None:
        mask = functools.partial(jax.tree.map, lambda weight: weight.ndim > 1)
        return lambda dials: optax.adamw(dials.rate, weight_decay=dials.weight_decay, mask=mask)
    if not (hasattr(given, "init") and hasattr(given, "update")):
        raise InputError(f"optimizer must be one of optax, such as optax.sgd(0.1), not {given!r}")
    for name in ("learning_rate", "warmup", "weight_decay"):
        if getattr(recipe, name) != getattr(ModelRecipe(), name):
            raise InputError(f"{name} has no effect beside an optimizer of your own")
    return lambda _: given


def _divergence(scores: Array, wanted: Array) -> Array:
    soft = (jax.nn.log_softmax(each / _TEMPERATURE) for each in (scores, wanted))
    return _TEMPERATURE**2 * optax.losses.kl_divergence_with_log_targets(*soft)
