"""One memristor: its switching dynamics, noise and drift, and how to program and fit it."""

from hwaware.devices._base import Device
from hwaware.devices._noise import CellNoise
from hwaware.devices._presets import PRESETS, preset
from hwaware.devices._pulse import Pulse, find_pulse
from hwaware.devices._trajectory import Trajectory, simulate
from hwaware.devices._variation import vary
from hwaware.devices._verify import Verification, program_and_verify
from hwaware.devices.fitting._fit import DeviceFit, fit_device
from hwaware.devices.fitting._measured import PulseTrain, Relaxation, Sweep
from hwaware.devices.fitting._noise import NoiseFit, fit_noise
from hwaware.devices.models._linear_drift import LinearDrift
from hwaware.devices.models._messaris import Messaris
from hwaware.devices.models._stanford import Stanford
from hwaware.devices.models._threshold import Threshold
from hwaware.devices.models._volatile import Volatile
from hwaware.devices.models._vteam import VTEAM

__all__ = [
    "PRESETS",
    "VTEAM",
    "CellNoise",
    "Device",
    "DeviceFit",
    "LinearDrift",
    "Messaris",
    "NoiseFit",
    "Pulse",
    "PulseTrain",
    "Relaxation",
    "Stanford",
    "Sweep",
    "Threshold",
    "Trajectory",
    "Verification",
    "Volatile",
    "find_pulse",
    "fit_device",
    "fit_noise",
    "preset",
    "program_and_verify",
    "simulate",
    "vary",
]
