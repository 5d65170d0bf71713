"""Flax NNX: crossbar layers, spiking neurons, encoders and the DiSNN."""

from hwaware.nn._calibration import calibrate
from hwaware.nn._chips import (
    keep_chip,
    new_chip,
    programmed,
    remap,
    reprogram,
    tile_shape,
    use_measured,
)
from hwaware.nn._crossbar import LearnedRange
from hwaware.nn._disnn import DiSNN
from hwaware.nn._encoders import poisson_encode, sigma_delta_encode
from hwaware.nn._layers import CrossbarConv, CrossbarLinear
from hwaware.nn._learned_ranges import learn_ranges
from hwaware.nn._network import Network
from hwaware.nn._redesign import set_hardware
from hwaware.nn.conversion._inventory import crossbar_layers, digital_layers
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.conversion._summary import coverage, summary
from hwaware.nn.metering._meter import cost
from hwaware.nn.neurons._equations import NeuronState
from hwaware.nn.neurons._lif import LIF, AdaptiveLIF, CubaLIF
from hwaware.nn.neurons._readout import LeakyReadout
from hwaware.nn.neurons._recurrent import Recurrent
from hwaware.nn.stacks._maps import Flatten, MaxPool
from hwaware.nn.stacks._sequential import SpikingSequential

__all__ = [
    "LIF",
    "AdaptiveLIF",
    "CrossbarConv",
    "CrossbarLinear",
    "CubaLIF",
    "DiSNN",
    "Flatten",
    "LeakyReadout",
    "LearnedRange",
    "MaxPool",
    "Network",
    "NeuronState",
    "Recurrent",
    "SpikingSequential",
    "calibrate",
    "cost",
    "coverage",
    "crossbar_layers",
    "digital_layers",
    "keep_chip",
    "learn_ranges",
    "new_chip",
    "one_die",
    "poisson_encode",
    "programmed",
    "remap",
    "reprogram",
    "set_hardware",
    "sigma_delta_encode",
    "summary",
    "tile_shape",
    "use_measured",
]
