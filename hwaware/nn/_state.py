"""A model's arrays by name, to be trained and stored."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.nn._calibration import has_converters
from hwaware.nn._crossbar import ChipState
from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.conversion.tracing._layer import CROSSBARS, layer_name

_CROSSBAR = "_crossbar"


def weights_of(model: nnx.Module) -> dict[str, jax.Array]:
    """The trainable arrays, by dotted path."""
    return {
        name: jnp.asarray(value) for name, _, node, value in _arrays(model) if _trains(node, value)
    }


def state_of(model: nnx.Module) -> dict[str, Any]:
    """All other arrays, such as batch statistics, calibration and die, but for random streams."""
    return {name: value for name, _, node, value in _arrays(model) if not _trains(node, value)}


def changing_state(model: nnx.Module) -> set[str]:
    """The part of `state_of` that training may change: all but the die and unused ranges."""
    ranges = ("input_range", "adc_range") if has_converters(model) else ()
    return {
        name
        for name, path, node, value in _arrays(model)
        if not _trains(node, value) and (not isinstance(node, ChipState) or path[-1] in ranges)
    }


def kernels_of(model: nnx.Module) -> dict[str, tuple[tuple[int, ...], float | None]]:
    """For each weight array on a crossbar: the axes of one layer, and any fixed `weight_range`."""
    names = {id(node): name for name, _, node, _ in _arrays(model)}
    return {
        names[id(kernel)]: (axes, layer._crossbar.weight_range)
        for layer in crossbar_layers(model).values()
        for kernel, axes in layer._kernels()
    }


def layer_of(name: str) -> str | None:
    """The crossbar layer whose chip a named array belongs to, if any."""
    path = name.split(".")
    if CROSSBARS in path:
        at = path.index(CROSSBARS)
        return layer_name(path[:at], ".".join(path[at + 1 : -1]))
    return ".".join(path[: path.index(_CROSSBAR)]) if _CROSSBAR in path else None


def set_arrays(model: nnx.Module, arrays: Mapping[str, Any]) -> None:
    """Replace some of the model's arrays. Weights keep their precision."""
    values = {
        path: jnp.asarray(arrays[name], jnp.result_type(value) if _trains(node, value) else None)
        for name, path, node, value in _arrays(model)
        if name in arrays
    }
    nnx.update(model, nnx.from_flat_state(values))


def restore_arrays(model: nnx.Module, arrays: Mapping[str, Any], chip: bool = False) -> None:
    """Replace all of them, by stored ones that must fit. Only with `chip` does that count."""
    own = {name: value for name, *_, value in _arrays(model)}
    names = [name for name in sorted(own.keys() | arrays.keys()) if chip or layer_of(name) is None]
    for name in names:
        found, wanted = (np.shape(of[name]) if name in of else "missing" for of in (arrays, own))
        # A map or an order of rows takes the place of a single number.
        if found != wanted and (layer_of(name) is None or "missing" in (found, wanted)):
            raise InputError(f"the stored {name} is {found}, and in the model it is {wanted}")
    set_arrays(model, {name: arrays[name] for name in names})
    for layer in crossbar_layers(model).values():
        layer._crossbar.note_range()


def _trains(node: Any, value: Any) -> bool:
    return isinstance(node, nnx.Param) and jnp.issubdtype(jnp.result_type(value), jnp.inexact)


def _arrays(model: nnx.Module) -> Iterator[tuple[str, tuple[Any, ...], Any, Any]]:
    for path, node in nnx.to_flat_state(nnx.state(model)):
        value: Any = node.get_value() if isinstance(node, nnx.Variable) else node
        if {_CROSSBAR, CROSSBARS} & set(path) and not isinstance(node, ChipState | nnx.Param):
            continue  # its design
        if isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
            is_key = jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
            if np.size(value) and not (is_key or isinstance(node, nnx.RngState)):
                yield ".".join(map(str, path)), path, node, value
