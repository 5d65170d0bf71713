"""What can be done to the chip under a model. Each function changes the model in place."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import ArrayLike
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.crossbar import Chip
from hwaware.crossbar._internal import Hardware, Layout, Specialized, Weights, tile_of
from hwaware.nn._crossbar import ChipState
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn.conversion._inventory import crossbar_layers


def new_chip(model: nnx.Module, rngs: nnx.Rngs) -> None:
    """Move the model to another die. Calibration is kept; measured maps and remapping are not."""
    for layer in layers_of(model):
        layer._crossbar.new_chip(rngs)


def reprogram(model: nnx.Module) -> None:
    """Program the same die again: new programming errors, the same variation and faults.

    Measured conductances were those of the last programming, so they are dropped.
    """
    for layer in layers_of(model):
        layer._crossbar.cycle[...] += 1
        layer._crossbar.clear("conductances")


@contextlib.contextmanager
def programmed(model: nnx.Module) -> Iterator[None]:
    """Program the cells once, for all calls of the model inside this `with` block.

    Otherwise each call programs them and solves their wires, which can take far longer than the
    reads. `evaluate` needs no such block. The cells keep the weights that the block began with.

    >>> from hwaware import convert
    >>> layer = convert(nnx.Linear(3, 2, rngs=nnx.Rngs(0)), Hardware.preset("mspan"))
    >>> with programmed(layer):
    ...     outputs = [layer(x) for x in jnp.ones((4, 5, 3))]
    """
    layers = layers_of(model)
    if not all(layer._crossbar.deterministic for layer in layers):
        raise InputError("training programs the cells at each call: call model.eval() first")
    fresh = [layer for layer in layers if layer._crossbar.held is None]
    try:
        for layer in fresh:
            layer._crossbar.hold(layer._crossbar.program(layer._groups()))
        yield
    finally:
        for layer in fresh:
            layer._crossbar.release()


def keep_chip(model: nnx.Module) -> None:
    """Train on the present die and no other, to fine-tune for it."""
    for layer in layers_of(model):
        layer._crossbar.pinned = ChipState(jnp.ones_like(layer._crossbar.pinned[...]))


def remap(model: nnx.Module) -> None:
    """Choose the order of rows and columns, and each weight's cells, around the die's faults.

    The model then stays on this die in training, as after `keep_chip`.
    """
    for layer in layers_of(model):
        chips = [x._weights().remapped(x.hardware, x._crossbar.chip) for x in members_of(layer)]
        if chips[0].repair:
            _set(layer, "rows", [chip.rows for chip in chips])
            _set(layer, "columns", [chip.columns for chip in chips])
    keep_chip(model)


def use_measured(
    model: nnx.Module, *, faults: ArrayLike | None = None, conductances: ArrayLike | None = None
) -> None:
    """Put the model on a measured die.

    Maps are of `tile_shape`, with tiles numbered through `crossbar_layers`, across and then down
    each layer, and through a stack layer by layer.

    Args:
        model: A model whose layers have one tile size.
        faults: 1 where a cell is stuck on, -1 where it is stuck off, and 0 elsewhere.
        conductances: Siemens as read after programming these weights, or NaN where not read.
    """
    if faults is None and conductances is None:
        raise InputError("give faults, conductances or both")
    shape, layers, maps = tile_shape(model), layers_of(model), {}
    if faults is not None:
        maps["faults"] = _checked("fault", faults, shape)
        if not np.isin(maps["faults"], (-1, 0, 1)).all():
            raise InputError("a fault map holds only 1 (stuck on), -1 (stuck off) and 0")
    if conductances is not None:
        maps["conductances"] = _checked("conductance", conductances, shape)
        highest = max(np.max(layer.hardware.device.g_on) for layer in layers)
        if (np.abs(maps["conductances"]) > 100 * highest).any():
            raise InputError(
                f"the conductance map goes far above an on cell's {highest:g} S: give it in siemens"
            )
    ends = np.cumsum([tiles_of(layer) for layer in layers])[:-1]
    for name, tiles in maps.items():
        for layer, mine in zip(layers, np.split(tiles, ends), strict=True):
            each = np.split(mine, math.prod(layer._crossbar.cycle.shape))
            _set(layer, name, list(map(layout_of(layer).from_tiles, each)))
    keep_chip(model)


def tile_shape(model: nnx.Module) -> tuple[int, int, int]:
    """The shape `(tiles, rows, columns)` of a map of the whole chip."""
    layers = layers_of(model)
    if len(sizes := {tile_of(layer.hardware) for layer in layers}) > 1:
        raise InputError("a map of the whole chip needs one tile size in all layers")
    return sum(map(tiles_of, layers)), *sizes.pop()


def layers_of(model: nnx.Module) -> list[CrossbarLayer]:
    """The crossbar layers, of which there must be some."""
    if not (layers := crossbar_layers(model)):
        raise InputError("the model has no crossbar layer: convert it first")
    return list(layers.values())


def single_layers(model: nnx.Module) -> list[CrossbarLayer]:
    """The crossbar layers, with each stack taken apart. They are only to be read."""
    return [member for layer in layers_of(model) for member in members_of(layer)]


def members_of(layer: CrossbarLayer) -> list[CrossbarLayer]:
    """The layers of a stack, as copies, or the one layer itself."""
    if not (stack := layer._crossbar.cycle.shape):
        return [layer]
    groups = layer._groups()
    return [_Member(layer, groups, index) for index in np.ndindex(stack)]


class _Member(CrossbarLayer):
    def __init__(self, stack: CrossbarLayer, groups: Array, index: tuple[int, ...]) -> None:
        self._crossbar = jax.tree.map(lambda leaf: leaf[index], stack._crossbar)
        self._matrices, self.feature_group_count = groups[index], stack._banks

    def _groups(self) -> Array:
        return self._matrices

    def _kernels(self) -> list[tuple[nnx.Variable, tuple[int, ...]]]:
        return []


def hardware_of(model: nnx.Module) -> Hardware | None:
    """The design of the model's crossbar layers, if it has some, and they share one."""
    designs = [layer.hardware for layer in crossbar_layers(model).values()]
    same = all(design.to_dict() == designs[0].to_dict() for design in designs)
    return designs[0] if designs and same else None


