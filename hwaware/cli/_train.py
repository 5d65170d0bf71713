"""`hwaware train`."""

import dataclasses
import itertools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import tyro

from hwaware._errors import InputError
from hwaware._runtime import is_leader
from hwaware.cli._command import File, PlotOptions, parse, report, table
from hwaware.cli._hardware import HardwareOptions
from hwaware.cli._machines import MachineOptions, progress
from hwaware.cli._study import DataName, percent
from hwaware.crossbar._internal import Hardware
from hwaware.data import load_beats
from hwaware.nn import tile_shape
from hwaware.plots._internal import plot_training
from hwaware.training import Checkpoint, Recipe, read_checkpoint, read_recipe, train
from hwaware.training._internal import expanded, read_run


@dataclasses.dataclass(frozen=True, kw_only=True)
class Train(MachineOptions, HardwareOptions, PlotOptions):
    """Train a spiking network through simulated chips."""

    recipe: Annotated[str | None, tyro.conf.Positional, tyro.conf.arg(metavar="RECIPE")] = None
    """A TOML file, or quick, mspan, robust or inter-patient. The default is the recipe of the run
    that is resumed, or of --init, or else quick."""
    data: DataName
    """A folder of annotated WFDB records, mitdb (downloaded once) or synthetic."""
    out: Annotated[Path | None, tyro.conf.arg(metavar="DIR")] = None
    """A new or empty folder for the run. The default is the first free runs/N."""
    steps: int | None = None
    """In place of the recipe's. The schedule scales with it."""
    batch_size: int | None = None
    """In place of the recipe's."""
    learning_rate: float | None = None
    """In place of the recipe's."""
    lead: str | None = None
    """The signal to read, in place of the recipe's."""
    resume: bool = False
    """Go on from the last save in --out, or start afresh if there is none."""
    init: Annotated[str | None, tyro.conf.arg(metavar="CHECKPOINT")] = None
    """Fine-tune: start from these weights."""
    chip: int | None = None
    """Train for one chip alone: the first of `hwaware evaluate --seed CHIP`."""
    fault_map: File = None
    """Train for one chip alone, with these measured faults."""
    save_every: float = 60.0
    """Seconds between saves."""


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
    init = None if options.init is None else read_checkpoint(options.init)
    recipe, faults = _recipe(options, out, init), None
    if options.fault_map is not None:
        from hwaware.data import read_fault_map

        faults = read_fault_map(options.fault_map, tile_shape(recipe._model(0)))
    beats = load_beats(options.data, recipe.task)
    kind = "synthetic beats" if beats.synthetic else "recorded beats"

    with progress() as bar:
        task = bar.add_task("compiling", total=recipe.steps)

        def show(line: dict[str, Any]) -> None:
            bar.update(task, completed=line["step"], description=f"loss {line['loss']:.4f}")
            if "validation" in line and is_leader():
                scores = ", ".join(" ".join(row) for row in _scores(line)[:2])
                print(f"step {line['step']} of {recipe.steps}: {scores}", file=sys.stderr)

        outcome = train(
            recipe,
            beats,
            out,
            seed=options.seed,
            resume=options.resume,
            init=init,
            faults=faults,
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
        "loss": last.get("loss"),
        "validation": last.get("validation"),
        "synthetic": beats.synthetic,
    }
    rows = [("steps", outcome.steps), ("beats a second", round(outcome.beats_per_second))]
    report(options, result, table(f"{out}, trained on {kind}", ["", ""], rows + _scores(last)))


def _recipe(options: Train, out: Path, init: Checkpoint | None) -> Recipe:
    if options.recipe is not None:
        recipe = read_recipe(options.recipe)
    elif options.resume and (out / "run.toml").exists():
        recipe = read_run(out).recipe
    else:
        recipe = read_recipe("quick") if init is None else init.recipe
    names = ("steps", "batch_size", "learning_rate", "chip")
    changes = {name: value for name in names if (value := getattr(options, name)) is not None}
    default: Hardware | None = recipe.hardware
    if options.chip is not None or options.fault_map is not None:
        # One chip is described as for `evaluate`, so that the same flags name the same chip.
        changes["severity"], default = (1.0, 1.0), None if options.init else default
    task = recipe.task.replace(lead=options.lead or recipe.task.lead)
    hardware = options.hardware_from(default, powered=bool(recipe.energy_weight))
    return recipe.replace(**changes, task=task, hardware=hardware)


def _scores(line: dict[str, Any]) -> list[Any]:
    if "validation" not in line:
        return []
    scores = line["validation"]
    return [
        ("validation accuracy", percent(scores["accuracy"])),
        ("balanced accuracy", percent(scores["balanced_accuracy"])),
        ("always the commonest class", percent(scores["majority_baseline"])),
        *((f"sensitivity {name}", percent(share)) for name, share in scores["sensitivity"].items()),
    ]
