"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.evaluation._cost import beat_cost
from hwaware.evaluation._inputs import rhythm_levels
from hwaware.evaluation._metrics import confusion_matrix
from hwaware.evaluation._monte_carlo import prepared
from hwaware.evaluation._sensitivity import layer_scores
from hwaware.evaluation._sweep import MAX_POINTS, settings_of

__all__ = [
    "MAX_POINTS",
    "beat_cost",
    "confusion_matrix",
    "layer_scores",
    "prepared",
    "rhythm_levels",
    "settings_of",
]
