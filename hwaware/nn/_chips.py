"""What can be done to the chip under a model. Each function changes the model in place."""

import math

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware.crossbar import Chip
from hwaware.crossbar._internal import Hardware, Layout, Specialized, Weights
from hwaware.nn._crossbar import ChipState
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn.conversion._convert import crossbar_layers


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


def keep_chip(model: nnx.Module) -> None:
    """Train on the present die and no other, to fine-tune for it."""
    for layer in layers_of(model):
        layer._crossbar.pinned = ChipState(jnp.ones_like(layer._crossbar.pinned[...]))


def remap(model: nnx.Module) -> None:
    """Choose the order of rows and columns, and each weight's cells, around the die's faults.

    The model then stays on this die in training, as after `keep_chip`.
    """
    for layer in single_layers(model, "remap"):
        crossbar = layer._crossbar
        chip = layer._weights().remapped(layer.hardware, crossbar.chip)
        if chip.repair:
            crossbar.rows, crossbar.columns = ChipState(chip.rows), ChipState(chip.columns)
    keep_chip(model)


def use_measured(
    model: nnx.Module, *, faults: ArrayLike | None = None, conductances: ArrayLike | None = None
) -> None:
    """Put the model on a measured die.

    Maps are `(tiles, tile, tile)`, with tiles numbered through `crossbar_layers`, across and then
    down each layer.

    Args:
        model: A model whose layers have one tile size.
        faults: 1 where a cell is stuck on, -1 where it is stuck off, and 0 elsewhere.
        conductances: Siemens as read after programming these weights, or NaN where not read.
    """
    if faults is None and conductances is None:
        raise InputError("give faults, conductances or both")
    shape, layers, maps = tile_shape(model), layers_of(model), {}
    layouts = [layout_of(layer) for layer in layers]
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
    ends = np.cumsum([math.prod(layout.tiles) for layout in layouts])[:-1]
    for name, tiles in maps.items():
        for layer, layout, mine in zip(layers, layouts, np.split(tiles, ends), strict=True):
            setattr(layer._crossbar, name, ChipState(jnp.asarray(layout.from_tiles(mine))))
    keep_chip(model)


def tile_shape(model: nnx.Module) -> tuple[int, int, int]:
    """The shape `(tiles, tile, tile)` of a map of the whole chip."""
    layouts = [layout_of(layer) for layer in single_layers(model, "a map of the chip")]
    if len({layout.tile for layout in layouts}) > 1:
        raise InputError("a map of the whole chip needs one tile size in all layers")
    return sum(math.prod(layout.tiles) for layout in layouts), layouts[0].tile, layouts[0].tile


def layers_of(model: nnx.Module) -> list[CrossbarLayer]:
    """The crossbar layers, of which there must be some."""
    if not (layers := crossbar_layers(model)):
        raise InputError("the model has no crossbar layer: convert it first")
    return list(layers.values())


def single_layers(model: nnx.Module, what: str) -> list[CrossbarLayer]:
    """The crossbar layers, for `what`, which cannot take stacks of them."""
    layers = layers_of(model)
    if any(layer._crossbar.cycle.ndim for layer in layers):
        raise InputError(f"{what} needs separate layers, not a stack made with nnx.vmap")
    return layers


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
    """Where the layer's cells lie."""
    return Layout.of(layer.hardware, layer._weights().cell_shape(layer.hardware))


def _checked(what: str, values: ArrayLike, shape: tuple[int, int, int]) -> np.ndarray:
    array = np.asarray(values, np.float32)
    if array.shape != shape:
        raise InputError(f"the {what} map is {array.shape}, but this chip's tiles are {shape}")
    return array
