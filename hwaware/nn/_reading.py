"""Program once, read many times: any model as pure functions that a study can compile.

A `Reader` holds only what is static, so that studies of one model share their compiled code,
whatever its weights, its chip and the values of its hardware.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware.crossbar import Chip, Programmed
from hwaware.crossbar._internal import Hardware, Specialized, has_neuron_mismatch
from hwaware.nn._calling import call
from hwaware.nn._crossbar import ChipState, Stored
from hwaware.nn._disnn import connect, is_plain_disnn, respond
from hwaware.nn._disnn_inputs import InputRange, checked_inputs
from hwaware.nn._layers import CrossbarConv, CrossbarLayer, CrossbarLinear
from hwaware.nn._network import Network, Plan
from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.kernels._synapses import Synapses


def stored_in(model: nnx.Module) -> list[Callable[[], Stored]]:
    """Each crossbar layer's part. It copies the weights, so it is made when it is asked for."""
    return [functools.partial(_stored, layer) for layer in crossbar_layers(model).values()]


def _stored(layer: CrossbarLayer) -> Stored:
    return layer._crossbar.stored(layer._groups())


def chips_of(model: nnx.Module) -> list[Chip]:
    """Each crossbar layer's part of the present die."""
    return [layer._crossbar.chip for layer in crossbar_layers(model).values()]


class Connector(Hashable, Protocol):
    """Some layers that are programmed together."""

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> list[Any]:
        """Whatever else is done once a chip."""


class Reader(Hashable, Protocol):
    """The static part of a model in evaluation."""

    def connectors(self) -> list[tuple[Connector, slice]]:
        """Each with its layers. What they give, end to end, is `connected`."""

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        """The outputs for the examples with these numbers."""


def reader_of(model: nnx.Module) -> tuple[Reader, Any]:
    """The model's reader, and the state that it takes."""
    if is_plain_disnn(model):
        return _SpikeReader(model.network, model._plan, model._input_range), ()
    model, designs, tabulated = nnx.clone(model), [], []
    for layer in crossbar_layers(model).values():
        is_twin = isinstance(layer, CrossbarLinear | CrossbarConv) and not layer._stack
        tabulated.append(is_twin and layer._crossbar.spikes and layer._banks == 1)
        designs.append(Specialized(layer.hardware))
        layer._crossbar.blank(Hardware())
    graph, state = nnx.split(model)
    leaves, structure = jax.tree.flatten((state, designs))  # or each block would wait for that
    return _ModelReader(graph, structure, tuple(tabulated)), leaves


class _OneLayer(NamedTuple):
    """Layers of one shape then share their compiled code, and only one needs scratch memory."""

    tabulated: bool

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> list[Any]:
        (array,), (chip,) = arrays, chips
        tables = Synapses.of(array, 1.0, True) if self.tabulated else None
        return [(array, jax.random.key_data(chip.key), tables)]


@dataclasses.dataclass(frozen=True)
class _ModelReader:
    """A layer that is promised spikes is `tabulated` once a chip."""

    graph: nnx.GraphDef
    structure: Any
    tabulated: tuple[bool, ...]

    def __hash__(self) -> int:
        return len(self.graph.nodes)  # A model's static attributes need not hash.

    def connectors(self) -> list[tuple[Connector, slice]]:
        return [(_OneLayer(flag), slice(n, n + 1)) for n, flag in enumerate(self.tabulated)]

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        state, designs = jax.tree.unflatten(self.structure, state)
        model = nnx.merge(self.graph, state, copy=True)
        layers = crossbar_layers(model).values()
        for layer, design, (array, die, tables) in zip(layers, designs, connected, strict=True):
            layer._crossbar.set_hardware(design.hardware)
            layer._crossbar.hold(array)
            if tables is not None:
                layer._held_tables = nnx.data(ChipState(tables))
            if has_neuron_mismatch(design.hardware):
                layer._crossbar.key.set_value(die)
        return call(model, inputs, jax.random.fold_in(key, index[0]))


@dataclasses.dataclass(frozen=True)
class _SpikeReader:
    """The DiSNN needs no state, and encodes each example with a key of its own."""

    network: Network
    plan: Plan
    input_range: InputRange | None

    def connectors(self) -> list[tuple[Connector, slice]]:
        return [(self, slice(None))]

    def connect(self, arrays: list[Programmed], chips: list[Chip]) -> list[Any]:
        return connect(self.network, self.plan, arrays, [chip.key for chip in chips], True)

    def read(self, state: Any, connected: Any, key: Array, index: Array, inputs: tuple) -> Any:
        x, side = checked_inputs(self.network, self.plan, self.input_range, *inputs)
        # An example's spikes depend on its number alone, and not on the device that gets it.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.asarray(index))
        return respond(self.network, connected, x, side, keys)[0]
