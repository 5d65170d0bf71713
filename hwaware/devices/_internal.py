"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.devices._base import MODELS
from hwaware.devices._noise import aged, changes_in_time, decays, in_proportion
from hwaware.devices._presets import placeholders
from hwaware.devices._ratios import expm1_ratio, log1p_ratio
from hwaware.devices._variation import parameter_names
from hwaware.devices._verify import plan_pulse
from hwaware.devices.fitting._noise import mean_and_sigma, time_slot
from hwaware.devices.fitting._solver import rms
from hwaware.devices.models._stanford import BOLTZMANN

__all__ = [
    "BOLTZMANN",
    "MODELS",
    "aged",
    "changes_in_time",
    "decays",
    "expm1_ratio",
    "in_proportion",
    "log1p_ratio",
    "mean_and_sigma",
    "parameter_names",
    "placeholders",
    "plan_pulse",
    "rms",
    "time_slot",
]
