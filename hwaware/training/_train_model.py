"""Training any NNX model, on any examples."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import optax
from flax import nnx

from hwaware import nn
from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware, with_flaws_times, with_severity
from hwaware.data import Examples, Split
from hwaware.data._internal import MOST_CLASSES, Data, arguments, first_of
from hwaware.evaluation._internal import (
    Metric,
    calibration_inputs,
    class_count,
    classes_of,
    examples_of,
)
from hwaware.nn._internal import (
    change_hardware,
    forget_calibration,
    hardware_of,
    has_folded,
    has_traced,
    layers_of,
    on_hardware,
    output_shape,
    stays_on_die,
    use_fast_wires,
    values_check,
    weights_of,
)
from hwaware.training._batches import batches_of
from hwaware.training._learner import ModelLearner
from hwaware.training._loop import Outcome, pin_die, run_training
from hwaware.training._model_recipe import ModelRecipe
from hwaware.training._objective import Loss, cross_entropy, objective_of, optimizer_of
from hwaware.training._run import Run, data_digest, fault_digest, inputs_text
from hwaware.training._saves import digest
from hwaware.training._schedule import check_severity
from hwaware.training._trials import try_loss, try_optimizer, try_teacher, try_validation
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
        model: Any NNX module. A digital one is traced and converted; a converted one keeps its
            layers, and any die that it is kept on.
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
    outputs = output_shape(model, arguments(first), training=True)
    classes = _classes(model, outputs, first, loss)
    if recipe.class_weights and len(recipe.class_weights) != len(classes or ()):
        raise InputError(f"class_weights needs a number for each of {len(classes or ())} classes")
    held_out = first.take(slice(0)) if validation is None else examples_of(model, validation)
    try_validation(model, held_out, bool(classes), metric)
    try_loss(loss or cross_entropy, outputs, first)
    named = {key: given for key, given in (("loss", loss), ("metric", metric)) if given is not None}
    if not (tabulated := classes if classes and len(classes) <= MOST_CLASSES else None):
        named.setdefault("loss", cross_entropy)

    if (teacher := _teacher(model, recipe, teacher)) is not None:
        try_teacher(teacher, outputs, first)
    recipe, chip = _first_model(model, recipe, faults, arguments(first))
    values_check(chip, arguments(first), training=True)(arguments(first))
    moving = optimizer_of(recipe, optimizer)
    if optimizer is not None:
        try_optimizer(optimizer, chip)
    taught = {} if teacher is None else {f"teacher.{n}": x for n, x in weights_of(teacher).items()}
    run = Run(
        seed=seed,
        synthetic=first.synthetic,
        data=data_digest(examples),
        initial_weights=digest(weights_of(chip) | taught),
        fault_map=fault_digest(faults),
        model=name or type(model).__name__,
        traced_with=inputs_text(arguments(first)) if has_traced(chip) else None,
        fold_batch_norm=has_folded(chip),
        model_recipe=recipe,
    )
    objective = objective_of(loss or cross_entropy, recipe.distill, teacher, bool(classes))
    calibration = calibration_inputs(model, first)
    assert calibration is not None
    learner = ModelLearner(recipe, chip, objective, moving, calibration, seed, bool(classes))
    batches, checks = batches_of(examples, recipe, seed), Validation(held_out, tabulated, named)
    return run_training(run, learner, batches, checks, out, resume, save_every, on_metrics)


def _classes(
    model: nnx.Module, outputs: Any, examples: Examples, loss: Loss | None
) -> tuple[str, ...] | None:
    """With a loss of the user's, the targets count as labels only if they look the part."""
    targets, count = examples.targets, class_count(outputs, examples.targets) or 0
    labels = targets.dtype.kind in "iu" and 0 <= targets.min() <= targets.max() < count
    return classes_of(model, examples) if loss is None or labels else None


def _first_model(
    model: nnx.Module, recipe: ModelRecipe, faults: np.ndarray | None, inputs: tuple[Any, ...]
) -> tuple[ModelRecipe, nnx.Module]:
    """The recipe with its defaults filled in, and the model on its chip."""
    forget_calibration(model := nnx.clone(model))
    if not nn.crossbar_layers(model):
        model = on_hardware(model, recipe.hardware or Hardware.preset("mspan"), inputs)
    change_hardware(model, lambda _, own: recipe.hardware or own)
    use_fast_wires(model, recipe.wires == "fast")
    pin_die(model, recipe, faults)
    designs = [layer.hardware for layer in layers_of(model)]
    for design in designs:
        check_severity(recipe, design)
    if recipe.severity != (1, 1) and all(with_severity(d, 0.5) == d for d in designs):
        raise InputError("severity has no effect: this hardware has no variation or faults")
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
