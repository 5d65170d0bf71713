"""`hwaware sweep`."""

import dataclasses
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import tyro

from hwaware._errors import InputError
from hwaware._output import replacing, write_csv
from hwaware._parameters import check_count, check_number
from hwaware._runtime import anywhere, is_leader
from hwaware.cli._command import File, parse, report, table
from hwaware.cli._hardware import assignment, value_of
from hwaware.cli._machines import progress
from hwaware.cli._overwrite import refuse_overwrite
from hwaware.cli._study import Study, StudyOptions, open_study, percent
from hwaware.crossbar._internal import changed, refuse_idle
from hwaware.data._internal import arguments
from hwaware.evaluation import Evaluation, Point, sweep
from hwaware.evaluation._internal import MAX_POINTS, calibration_inputs, settings_of
from hwaware.plots._internal import plot_sweep
from hwaware.training._internal import digest, stored_weights


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sweep(StudyOptions):
    """Score a model over a grid of hardware settings, on the same chips at each point."""

    grid: Annotated[tyro.conf.UseAppendAction[list[str]], tyro.conf.arg(metavar="FIELD=VALUES")]
    """A field and its values, as variation=0,0.5,1 or as FIRST:LAST:COUNT. May be repeated."""
    chips: int = 10
    """How many chips to draw."""
    yield_accuracy: float = 0.95
    """The yield is the share of chips with at least this accuracy."""
    out: File = None
    """Write a CSV table. With it, the same command resumes a sweep that was interrupted."""


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Sweep, "sweep", argv)
    check_count("--chips", options.chips)
    check_number("--yield-accuracy", options.yield_accuracy, least=0, most=1)
    refuse_overwrite(options.input_files(), [options.out, options.plot])
    subject = options.subject()
    grid, fixed = _grid(options), options.changes()
    places = settings_of(grid)
    base = subject.options.base(subject.default)
    designs = [changed(base, {**fixed, **place}, subject.spiking) for place in places]
    refuse_idle(fixed, designs)
    study = open_study(options, subject, designs[0])
    journal = _Journal(options.out, _identity(options, study, grid))
    points = [
        Point(settings, Evaluation(np.array(counts), study.classes, study.examples.synthetic))
        for settings, counts in zip(places, journal.done, strict=False)
    ]
    anywhere(True)  # every process has read the journal before the first one adds to it
    chips: dict[str, Any] = {"chips": options.chips, "dies": study.dies, "start": len(points)}
    run = sweep(
        study.model, study.examples, study.hardware, grid, calibration=study.calibration, **chips
    )
    with progress() as bar:
        task = bar.add_task("points", total=len(places), completed=len(points))
        for point in run:
            points.append(point)
            journal.add(point)
            bar.advance(task)

    rows = [_row(point, options.yield_accuracy) for point in points]
    title = study.title(options.checkpoint, options.chips)
    if options.out and is_leader():
        write_csv(options.out, list(rows[0]), (list(row.values()) for row in rows))
        journal.close()
    if options.plot and is_leader():
        plot_sweep(options.plot, points, options.yield_accuracy, title)
    result = {
        **study.context(),
        "yield_accuracy": options.yield_accuracy,
        "points": [
            {"settings": point.settings, "yield": row["yield"], **point.scores.to_dict()}
            for point, row in zip(points, rows, strict=True)
        ],
    }
    shown = ("accuracy", "worst_accuracy", "balanced_accuracy", "yield")
    cells = ([*(row[name] for name in grid), *(percent(row[n]) for n in shown)] for row in rows)
    baseline = f"Always the commonest class scores {percent(rows[0]['majority_baseline'])}."
    header = [*grid, "accuracy", "worst chip", "balanced", "yield"]
    report(options, result, table(title, header, cells), baseline)


def _grid(options: Sweep) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name, text in map(assignment, options.grid):
        if name in grid or name in options.changes():
            raise InputError(f"{name} is given twice")
        if ":" not in text:
            grid[name] = [value_of(value.strip()) for value in text.split(",")]
            continue
        if text.count(":") != 2:
            raise InputError(f"the range {text!r} must have the form FIRST:LAST:COUNT")
        *ends, count = map(value_of, text.split(":"))
        first, last = (check_number(f"the range of {name}", end) for end in ends)
        values = np.linspace(first, last, check_count("COUNT", count, least=2, most=MAX_POINTS))
        whole = type(ends[0]) is type(ends[1]) is int and (values % 1 == 0).all()
        grid[name] = [int(value) if whole else float(f"{value:.12g}") for value in values]
    return grid


def _row(point: Point, least: float) -> dict[str, Any]:
    scores = point.scores.to_dict()
    names = "accuracy accuracy_std worst_accuracy balanced_accuracy majority_baseline"
    return {
        **point.settings,
        **{name: scores[name] for name in names.split()},
        "yield": float((point.scores.accuracy >= least).mean()),
        **{f"sensitivity_{name}": share for name, share in scores["sensitivity"].items()},
        "chips": len(scores["chips"]),
        "beats": scores["beats"],
        "synthetic": scores["synthetic"],
        "examples": scores["examples"],
    }


def _identity(options: Sweep, study: Study, grid: dict[str, list[Any]]) -> str:
    """A digest of all that the scores depend on."""
    maps = {name: getattr(study.dies, name) for name in ("faults", "conductances")}
    inputs = calibration_inputs(study.model, study.calibration) or ()
    arrays = {str(n): array for n, array in enumerate((*arguments(study.examples), *inputs))}
    arrays.update(stored_weights(study.checkpoint), label=study.examples.targets)
    arrays.update({name: array for name, array in maps.items() if array is not None})
    parts = [
        digest(arrays),
        study.hardware.to_dict(),
        grid,
        options.chips,
        options.seed,
        options.remap,
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Journal:
    """The points that are done, kept beside the table until it is written."""

    def __init__(self, out: Path | None, identity: str) -> None:
        self._file = None if out is None else out.with_name(f"{out.name}.progress")
        self._identity, self.done = identity, []
        if out is not None and out.is_dir():
            raise InputError(f"cannot write {out}: it is a folder")
        if self._file is not None and self._file.exists():
            try:
                stored = json.loads(self._file.read_text())
                self.done = {stored["identity"]: stored["confusions"]}[identity]
            except (ValueError, KeyError, TypeError):
                raise InputError(
                    f"{self._file} holds another unfinished sweep: repeat its command, delete it, "
                    "or name another --out"
                ) from None

    def add(self, point: Point) -> None:
        self.done.append(point.scores.confusions.tolist())
        if self._file is not None and is_leader():
            with replacing(self._file) as partial:
                partial.write_text(
                    json.dumps({"identity": self._identity, "confusions": self.done})
                )

    def close(self) -> None:
        if self._file is not None:
            self._file.unlink(missing_ok=True)
