"""One update of a DiSNN: draw a chip, run a batch through it, and move the weights."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, Int

from hwaware._linalg import dot
from hwaware._runtime import AXIS
from hwaware.crossbar._internal import coding_of, step_of_range
from hwaware.nn import DiSNN
from hwaware.nn._internal import (
    WEIGHT_RANGE,
    expected_energy,
    respond_in_training,
    set_arrays,
    weights_of,
)
from hwaware.training._batches import Batch
from hwaware.training._schedule import Dials
from hwaware.training._step import Parts
from hwaware.training.disnn._recipe import Recipe

_NANOJOULE = 1e-9


def rate_loss(rates: Float[Array, "batch classes"], labels: Int[Array, " batch"]) -> Array:
    """Half the squared distance of the firing rates from the one-hot label (MSPAN, Eq. 11)."""
    return optax.l2_loss(rates, jax.nn.one_hot(labels, rates.shape[-1])).sum(-1).mean()


def loss_of(recipe: Recipe, rates: Array, labels: Array) -> Array:
    """The recipe's loss on a batch."""
    if recipe.loss == "rate":
        return rate_loss(rates, labels)
    logits = rates * (recipe.logit_scale or 10.0)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


class SpikeLearner:
    """A `Learner` whose weights are in codes, and whose optimizer is Adam."""

    per_device = loops = True
    figures: tuple[str, ...] = ("loss", "accuracy")

    def __init__(self, recipe: Recipe, model: DiSNN, seed: int) -> None:
        self._recipe, self._model, self.given = recipe, model, Dials.of(recipe, seed, model, None)
        model.train()

    def start(self) -> Parts:
        """The weights, and Adam's moments."""
        weights = weights_of(self._model)
        zeros = jax.tree.map(jnp.zeros_like, weights)
        return {"weights": weights, "mean": zeros, "variance": zeros}

    def update(
        self, dials: Dials, parts: Parts, step: Array, batch: Batch
    ) -> tuple[Parts, Array, Array]:
        """As in `Learner`."""
        recipe, (inputs, labels) = self._recipe, jax.tree.map(jnp.asarray, batch)

        def objective(weights: dict[str, Array]) -> tuple[Array, Array]:
            model = self._with(dials, weights)
            rates, activity = self._respond(dials, model, dials.key(step), inputs, vary=True)
            loss = loss_of(recipe, rates, labels)
            if recipe.energy_weight:
                joules = expected_energy(model, jax.lax.pmean(activity, AXIS))
                loss += recipe.energy_weight * jnp.log(joules / _NANOJOULE)
            return loss, jnp.stack([loss, (rates.argmax(-1) == labels).mean()])

        gradient, figures = jax.grad(objective, has_aux=True)(parts["weights"])
        figures = jax.lax.pmean(figures, AXIS)
        moments = optax.ScaleByAdamState(step, parts["mean"], parts["variance"])
        direction, moments = optax.scale_by_adam(b2=0.99).update(gradient, moments)
        rate, (low, high) = dials.rate(step), self._bounds()

        def moved(weight: Array, direction: Array) -> Array:
            change = rate * (direction + dials.weight_decay * weight)
            return jnp.clip(weight - change, low, high).astype(weight.dtype)

        weights = jax.tree.map(moved, parts["weights"], direction)
        # Adam bounds its step, so finite squared gradients and a finite rate give finite weights.
        size = sum(dot(leaf.ravel(), leaf.ravel()) for leaf in gradient.values())
        new = {"weights": weights, "mean": moments.mu, "variance": moments.nu}
        return new, figures, jnp.isfinite(size + figures[0] + rate)

    def outputs(
        self, dials: Dials, parts: Parts, number: Array, inputs: tuple[Array, ...]
    ) -> Array:
        """As in `Learner`."""
        model, key = self._with(dials, parts["weights"]), dials.key(number, validation=True)
        rates, _ = self._respond(dials, model, key, inputs, vary=False)
        return jax.lax.all_gather(rates, AXIS, tiled=True)

    def calibrated(self, parts: Parts, final: bool) -> Parts:
        """Its checkpoints hold no ranges: in training an ADC spans a whole read of on cells."""
        return parts

    def _with(self, dials: Dials, weights: dict[str, Array]) -> DiSNN:
        model = nnx.clone(self._model)
        set_arrays(model, weights)
        dials.mount(model)
        return model

    def _respond(
        self, dials: Dials, model: DiSNN, key: Array, inputs: tuple[Array, ...], vary: bool
    ) -> Any:
        chip_key, severity_key, spike_key = jax.random.split(key, 3)
        model, size = nnx.clone(model), len(inputs[0])
        if vary and dials.severity is not None:
            dials.mount(model, key=severity_key)
        index = jax.lax.axis_index(AXIS) * size + jnp.arange(size)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(spike_key, index)
        return respond_in_training(model, inputs, nnx.Rngs(chip_key), keys, _shared)

    def _bounds(self) -> tuple[float, float]:
        """Just inside the range in which the codes still follow the weights."""
        hardware = self._recipe.hardware
        coding, step = coding_of(hardware), step_of_range(hardware, WEIGHT_RANGE)
        lowest = 0 if self._recipe.network.nonnegative else coding.lowest
        return (lowest - 0.49) * step, (coding.highest + 0.49) * step


@jax.custom_vjp
def _shared(matrices: list[Array]) -> list[Array]:
    """The same matrices, whose gradient is the mean over the devices. They are half the size of
    the two kernels that each is folded from, so this is the cheapest place to take it."""
    return matrices


_shared.defvjp(lambda matrices: (matrices, None), lambda _, own: (jax.lax.pmean(own, AXIS),))
