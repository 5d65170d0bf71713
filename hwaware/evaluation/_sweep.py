"""Scoring a model over a grid of hardware settings."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware, alike, changed, refuse_idle
from hwaware.data import Beats
from hwaware.data._internal import Data
from hwaware.evaluation._dies import Dies, check_dies, dies_for
from hwaware.evaluation._inputs import inputs_of
from hwaware.evaluation._monte_carlo import evaluate
from hwaware.evaluation._tallies import Metric
from hwaware.nn._internal import refuse_idle_accumulator, takes_spikes

MAX_POINTS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """One place on the grid, and the `Evaluation` or the `Scores` there."""

    settings: dict[str, Any]
    scores: Any


def sweep(
    model: nnx.Module,
    beats: Data | Beats,
    hardware: Hardware,
    grid: Mapping[str, Sequence[Any]],
    *,
    chips: int = 10,
    dies: Dies | None = None,
    calibration: Data | Beats | None = None,
    metric: Metric | None = None,
    batch_size: int | None = None,
    start: int = 0,
) -> Iterator[Point]:
    """Evaluate every combination of some hardware fields, the last varying fastest.

    Every point uses the same dies, so a curve is not roughened by fresh draws. A sweep of
    real-valued fields compiles once.

    Args:
        model: As in `evaluate`, like the arguments that are not described here.
        beats: As there, but an iterable is read once for each point.
        hardware: The design whose fields are changed.
        grid: The values of each field. Beside those of `Hardware` there are "wire_ohms",
            "on_off_ratio", "device.NAME", and "FLAW.NAME" for a flaw of your own.
        start: The number of points to pass over, to resume.
    """
    places = settings_of(grid)
    spiking = takes_spikes(model)
    designs = alike([changed(hardware, settings, spiking) for settings in places])
    refuse_idle(grid, designs)
    refuse_idle_accumulator(model, grid, designs)
    dies = dies or Dies()
    check_dies(dies, designs)
    if isinstance(beats, Iterator) and len(places) - start > 1:
        raise InputError("a generator can be read only once: give the function that makes it")
    if isinstance(calibration, Iterator):
        calibration = inputs_of(model, calibration)
    options: dict[str, Any] = {"chips": chips, "metric": metric, "batch_size": batch_size}

    def point(settings: dict[str, Any], design: Hardware) -> Point:
        own = dies_for(dies, [design])
        scores = evaluate(model, beats, design, dies=own, calibration=calibration, **options)
        return Point(settings, scores)

    return map(point, places[start:], designs[start:])


def settings_of(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """The grid's points, in the order in which they are run."""
    size = np.prod([len(values) for values in grid.values()], dtype=float)
    if not grid or not 0 < size <= MAX_POINTS:
        raise InputError(f"a grid needs a field, and 1 to {MAX_POINTS} points")
    plain = (np.asarray(v).tolist() if isinstance(v, np.ndarray) else v for v in grid.values())
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*plain)]
