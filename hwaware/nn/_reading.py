"""Program once, read many times: any model as pure functions that a study can compile.

A `Reader` holds only what is static, so that studies of one model share their compiled code,
whatever its weights, its chip and the values of its hardware.
"""

import dataclasses
from collections.abc import Hashable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware.crossbar import Chip, Programmed
from hwaware.crossbar._internal import Hardware, Specialized, has_neuron_mismatch
from hwaware.nn._calling import call
from hwaware.nn._crossbar import Stored
from hwaware.nn._disnn import InputRange, checked_inputs, connect, is_plain_disnn, respond
from hwaware.nn._network import Network
from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.kernels._forward import Plan


def stored_in(model: nnx.Module) -> list[Stored]:
    """Each crossbar layer's part."""
    layers = crossbar_layers(model).values()
    return [layer._crossbar.stored(layer._groups()) for layer in layers]


def chips_of(model: nnx.Module) -> list[Chip]:
    """Each crossbar layer's part of the present die."""
    return [layer._crossbar.chip for layer in crossbar_layers(model).values()]


class Reader(Hashable, Protocol):
    """The static part of a model in evaluation."""

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> Any:
        """Whatever else is done once a chip."""

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        """The outputs for the examples with these numbers."""


def reader_of(model: nnx.Module) -> tuple[Reader, Any]:
    """The model's reader, and the state that it takes."""
    if is_plain_disnn(model):
        return _SpikeReader(model.network, model._plan, model._input_range), ()
    model, designs = nnx.clone(model), []
    for layer in crossbar_layers(model).values():
        designs.append(Specialized(layer.hardware))
        layer._crossbar.blank(Hardware())
    graph, state = nnx.split(model)
    return _ModelReader(graph), (state, designs)


@dataclasses.dataclass(frozen=True)
class _ModelReader:
    graph: nnx.GraphDef

    def __hash__(self) -> int:
        return len(self.graph.nodes)  # A model's static attributes need not hash.

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> Any:
        return [(x, jax.random.key_data(chip.key)) for x, chip in zip(arrays, chips, strict=True)]

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        model = nnx.merge(self.graph, state[0], copy=True)
        layers = crossbar_layers(model).values()
        for layer, design, (array, die) in zip(layers, state[1], connected, strict=True):
            layer._crossbar.set_hardware(design.hardware)
            layer._crossbar.hold(array)
            if has_neuron_mismatch(design.hardware):
                layer._crossbar.key.set_value(die)
        return call(model, inputs, jax.random.fold_in(key, index[0]))


@dataclasses.dataclass(frozen=True)
class _SpikeReader:
    """The DiSNN also builds its look-up tables once a chip."""

    network: Network
    plan: Plan
    input_range: InputRange | None

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> Any:
        return connect(self.network, arrays, True)

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        x, side = checked_inputs(self.network, self.plan, self.input_range, *inputs)
        # An example's spikes depend on its number alone, and not on the device that gets it.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(index))
        return respond(self.network, self.plan, connected, x, side, keys)[0]
