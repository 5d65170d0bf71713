"""`hwaware sensitivity`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hwaware._parameters import check_count
from hwaware._runtime import is_leader
from hwaware.cli._command import parse, report, table
from hwaware.cli._study import StudyOptions, open_study, percent
from hwaware.evaluation import network_inputs, sensitivity
from hwaware.evaluation._internal import layer_scores, prepared
from hwaware.nn import DiSNN
from hwaware.plots._internal import figure
from hwaware.training._internal import loss_of

_GRADIENT_BEATS = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensitivity(StudyOptions):
    """Show where a chip loses its accuracy: scores with the flaws in one layer at a time, and the
    gradient of the loss in wire resistance, on/off ratio and variation."""

    chips: int = 2
    """How many chips to draw."""


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Sensitivity, "sensitivity", argv)
    check_count("--chips", options.chips)
    study = open_study(options)
    chips: dict[str, Any] = {"chips": options.chips, "dies": study.dies}
    model = prepared(study.model, None, study.calibration)
    cases = layer_scores(model, study.beats, **chips)
    scores = {name: case.to_dict() for name, case in cases.items()}
    sample = study.beats.take(
        np.random.default_rng(0).permutation(len(study.beats))[:_GRADIENT_BEATS]
    )

    def loss(model: DiSNN) -> jax.Array:
        rates = model(*network_inputs(model.network, sample))
        return loss_of(study.checkpoint.recipe, rates, jax.numpy.asarray(sample.label))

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
        _plot(options.plot, result, title)
    rows = (
        [name, percent(scores[name]["accuracy"]), percent(scores[name]["balanced_accuracy"])]
        + [f"{slopes[knob]:+.2g}" if slopes else "" for knob in knobs]
        for name, slopes in {"none": {}, **gradients, "all": total}.items()
    )
    note = (
        "The last four columns are surrogate gradients of the loss, the wires' per ohm. "
        f"Always the commonest class scores {percent(result['majority_baseline'])}."
    )
    report(
        options,
        result,
        table(
            title,
            ["flaws in", "accuracy", "balanced", *(k.replace("_off_ratio", "/off") for k in knobs)],
            rows,
        ),
        note,
    )


def _plot(path: Path, result: dict[str, Any], title: str) -> None:
    layers = result["layers"]
    with figure(path, 12, 3.4) as drawing:
        drawing.suptitle(title, parse_math=False)
        lost, *panels = drawing.subplots(1, 1 + len(result["gradient"]), sharey=True)
        points = [result["flawless"]["accuracy"] - layer["accuracy"] for layer in layers.values()]
        lost.barh(list(layers), 100 * np.array(points), color="C3")
        lost.set_title("points lost with flaws here alone")
        lost.invert_yaxis()
        for axes, knob in zip(panels, result["gradient"], strict=True):
            axes.barh(list(layers), [layer["gradient"][knob] for layer in layers.values()])
            axes.set_title(f"d loss / d {knob}")
            axes.locator_params("x", nbins=3)
