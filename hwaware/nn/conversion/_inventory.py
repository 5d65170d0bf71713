"""A model's layers with weight matrices, whether built, swapped in or found by tracing."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from flax import nnx

from hwaware.nn._layers import CrossbarLayer
from hwaware.nn.conversion.tracing._layer import (
    MATRICES,
    UNUSED,
    Path,
    TracedLayer,
    all_traced_layers,
    innermost,
    matrices_of,
    traced_layers,
)
from hwaware.nn.neurons._stateful import Stateful


class Entry(NamedTuple):
    """One layer. A filter sees `path` and `module`, and `layer` is that or a `TracedLayer`."""

    name: str
    path: Path
    module: nnx.Module
    layer: Any
    on_chip: bool

    @property
    def reason(self) -> str:
        """What is known of why no crossbar can take it."""
        traced = isinstance(self.layer, TracedLayer)
        return self.layer._matrix.reason if traced else type(self.module).__name__

    @property
    def counts(self) -> bool:
        """Whether it enters a product, as far as is known."""
        return self.reason != UNUSED


def entries(model: nnx.Module) -> Iterator[Entry]:
    """All of them, module by module."""
    for path, module in nnx.iter_modules(model):
        name = ".".join(map(str, path))
        if isinstance(module, CrossbarLayer):
            yield Entry(name, path, module, module, True)
        elif isinstance(module, Stateful):  # The constants of a map of neurons are no matrix.
            pass
        elif matrices_of(module) and MATRICES not in vars(innermost(model, path)[1]):
            yield Entry(name, path, module, module, False)
        for layer in (x for x in traced_layers(path, module) if not x._matrix.alias):
            yield Entry(layer._name, _path_of(layer), layer._holder, layer, layer._on_chip)


def crossbar_layers(model: nnx.Module) -> dict[str, Any]:
    """The layers that are on crossbars, by dotted path. Tiles are numbered in this order.

    Each has a `kernel` and a `hardware`. One that tracing found is not a module of the model.
    """
    return {entry.name: entry.layer for entry in entries(model) if entry.on_chip}


def digital_layers(model: nnx.Module) -> dict[str, nnx.Module]:
    """The layers with a weight matrix that are not on crossbars, by dotted path.

    In a traced model, a matrix that enters no product, such as an embedding, does not count.
    """
    return {x.name: x.module for x in entries(model) if x.counts and not x.on_chip}


def has_traced(model: nnx.Module) -> bool:
    """Whether any layer on a crossbar was found by tracing."""
    return any(layer._on_chip for layer in all_traced_layers(model))


def has_folded(model: nnx.Module) -> bool:
    """Whether a batch norm is folded into any layer on a crossbar."""
    return any(layer._on_chip and layer._matrix.gains for layer in all_traced_layers(model))


def _path_of(layer: TracedLayer) -> Path:
    """As its name goes, also where a key has dots in it, like those of an ONNX file."""
    keys = (*layer._place, *layer._matrix.path)
    path = [part for key in keys for part in (key.split(".") if isinstance(key, str) else [key])]
    return tuple(path[:-1] if path[-1] in ("kernel", "weight") else path)
