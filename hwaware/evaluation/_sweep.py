"""Scoring a model over a grid of hardware settings."""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from hwaware import nn
from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware, alike, changed, refuse_idle
from hwaware.data import Beats
from hwaware.evaluation._dies import Dies
from hwaware.evaluation._metrics import Evaluation
from hwaware.evaluation._monte_carlo import evaluate

MAX_POINTS = 10_000


@dataclasses.dataclass(frozen=True, eq=False)
class Point:
    """One place on the grid, and the scores there."""

    settings: dict[str, Any]
    scores: Evaluation


def sweep(
    model: nn.DiSNN,
    beats: Beats,
    hardware: Hardware,
    grid: Mapping[str, Sequence[Any]],
    *,
    chips: int = 10,
    dies: Dies | None = None,
    calibration: Beats | None = None,
    start: int = 0,
) -> Iterator[Point]:
    """Evaluate every combination of some hardware fields, the last varying fastest.

    Every point uses the same dies, so a curve is not roughened by fresh draws. A sweep of
    real-valued fields compiles once.

    Args:
        model: As in `evaluate`, like `beats`, `chips`, `dies` and `calibration`.
        hardware: The design whose fields are changed.
        grid: The values of each field. Beside those of `Hardware` there are "wire_ohms",
            "on_off_ratio" and "device.NAME".
        start: The number of points to pass over, to resume.
    """
    places = settings_of(grid)
    designs = alike([changed(hardware, settings, True) for settings in places])
    refuse_idle(grid, designs)
    dies = dies or Dies()
    dies._check(designs)

    def point(settings: dict[str, Any], design: Hardware) -> Point:
        own = dies._for([design])
        scores = evaluate(model, beats, design, chips=chips, dies=own, calibration=calibration)
        return Point(settings, scores)

    return map(point, places[start:], designs[start:])


def settings_of(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """The grid's points, in the order in which they are run."""
    size = np.prod([len(values) for values in grid.values()], dtype=float)
    if not grid or not 0 < size <= MAX_POINTS:
        raise InputError(f"a grid needs a field, and 1 to {MAX_POINTS} points")
    plain = (np.asarray(v).tolist() if isinstance(v, np.ndarray) else v for v in grid.values())
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*plain)]
