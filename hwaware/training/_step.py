"""One update: draw a chip, run a batch through it, and move the weights."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._linalg import dot
from hwaware._runtime import AXIS, REPLICATED, SHARDED, largest_divisor, mesh_of, place, sharded
from hwaware.crossbar._internal import coding_of, step_of_range, with_severity
from hwaware.nn import DiSNN
from hwaware.nn._internal import WEIGHT_RANGE, expected_energy, respond
from hwaware.training._batches import Batches
from hwaware.training._checkpoint import set_weights, weights_of
from hwaware.training._recipe import Recipe

Weights = dict[str, Array]
_NANOJOULE = 1e-9
_STEPS_A_CALL = 10  # each call from Python holds every core up for a millisecond or two
_LEAST_BEATS = 4  # on a device; with fewer, adding up the gradients costs more than it saves


class State(NamedTuple):
    """All that changes in training. Once an update is not finite, nothing changes any more."""

    step: Array
    finite: Array
    weights: Weights
    mean: Weights
    variance: Weights


def rate_loss(rates: Float[Array, "batch classes"], labels: Int[Array, " batch"]) -> Array:
    """Half the squared distance of the firing rates from the one-hot label (MSPAN, Eq. 11)."""
    return optax.l2_loss(rates, jax.nn.one_hot(labels, rates.shape[-1])).sum(-1).mean()


def loss_of(recipe: Recipe, rates: Array, labels: Array) -> Array:
    """The recipe's loss on a batch."""
    if recipe.loss == "rate":
        return rate_loss(rates, labels)
    logits = rates * (recipe.logit_scale or 10.0)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