def stays_on_die(model: nnx.Module) -> bool:
    """Whether any layer is trained on its present die alone."""
    return any(layer._crossbar.pinned[...].any() for layer in layers_of(model))


def takes_spikes(model: nnx.Module) -> bool:
    """Whether the model is on crossbars, and none of them needs a DAC."""
    layers = crossbar_layers(model).values()
    return bool(layers) and all(layer._crossbar.spikes for layer in layers)


def contents_of(layer: CrossbarLayer) -> tuple[Weights, Specialized, Chip]:
    """The arguments with which the layer's cells are programmed."""
    return layer._weights(), Specialized(layer.hardware), layer._crossbar.chip


def layout_of(layer: CrossbarLayer) -> Layout:
    """Where the cells of the layer lie, or those of each layer of a stack."""
    like: Any = jax.ShapeDtypeStruct(layer._shape[-3:], np.float32)
    return Layout.of(layer.hardware, Weights(like, layer._crossbar.beta).cell_shape(layer.hardware))


def tiles_of(layer: CrossbarLayer) -> int:
    """The number of tiles of the layer, or of the whole stack."""
    return math.prod((*layer._crossbar.cycle.shape, *layout_of(layer).tiles))


def _set(layer: CrossbarLayer, name: str, each: list[Any]) -> None:
    """Set a map or an order, given for each layer of the stack."""
    shape = *layer._crossbar.cycle.shape, *each[0].shape
    setattr(layer._crossbar, name, ChipState(jnp.asarray(np.reshape(each, shape))))
    layer._crossbar.release()


def _checked(what: str, values: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    array = np.asarray(values, np.float32)
    if array.shape != shape:
        raise InputError(f"the {what} map is {array.shape}, but this chip's tiles are {shape}")
    return array
