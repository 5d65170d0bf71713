"""The threshold-adaptive leaky integrate-and-fire circuit of Jiang et al. 2021."""

from hwaware.circuits.neuron._layer import layer_netlist
from hwaware.circuits.neuron._match import Match, match_lif
from hwaware.circuits.neuron._netlist import netlist
from hwaware.circuits.neuron._neuron import Firing, Neuron, fire

__all__ = ["Firing", "Match", "Neuron", "fire", "layer_netlist", "match_lif", "netlist"]
