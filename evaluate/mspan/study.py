"""What the MSPAN scripts share: their options, the network under study, and its beats."""

import argparse
import dataclasses
import functools
import json
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.output import write_csv
from hwaware import Hardware, InputError, use_all_cores
from hwaware.crossbar import Cost
from hwaware.data import Beats, Split, Task, load_beats, split_beats
from hwaware.evaluation import Dies, Evaluation, evaluate, network_inputs
from hwaware.nn import DiSNN, Network, cost
from hwaware.training import Checkpoint, Recipe, read_checkpoint, train

use_all_cores(1)  # one device, so that a training run does not depend on the number of cores

CHIP = Hardware.preset("mspan")
SHIPPED = Path(__file__).parents[2] / "checkpoints"
SAMPLE, CHIPS = 2000, 3
SCORES = ("accuracy", "balanced_accuracy")
TINY = Recipe(
    steps=100,
    learning_rate=0.15,
    task=Task(before=96, after=96, stride=8),
    network=Network(
        time_steps=4, channels=(5,), kernels=(3,), pools=(2,), hidden=(), thresholds=(8.25, 32.25)
    ),
)


@dataclasses.dataclass(frozen=True)
class Study:
    """A trained network with its metrics, all beats, their split, and a sample of test beats."""

    out: Path
    quick: bool
    checkpoint: Checkpoint
    metrics: list[dict[str, Any]]
    beats: Beats
    split: Split
    sample: Beats

    @property
    def caption(self) -> str:
        """Which beats are scored."""
        return f"{len(self.sample)} {'synthetic ' * self.beats.synthetic}test beats"

    @property
    def baseline(self) -> float:
        """The accuracy of always naming the sample's commonest class."""
        return np.bincount(self.sample.label).max() / len(self.sample)

    def scores(self, checkpoint: Checkpoint, designs: Sequence[Hardware]) -> list[Evaluation]:
        """The scores of the sample on each design: on a few chips where they can differ."""
        model, found = checkpoint.model(), {}
        for design in dict.fromkeys(designs):
            flawed = design.variation or design.stuck_lrs or design.stuck_hrs
            chips = CHIPS if flawed and not self.quick else 1
            found[design] = evaluate(model, self.sample, design, chips=chips)
        return [found[design] for design in designs]

    def trained(self, steps: int, init: Checkpoint | None = None, **changes: Any) -> Checkpoint:
        """A short run of the network's own recipe, with some fields changed."""
        recipe = self.checkpoint.recipe.replace(
            steps=TINY.steps if self.quick else steps, **changes
        )
        if recipe == TINY and init is None:
            return self.checkpoint
        return _train(recipe.replace(task=recipe.task.replace(validation=0)), self.beats, init)[0]

    def table(self, name: str, rows: Sequence[dict[str, Any]]) -> None:
        """Print rows, and write them to `name`.csv."""
        marked = [[*row.values(), self.beats.synthetic] for row in rows]
        write_csv(self.out / f"{name}.csv", [*rows[0], "synthetic"], marked)
        cells = [[f"{v:.4g}" if isinstance(v, float) else str(v) for v in r.values()] for r in rows]
        lines = [list(rows[0]), *cells]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            print(*(cell.rjust(width) for cell, width in zip(line, widths, strict=True)), sep="  ")


def options(description: str | None) -> argparse.Namespace:
    """The command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--data", help="a folder of records; mitdb, or with --quick synthetic")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--checkpoint", default="mspan", help="the network to study")
    which.add_argument("--quick", action="store_true", help="a tiny network; scores mean nothing")
    return parser.parse_args()


def open_study(description: str | None) -> Study:
    """The study that the command line asks for."""
    try:
        study = _open(**vars(options(description)))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    print(f"{study.caption}; always the commonest class scores {study.baseline:.4f}")
    return study


def faulty(level: float, hardware: Hardware = CHIP) -> Hardware:
    """With `level` times the paper's 1.75% of cells stuck on and 9.04% stuck off."""
    return hardware.replace(stuck_lrs=0.0175 * level, stuck_hrs=0.0904 * level)


def beat_cost(model: DiSNN, beats: Beats) -> Cost:
    """The cost of a mean beat on the first die, as `hwaware cost` gives it."""
    return cost(Dies().mount(model, 0), *network_inputs(model.network, beats))


def figures(scores: Evaluation) -> dict[str, Any]:
    """The means over the chips, as columns of a table."""
    result = scores.to_dict()
    by_class = {f"sens_{name}": share for name, share in result["sensitivity"].items()}
    return {**{name: result[name] for name in SCORES}, **by_class}


@functools.cache
def _open(out: Path, data: str | None, checkpoint: str, quick: bool) -> Study:
    if quick:
        beats = load_beats(data or "synthetic", TINY.task)
        trained, metrics = _train(TINY, beats)
    else:
        trained, metrics = read_checkpoint(checkpoint), _metrics(checkpoint)
        beats = load_beats(data or "mitdb", trained.recipe.task)
    split = split_beats(beats, trained.recipe.task)
    size = min(128 if quick else SAMPLE, len(split.test))
    # The sample that the commands' --limit takes with the seed 0.
    sample = split.test.take(np.sort(np.random.default_rng(0).choice(len(split.test), size, False)))
    return Study(out, quick, trained, metrics, beats, split, sample)


def _metrics(checkpoint: str) -> list[dict[str, Any]]:
    own = Path(checkpoint).expanduser()
    file = (own if (own / "run.toml").exists() else SHIPPED / checkpoint) / "metrics.jsonl"
    # What follows the last newline is empty, or a line that was cut short.
    return list(map(json.loads, file.read_text().split("\n")[:-1])) if file.exists() else []


def _train(
    recipe: Recipe, beats: Beats, init: Checkpoint | None = None
) -> tuple[Checkpoint, list[dict[str, Any]]]:
    with tempfile.TemporaryDirectory() as folder:
        metrics = train(recipe, beats, folder, init=init).metrics
        return read_checkpoint(folder), metrics
