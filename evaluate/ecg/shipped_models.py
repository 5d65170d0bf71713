"""The figures of the shipped models, on MIT-BIH's whole test split with the exact readout."""

import argparse
from typing import Any

import jax
import numpy as np
from flax import nnx

import hwaware
from hwaware.data import Beats, load_beats, split_beats
from hwaware.evaluation import Dies, evaluate, network_inputs
from hwaware.training import read_checkpoint

MSPAN = hwaware.Hardware.preset("mspan")
STUCK = {"stuck_lrs": 0.0175, "stuck_hrs": 0.0904}
CONDITIONS: dict[str, dict[str, float]] = {
    "flawless": {},
    "stuck": STUCK,
    "variation": {"variation": 1.0},
    "both": STUCK | {"variation": 1.0},
    "remapped": STUCK,
}
HEADER = "| | chips | accuracy | worst | balanced | sensitivity | precision |"


def row(name: str, scores: dict[str, Any]) -> None:
    def percents(values: Any, digits: int) -> list[str]:
        return ["-" if value is None else f"{100 * value:.{digits}f}" for value in values]

    overall = percents([scores[k] for k in ("accuracy", "worst_accuracy", "balanced_accuracy")], 2)
    by_class = [" / ".join(percents(scores[k].values(), 1)) for k in ("sensitivity", "precision")]
    print("|", " | ".join([name, str(len(scores["chips"])), *overall, *by_class]), "|", flush=True)


def folded_against_exact(model: hwaware.nn.DiSNN, beats: Beats) -> None:
    """How far training's folded sign gates are from the exact readout, on one chip."""
    x, side = network_inputs(model.network, beats.take(slice(0, None, 10)))
    run = jax.jit(lambda model, x, side: model(x, side, rngs=nnx.Rngs(0)))
    called = []
    for exact in (True, False):
        model.set_attributes(deterministic=exact)
        called.append(np.asarray(run(model, x, side)))
    same = np.mean(called[0].argmax(1) == called[1].argmax(1))
    right = [100 * np.mean(rates.argmax(1) == beats.label[::10]) for rates in called]
    print(
        f"folded readout, {len(x)} beats: the same class for {100 * same:.2f}%; rates differ by "
        f"{np.abs(called[0] - called[1]).mean():.4f}; accuracy {right[1]:.2f}% for {right[0]:.2f}%"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoint")
    parser.add_argument("--data", default="mitdb")
    parser.add_argument("--chips", type=int, default=20)
    parser.add_argument("--only", nargs="+", choices=[*CONDITIONS, "folded"], default=CONDITIONS)
    options = parser.parse_args()
    hwaware.use_all_cores()
    checkpoint = read_checkpoint(options.checkpoint)
    task, model = checkpoint.recipe.task, checkpoint.model()
    test = split_beats(load_beats(options.data, task), task).test
    kind = "synthetic beats" if test.synthetic else "beats"
    print(f"{len(test)} {kind}; always N scores {100 * np.mean(test.label == 0):.2f}%")
    print(HEADER)
    for name in options.only:
        if name == "folded":
            folded_against_exact(checkpoint.model(), test)
            continue
        chips, dies = options.chips if CONDITIONS[name] else 1, Dies(remap=name == "remapped")
        hardware = MSPAN.replace(**CONDITIONS[name])
        row(name, evaluate(model, test, hardware, chips=chips, dies=dies).to_dict())


if __name__ == "__main__":
    main()
