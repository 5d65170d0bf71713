"""`hwaware train`."""

import itertools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hwaware._errors import InputError
from hwaware._runtime import is_leader
from hwaware.cli._command import parse, report, table
from hwaware.cli._machines import progress
from hwaware.cli._study import percent
from hwaware.cli._train_job import Train, job_of
from hwaware.plots._internal import plot_training
from hwaware.training._internal import expanded

_CLASSES_SHOWN = 20


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Train, "train", argv)
    options.start()
    if options.out is None and (options.resume or options.distributed or options.coordinator):
        raise InputError("--resume, and a run on several processes, need --out")
    out = options.out or next(
        p for n in itertools.count(1) if not (p := Path(f"runs/{n}")).exists()
    )
    out = expanded(out)
    job = job_of(options, out)
    kind = f"{'synthetic ' if job.synthetic else 'recorded ' * (job.noun == 'beat')}{job.noun}s"

    with progress() as bar:
        task = bar.add_task("compiling", total=job.steps)

        def show(line: dict[str, Any]) -> None:
            bar.update(task, completed=line["step"], description=f"loss {line['loss']:.4f}")
            if "validation" in line and is_leader():
                scores = ", ".join(" ".join(row) for row in _scores(line)[:2])
                print(f"step {line['step']} of {job.steps}: {scores}", file=sys.stderr)

        outcome = job.start(
            seed=options.seed,
            resume=options.resume,
            save_every=options.save_every,
            on_metrics=show,
        )
    for path in filter(None, (out / "curve.png", options.plot) if is_leader() else ()):
        plot_training(path, outcome.metrics, f"Training on {kind}")
    last = outcome.metrics[-1] if outcome.metrics else {}
    result = {
        "checkpoint": out,
        "steps": outcome.steps,
        "beats_per_second": outcome.beats_per_second,
        "examples_per_second": outcome.examples_per_second,
        "loss": last.get("loss"),
        "validation": last.get("validation"),
        "synthetic": job.synthetic,
    }
    rows = [("steps", outcome.steps), (f"{job.noun}s a second", round(outcome.beats_per_second))]
    report(options, result, table(f"{out}, trained on {kind}", ["", ""], rows + _scores(last)))


def _scores(line: dict[str, Any]) -> list[Any]:
    if "accuracy" not in line.get("validation", {}):
        return []
    scores = line["validation"]
    shown = scores["sensitivity"] if len(scores["sensitivity"]) <= _CLASSES_SHOWN else {}
    return [
        ("validation accuracy", percent(scores["accuracy"])),
        ("balanced accuracy", percent(scores["balanced_accuracy"])),
        ("always the commonest class", percent(scores["majority_baseline"])),
        *((f"sensitivity {name}", percent(share)) for name, share in shown.items()),
    ]
