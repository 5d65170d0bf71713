"""One update of any NNX model: draw a chip, run a batch through it, and move the weights.

The update is written for a whole batch, and the compiler divides it among the devices. So batch
norm, dropout and all else that looks across a batch act as they do on one device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from hwaware import nn
from hwaware._runtime import mesh_under
from hwaware.nn._internal import (
    call,
    call_options,
    changing_state,
    expect_calibration,
    has_converters,
    sample_dies,
    set_arrays,
    state_of,
    weights_of,
)
from hwaware.training._batches import Batch
from hwaware.training._clipping import Clipping
from hwaware.training._model_recipe import ModelRecipe
from hwaware.training._schedule import Dials
from hwaware.training._step import Parts

Objective = Callable[[Any, Batch, Array], Array]
"""The scalar loss of a batch's outputs, given the batch and a key. It is a pytree."""
Optimizer = Callable[[Dials], optax.GradientTransformation]
Given = tuple[Dials, Objective]


class ModelLearner:
    """A `Learner` for a model on crossbars. `calibration` is the inputs that set its ranges."""

    per_device = False

    def __init__(
        self,
        recipe: ModelRecipe,
        model: nnx.Module,
        objective: Objective,
        optimizer: Optimizer,
        calibration: tuple[np.ndarray, ...],
        seed: int,
        classifies: bool,
    ) -> None:
        self._model, self._optimizer, self._calibration = model, optimizer, calibration
        self.given = Dials.of(recipe, seed, model, recipe.ramp), objective
        if recipe.learn_ranges:
            self._learn_ranges(model)
        self._changing = changing_state(model)
        self._clipping = Clipping(model, recipe.clip)
        self._blank = jax.eval_shape(optimizer(self.given[0]).init, master_weights(model))
        # Inside a loop, XLA's gradient of its own convolution is twenty times slower on a CPU.
        self.loops = not nn.digital_layers(model)
        expect_calibration(model)
        self.figures = ("loss", "accuracy")[: 1 + classifies]

    def start(self) -> Parts:
        """The weights, the optimizer's state, and the rest of the model's."""
        weights = master_weights(self._model)
        return {
            "weights": weights,
            "optimizer": _stored(self._optimizer(self.given[0]).init(weights)),
            "floors": self._clipping.floors(weights),
            "state": state_of(self._model),
        }

    def update(
        self, given: Given, parts: Parts, step: Array, batch: Batch
    ) -> tuple[Parts, Array, Array]:
        """As in `Learner`."""
        dials, loss_of = given
        keys = jax.random.split(dials.key(step), 3)

        def objective(weights: dict[str, Array]) -> tuple[Array, Any]:
            model = self._with({**parts, "weights": weights})
            model.train()
            dials.mount(model, step, keys[0])
            outputs = call(model, batch[0], keys[1], training=True)
            figures = [loss_of(outputs, batch, keys[2])]
            if "accuracy" in self.figures:
                figures.append((outputs.argmax(-1) == batch[1]).mean())
            return figures[0], (jnp.stack(figures), self._state(model))

        weights = parts["weights"]
        (loss, (figures, state)), gradient = jax.value_and_grad(objective, has_aux=True)(weights)
        extra = {"value": loss, "grad": gradient, "value_fn": lambda at: objective(at)[0]}
        moments = _unstored(parts["optimizer"], self._blank)
        optimizer = optax.with_extra_args_support(self._optimizer(dials))
        change, moments = optimizer.update(gradient, moments, weights, **extra)
        weights = self._clipping(optax.apply_updates(weights, change), change, parts["floors"])
        sound = [jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((loss, weights, gradient))]
        sound += [~jnp.isnan(leaf).any() for leaf in state.values()]  # a mask may hold infinities
        new = {"weights": weights, "optimizer": _stored(moments), "state": parts["state"] | state}
        return parts | new, figures, jnp.stack(sound).all()

    def outputs(self, given: Given, parts: Parts, number: Array, inputs: tuple[Array, ...]) -> Any:
        """As in `Learner`."""
        model = self._with(parts)
        model.eval()
        given[0].mount(model)
        sample_dies(model)
        return call(model, inputs, given[0].key(number, validation=True))

    def calibrated(self, parts: Parts, final: bool) -> Parts:
        """Until the end, batch norm takes the batch's statistics, as it does in the updates."""
        if not has_converters(self._model):
            return parts
        if mesh_under(parts) is None:  # One device then does the work, and not each.
            parts = parts | jax.device_get({name: parts[name] for name in ("weights", "state")})
        self._calibrate(model := self._with(parts), final)
        return parts | {"state": parts["state"] | self._state(model)}

    def _calibrate(self, model: nnx.Module, final: bool) -> None:
        model.eval()
        if not final:
            model.set_attributes(nnx.BatchNorm, use_running_average=False, raise_if_not_found=False)
        nn.calibrate(model, *self._calibration, **call_options(model, self._calibration, not final))

    def _learn_ranges(self, model: nnx.Module) -> None:
        if has_converters(model):
            self._calibrate(model, final=False)
        nn.learn_ranges(model)

    def _with(self, parts: Parts) -> nnx.Module:
        """The die's maps stay constants, so that what it does not have compiles away."""
        model = nnx.clone(self._model)
        set_arrays(model, parts["weights"] | {n: parts["state"][n] for n in self._changing})
        return model

    def _state(self, model: nnx.Module) -> dict[str, Any]:
        state = state_of(model)
        return {name: state[name] for name in self._changing}


def master_weights(model: nnx.Module) -> dict[str, Array]:
    """The weights in float32 at least, since a shorter float would lose small updates."""
    return {
        n: x.astype(jnp.result_type(x.dtype, jnp.float32)) for n, x in weights_of(model).items()
    }


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)


def _stored(tree: Any) -> dict[str, Array]:
    """Any optimizer's state as arrays that a checkpoint takes: no keys, and none empty."""
    leaves = (jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(tree))
    return {str(number): jnp.asarray(x) for number, x in enumerate(leaves) if jnp.size(x)}


def _unstored(arrays: dict[str, Array], like: Any) -> Any:
    def leaf(number: int, kind: Any) -> Array:
        if not kind.size:
            return jnp.zeros(kind.shape, kind.dtype)
        array = arrays[str(number)]
        return jax.random.wrap_key_data(array) if _is_key(kind) else array

    kinds, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, [leaf(*pair) for pair in enumerate(kinds)])
