"""Scoring any model on simulated chips."""

from typing import TYPE_CHECKING

from hwaware._lazy import lazy_names

if TYPE_CHECKING:
    from hwaware.evaluation._dies import Dies
    from hwaware.evaluation._inputs import network_inputs
    from hwaware.evaluation._metrics import Evaluation, Scores
    from hwaware.evaluation._monte_carlo import classify, evaluate
    from hwaware.evaluation._sensitivity import sensitivity
    from hwaware.evaluation._sweep import Point, sweep

__all__ = [
    "Dies",
    "Evaluation",
    "Point",
    "Scores",
    "classify",
    "evaluate",
    "network_inputs",
    "sensitivity",
    "sweep",
]

__getattr__ = lazy_names(
    __name__,
    Dies="_dies",
    Evaluation="_metrics",
    Scores="_metrics",
    Point="_sweep",
    classify="_monte_carlo",
    evaluate="_monte_carlo",
    sensitivity="_sensitivity",
    sweep="_sweep",
    network_inputs="_inputs",
)