class Trainer:
    """The compiled steps of one run. Every device holds the weights and takes part of a batch."""

    def __init__(self, recipe: Recipe, model: DiSNN, seed: int) -> None:
        self.recipe, self._model, self._seed = recipe, model, seed
        self.mesh = mesh_of(_devices(recipe.batch_size))
        model.train()
        inputs = REPLICATED, SHARDED, REPLICATED
        self._updates = sharded(
            self._update_several, self.mesh, inputs, REPLICATED, donate_argnums=0
        )
        self.classify = sharded(self._classify, self.mesh, inputs[:2], REPLICATED)

    def start(self) -> State:
        """The state before the first step."""
        weights = weights_of(self._model)
        zeros = jax.tree.map(jnp.zeros_like, weights)
        return self.placed(State(jnp.int32(0), jnp.bool_(True), weights, zeros, zeros))

    def placed(self, state: State) -> State:
        """A state on the devices, in memory of its own, since `advance` overwrites it."""
        return _copied(place(state, self.mesh, REPLICATED))

    def batch(self, *arrays: Any) -> tuple[Array, ...]:
        """Arrays split over the devices."""
        return place(arrays, self.mesh, SHARDED)

    def advance(self, state: State, batches: Batches, steps: range) -> tuple[State, np.ndarray]:
        """Take some steps, and return the loss and accuracy of each."""
        history = []
        for first in range(0, len(steps), _STEPS_A_CALL):
            some = steps[first:][:_STEPS_A_CALL]
            state, metrics = self._updates(state, *self._stacked(batches, some))
            history.append(metrics)
            jax.block_until_ready(history[-2:][0])  # one call ahead keeps the devices busy
        return state, np.concatenate(history)[: len(steps)]

    def compile(self, state: State, batches: Batches) -> None:
        """Compile now, so that the first steps can be timed like the rest."""
        self._updates = self._updates.lower(state, *self._stacked(batches, range(1))).compile()

    def _stacked(self, batches: Batches, steps: range) -> tuple[tuple[Array, ...], Array]:
        """Batches along a second axis, always as many, and the number of them that count."""
        drawn = [batches[step] for step in steps]
        drawn += drawn[:1] * (_STEPS_A_CALL - len(drawn))
        arrays = (np.stack(parts, 1) for parts in zip(*drawn, strict=True))
        return self.batch(*arrays), place(np.int32(len(steps)), self.mesh, REPLICATED)

    def _update_several(
        self, state: State, batches: tuple[Array, ...], count: Array
    ) -> tuple[State, Array]:
        def one(number: Array, so_far: tuple[State, Array]) -> tuple[State, Array]:
            state, metrics = self._update(so_far[0], tuple(part[:, number] for part in batches))
            return state, so_far[1].at[number].set(metrics.astype(jnp.float32))

        return jax.lax.fori_loop(0, count, one, (state, jnp.zeros((_STEPS_A_CALL, 2), jnp.float32)))

    def _with(self, weights: Weights) -> DiSNN:
        model = nnx.clone(self._model)
        set_weights(model, weights)
        return model

    def _respond(self, model: DiSNN, key: Array, x: Array, side: Array, vary: bool) -> Any:
        chip_key, severity_key, spike_key = jax.random.split(key, 3)
        model, (low, high) = nnx.clone(model), self.recipe.severity
        if vary and (low, high) != (1, 1):
            severity: Any = jax.random.uniform(severity_key, (), jnp.float32, low, high)
            for layer in model.layers:
                layer._crossbar.set_hardware(with_severity(self.recipe.hardware, severity))
        index = jax.lax.axis_index(AXIS) * len(x) + jnp.arange(len(x))
        keys = jax.vmap(jax.random.fold_in, (None, 0))(spike_key, index)
        synapses = model._synapses(nnx.Rngs(chip_key))
        matrices = _shared([layer.matrix for layer in synapses])
        synapses = tuple(s.replace(matrix=m) for s, m in zip(synapses, matrices, strict=True))
        return respond(model.network, model._plan, synapses, x, side, keys)

    def _key(self, purpose: int, number: Array) -> Array:
        """Evaluation numbers its dies from 0, so these never meet them."""
        own = jax.random.fold_in(jax.random.key(self._seed), 2**31 - 1 - purpose)
        return jax.random.fold_in(own, number)

    def _update(self, state: State, batch: tuple[Array, ...]) -> tuple[State, Array]:
        x, side, labels = batch

        def objective(weights: Weights) -> tuple[Array, Array]:
            model, key = self._with(weights), self._key(0, state.step)
            rates, activity = self._respond(model, key, x, side, vary=True)
            loss = loss_of(self.recipe, rates, labels)
            if self.recipe.energy_weight:
                joules = expected_energy(model, jax.lax.pmean(activity, AXIS))
                loss += self.recipe.energy_weight * jnp.log(joules / _NANOJOULE)
            return loss, jnp.stack([loss, (rates.argmax(-1) == labels).mean()])

        gradient, metrics = jax.grad(objective, has_aux=True)(state.weights)
        metrics = jax.lax.pmean(metrics, AXIS)
        moments = optax.ScaleByAdamState(state.step, state.mean, state.variance)
        direction, moments = optax.scale_by_adam(b2=0.99).update(gradient, moments)
        rate, (low, high) = self._schedule(state.step), self._bounds()

        def moved(weight: Array, direction: Array) -> Array:
            change = rate * (direction + self.recipe.weight_decay * weight)
            return jnp.clip(weight - change, low, high).astype(weight.dtype)

        weights = jax.tree.map(moved, state.weights, direction)
        # Adam bounds its step, so finite squared gradients and a finite rate give finite weights.
        size = sum(dot(leaf.ravel(), leaf.ravel()) for leaf in gradient.values())
        finite = state.finite & jnp.isfinite(size + metrics[0] + rate)
        new = State(state.step + 1, finite, weights, moments.mu, moments.nu)
        kept = jax.tree.map(functools.partial(jnp.where, finite), new, state)
        return kept._replace(finite=finite), metrics

    def _classify(self, weights: Weights, batch: tuple[Array, ...]) -> Array:
        x, side, number = batch
        rates, _ = self._respond(self._with(weights), self._key(1, number[0]), x, side, vary=False)
        return jax.lax.all_gather(rates.argmax(-1), AXIS, tiled=True)

    def _schedule(self, step: Array) -> Array:
        recipe = self.recipe
        rise = jnp.minimum((step + 1) / max(recipe.warmup * recipe.steps, 1), 1)
        return rise * optax.cosine_decay_schedule(recipe.learning_rate, recipe.steps)(step)

    def _bounds(self) -> tuple[float, float]:
        """Just inside the range in which the codes still follow the weights."""
        hardware = self.recipe.hardware
        coding, step = coding_of(hardware), step_of_range(hardware, WEIGHT_RANGE)
        lowest = 0 if self.recipe.network.nonnegative else coding.lowest
        return (lowest - 0.49) * step, (coding.highest + 0.49) * step


@jax.custom_vjp
def _shared(matrices: list[Array]) -> list[Array]:
    """The same matrices, whose gradient is the mean over the devices. They are half the size of
    the two kernels that each is folded from, so this is the cheapest place to take it."""
    return matrices


_shared.defvjp(lambda matrices: (matrices, None), lambda _, own: (jax.lax.pmean(own, AXIS),))
_copied = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def _devices(batch_size: int) -> list[Any]:
    """As many devices as share the batch evenly. Across machines, all must take part."""
    devices = jax.devices()
    if jax.process_count() > 1:
        if batch_size % len(devices):
            raise InputError(
                f"batch_size {batch_size} does not divide among {len(devices)} devices"
            )
        return devices
    return devices[: largest_divisor(batch_size, min(len(devices), batch_size // _LEAST_BEATS))]
