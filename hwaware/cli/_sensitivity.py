"""`hwaware sensitivity`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from flax import nnx

from hwaware._parameters import check_count
from hwaware._runtime import is_leader
from hwaware.cli._command import parse, report, table
from hwaware.cli._study import StudyOptions, open_study, percent
from hwaware.data._internal import arguments
from hwaware.evaluation import sensitivity
from hwaware.evaluation._internal import layer_scores, prepared
from hwaware.nn._internal import call_options
from hwaware.plots._internal import plot_sensitivity
from hwaware.training import Recipe
from hwaware.training._internal import cross_entropy, loss_of

_GRADIENT_EXAMPLES = {True: 512, False: 128}  # for spikes, and for other models
_KNOBS_A_TABLE = 4


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(StudyOptions):
    """Show where a chip loses its accuracy: scores with the flaws in one layer at a time, and the
    gradient of the loss in wire resistance, on/off ratio, variation and your own flaws."""

    chips: int = 2
    """How many chips to draw."""


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Sensitivity, "sensitivity", argv)
    check_count("--chips", options.chips)
    subject = options.subject()
    study = open_study(options, subject, subject.hardware())
    chips: dict[str, Any] = {"chips": options.chips, "dies": study.dies}
    model = prepared(study.model, None, study.calibration)
    cases = layer_scores(model, study.examples, **chips)
    scores = {name: case.to_dict() for name, case in cases.items()}
    order = np.random.default_rng(0).permutation(len(study.examples))
    sample, recipe = (
        study.examples.take(order[: _GRADIENT_EXAMPLES[subject.spiking]]),
        study.checkpoint.recipe,
    )

    def loss(model: nnx.Module) -> jax.Array:
        outputs = model(*arguments(sample), **call_options(model, arguments(sample)))
        labels = jax.numpy.asarray(sample.targets)
        if isinstance(recipe, Recipe):
            return loss_of(recipe, outputs, labels)
        return cross_entropy(outputs, labels).mean()

    gradients = sensitivity(loss, model, **chips)
    knobs = list(next(iter(gradients.values())))
    total = {knob: sum(layer[knob] for layer in gradients.values()) for knob in knobs}

    def brief(name: str) -> dict[str, Any]:
        return {key: scores[name][key] for key in ("accuracy", "balanced_accuracy", "sensitivity")}

    result = {
        **study.context(),
        **brief("all"),
        "majority_baseline": scores["all"]["majority_baseline"],
        "gradient": total,
        "flawless": brief("none"),
        "layers": {name: {**brief(name), "gradient": own} for name, own in gradients.items()},
    }
    title = study.title(options.checkpoint, options.chips)
    if options.plot and is_leader():
        plot_sensitivity(options.plot, result, title)
    kinds = ("accuracy", "balanced_accuracy")
    rows = (
        [name, *(percent(scores[name][k]) for k in kinds)] for name in ("none", *gradients, "all")
    )
    shown = [table(title, ["flaws in", "accuracy", "balanced"], rows)]
    heading = f"{'Surrogate gradient' if subject.spiking else 'Gradient'} of the loss"
    for some in (knobs[at : at + _KNOBS_A_TABLE] for at in range(0, len(knobs), _KNOBS_A_TABLE)):
        layers = {**gradients, "all": total}.items()
        slopes = ([name, *(f"{own[knob]:+.2g}" for knob in some)] for name, own in layers)
        shown.append(table(heading, ["in", *some], slopes))
    baseline = percent(result["majority_baseline"])
    note = f"The wires' gradients are per ohm. Always the commonest class scores {baseline}."
    report(options, result, *shown, note)
