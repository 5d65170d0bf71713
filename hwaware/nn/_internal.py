"""The door through which sibling packages use this one. Nothing here is promised to users."""

from hwaware.nn._chips import layers_of, layout_of
from hwaware.nn._disnn import connect, respond
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn._network import WEIGHT_RANGE, Stage
from hwaware.nn.conversion._convert import convert
from hwaware.nn.kernels._forward import Plan
from hwaware.nn.kernels._membrane import REACHED
from hwaware.nn.metering._disnn import expected_energy

__all__ = [
    "REACHED",
    "WEIGHT_RANGE",
    "CrossbarLayer",
    "Plan",
    "Stage",
    "connect",
    "convert",
    "expected_energy",
    "layers_of",
    "layout_of",
    "respond",
]
