"""Training any NNX model, on any examples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx

from hwaware import nn
from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware, with_flaws_times
from hwaware.data import Examples, Split
from hwaware.data._internal import MOST_CLASSES, Data, Stream, arguments, first_of
from hwaware.evaluation._internal import (
    Metric,
    calibration_inputs,
    class_count,
    classes_of,
    examples_of,
)
from hwaware.nn._internal import (
    forget_calibration,
    hardware_of,
    layers_of,
    on_hardware,
    output_shape,
    stays_on_die,
    use_fast_wires,
    weights_of,
)
from hwaware.training._batches import batches_of
from hwaware.training._learner import ModelLearner
from hwaware.training._loop import Outcome, pin_die, run_training
from hwaware.training._model_recipe import ModelRecipe
from hwaware.training._objective import Loss, cross_entropy, objective_of, optimizer_of
from hwaware.training._run import Run, data_digest, fault_digest
from hwaware.training._saves import digest
from hwaware.training._schedule import check_severity
from hwaware.training._validation import Validation

_RAMP = 0.2


def train_model(
    model: nnx.Module,
    data: Data | Split[Any],
    out: str | Path,
    recipe: ModelRecipe | None = None,
    *,
    validation: Data | None = None,
    loss: Loss | None = None,
    metric: Metric | None = None,
    optimizer: optax.GradientTransformation | None = None,
    teacher: nnx.Module | None = None,
    name: str | None = None,
    seed: int = 0,
    resume: bool = False,
    faults: np.ndarray | None = None,
    save_every: float = 60.0,
    on_metrics: Callable[[dict[str, Any]], Any] = lambda line: None,
) -> Outcome:
    """Train a copy of any model through simulated chips, on all devices, a new die each step.

    It clips the weights, ramps the flaws up and keeps the converters calibrated. The result opens
    with `hwaware.load(out, model=model)`. Ctrl-C or SIGTERM saves, and raises `KeyboardInterrupt`.

    Args:
        model: Any NNX module. A digital one is converted; a converted one keeps its layers.
        data: A `Split`, `Examples`, a pair `(inputs, targets)`, or an iterable of such batches,
            whose rows are taken in order, pass after pass. For that, and to resume, give a list,
            a loader or a generator's function.
        out: A new or empty folder for the checkpoint.
        recipe: The hardware and the schedule. The default is `ModelRecipe()`.
        validation: Held-out data, unless `data` is a `Split`.
        loss: A function of a batch's `(outputs, targets)` that gives a value for each example, or
            their mean. The default is the cross-entropy of scores for classes.
        metric: Another such function, which validation reports.
        optimizer: Any of optax, in place of the recipe's. It sees the weights by dotted path.
        teacher: The model to distill from. The default is `model`, if that is digital.
        name: What the checkpoint tells its users to pass for the model, such as "cnn.py:CNN".
        seed: Gives the batches, the chips and the dropout.
        resume: Go on from the last save in `out`, bit for bit on as many devices. Functions are
            not stored, so give the same ones.
        faults: Fine-tune for a die with this measured map; see `hwaware.nn.use_measured`.
        save_every: Seconds between saves.
        on_metrics: Called with each line of the metrics.
    """
    recipe = ModelRecipe() if recipe is None else recipe
    if not isinstance(recipe, ModelRecipe):
        raise InputError(f"train_model takes a ModelRecipe, not a {type(recipe).__name__}")
    if isinstance(data, Split):
        if validation is not None:
            raise InputError("a Split has its own validation part: leave out validation")
        data, validation = data.train, data.validation
    first = first_of(examples := examples_of(model, data))
    if not len(first):
        raise InputError("there is no example to train on")
    outputs = output_shape(model, arguments(first))
    held_out = first.take(slice(0)) if validation is None else examples_of(model, validation)
    count = class_count(outputs, first.targets)
    scores = loss is None or (count is not None and first.targets.dtype.kind in "iu")
    classes = classes_of(model, first) if loss is None else None
    if loss is not None and scores and 0 <= first.targets.min() <= first.targets.max() < count:
        classes = classes_of(model, first)
    named = {key: given for key, given in (("loss", loss), ("metric", metric)) if given is not None}
    if classes and len(classes) > MOST_CLASSES:
        classes, named = None, {"loss": cross_entropy, **named}
    _check_validation(model, held_out, classes, metric)
    _check_loss(loss, outputs, first)

    teacher = _teacher(model, recipe, teacher)
    recipe, chip = _first_model(model, recipe, faults)
    shapes = {path: np.array(weight.shape) for path, weight in weights_of(chip).items()}
    run = Run(
        seed=seed,
        synthetic=first.synthetic,
        data=data_digest(first),
        initial_weights=digest(shapes if teacher is None else weights_of(teacher)),
        fault_map=fault_digest(faults),
        model=name or type(model).__name__,
        model_recipe=recipe,
    )
    objective = objective_of(loss or cross_entropy, recipe.distill, teacher, scores)
    calibration = calibration_inputs(model, data if isinstance(examples, Examples) else first)
    assert calibration is not None
    learner = ModelLearner(
        recipe, chip, objective, optimizer_of(recipe, optimizer), calibration, seed, bool(classes)
    )
    batches, checks = batches_of(examples, recipe, seed), Validation(held_out, classes, named)
    return run_training(run, learner, batches, checks, out, resume, save_every, on_metrics)


def _first_model(
    model: nnx.Module, recipe: ModelRecipe, faults: np.ndarray | None
) -> tuple[ModelRecipe, nnx.Module]:
    """The recipe with its defaults filled in, and the model on its chip."""
    forget_calibration(model := nnx.clone(model))
    default = None if nn.crossbar_layers(model) else Hardware.preset("mspan")
    model = on_hardware(model, recipe.hardware or default)
    use_fast_wires(model, recipe.wires == "fast")
    pin_die(model, recipe, faults)
    designs = [layer.hardware for layer in layers_of(model)]
    for design in designs:
        check_severity(recipe, design)
    flawed = any(with_flaws_times(design, 0.5, wires=False) != design for design in designs)
    can_ramp = flawed and not stays_on_die(model)
    if recipe.ramp and not can_ramp:
        raise InputError("ramp has no effect on one die, or on hardware without flaws")
    ramp = _RAMP * can_ramp if recipe.ramp is None else recipe.ramp
    return recipe.replace(ramp=ramp, hardware=hardware_of(model)), model


def _teacher(model: nnx.Module, recipe: ModelRecipe, given: nnx.Module | None) -> nnx.Module | None:
    if not recipe.distill:
        if given is not None:
            raise InputError("a teacher has no effect without the recipe's distill")
        return None
    if given is None and nn.crossbar_layers(model):
        raise InputError("distill needs a digital model, or a teacher")
    teacher = nnx.clone(model if given is None else given)
    teacher.eval()
    return teacher


def _check_validation(
    model: nnx.Module, data: Examples | Stream, classes: tuple[str, ...] | None, metric: Any
) -> None:
    """Fail now, and not after the first part of the run."""
    if isinstance(data, Stream) and not data.repeats:
        raise InputError("validation is read many times: give the function of the generator")
    if not len(first := first_of(data)):
        if metric is not None:
            raise InputError("metric has no effect without validation data")
    elif classes:
        classes_of(model, first)
    else:
        output_shape(model, arguments(first))


def _check_loss(loss: Loss | None, outputs: Any, examples: Examples) -> None:
    if loss is None:
        return
    some = examples.targets[np.arange(2) % len(examples)]
    batch = jax.tree.map(lambda row: jax.ShapeDtypeStruct((2, *row.shape), row.dtype), outputs)
    try:
        jax.eval_shape(loss, batch, some)
    except Exception as error:  # the user's code may raise anything
        raise InputError(
            f"the loss fails on the model's outputs and the targets: {error}"
        ) from error
