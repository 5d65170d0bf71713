"""A graph while it is written."""

import collections
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from flax import nnx

from hwaware.nn._layers import CrossbarLayer
from hwaware.nn.conversion._inventory import entries
from hwaware.nn.conversion.nir._file import Graph, Node
from hwaware.nn.conversion.nir._nodes import Shape, channels_first, inner_shape

# For a crossbar, and whether it gets spikes: what each input adds to its outputs, and then none.
Held = Callable[[CrossbarLayer, bool], np.ndarray]


class Signal(NamedTuple):
    """The output of a node, and what is known of its values.

    Attributes:
        shape: As in NIR.
        binary: Whether they are 0 or 1.
        signed: Whether they may be negative.
        grid: A step of which they are all multiples.
        order: For a flattened map, where each of its values is in the model's own flattening.
    """

    name: str
    shape: Shape
    binary: bool = False
    signed: bool = True
    grid: float | None = None
    order: np.ndarray | None = None

    def as_spikes(self) -> "Signal":
        """The same, known to be 0 or 1."""
        return self._replace(binary=True, signed=False)

    def spread(self, value: Any) -> np.ndarray:
        """A layer's constant, for each element."""
        each = np.broadcast_to(np.asarray(value, np.float32), inner_shape(self.shape))
        return np.ascontiguousarray(channels_first(each, len(self.shape)))


class Draft:
    """`stand_ins` has, for each thing that NIR lacks, the layers where other nodes make it up."""

    def __init__(self, model: nnx.Module, dt: float, held: Held) -> None:
        self.graph, self.dt, self._held = Graph({}, {}, {"dt": dt}), dt, held
        self.stand_ins = collections.defaultdict[str, list[str]](list)
        self.made_up = set[str]()  # the nodes of those
        self._crossbars = {id(x.module): x.layer for x in entries(model) if x.on_chip}

    def add(
        self,
        name: str,
        kind: str,
        sources: Sequence[Signal],
        to: Shape | None = None,
        **fields: Any,
    ) -> Signal:
        """Add a node that takes the sum of `sources`, and gives the shape `to`, or else theirs."""
        self.graph.nodes[name] = Node(kind, fields)
        self.graph.sources[name] = [source.name for source in sources]
        return Signal(name, to or sources[0].shape)

    def input(self, name: str, shape: Shape, binary: bool) -> Signal:
        """Add an input."""
        signal = self.add(name, "Input", [], shape, input_type=np.array(shape))
        return signal.as_spikes() if binary else signal

    def output(self, name: str, sources: Sequence[Signal]) -> None:
        """Add an output."""
        self.add(name, "Output", sources, output_type=np.array(sources[0].shape))

    def affine(self, layer: Any) -> tuple[np.ndarray, bool]:
        """A layer's matrix above its bias, and whether it is known to get spikes."""
        if (cells := self._crossbars.get(id(layer))) is not None:
            affine = np.array(self._held(cells, cells._crossbar.spikes), float)
        else:
            mask = getattr(layer, "mask", None)
            kernel = np.asarray(layer.kernel[...] * (1 if mask is None else mask), float)
            matrix = np.moveaxis(kernel, -2, 0).reshape(-1, kernel.shape[-1])
            affine = np.vstack([matrix, np.zeros(kernel.shape[-1])])
        if layer.bias is not None:
            affine[-1] += np.asarray(layer.bias[...], float)
        return affine, cells is not None and cells._crossbar.spikes
