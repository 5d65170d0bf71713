"""What a training loop does to a model's crossbar layers."""

from collections.abc import Callable
from typing import Any

from flax import nnx

from hwaware.crossbar._internal import Hardware
from hwaware.nn.conversion._inventory import crossbar_layers


def change_hardware(model: nnx.Module, change: Callable[[str, Hardware], Hardware]) -> None:
    """Give each layer the design `change(name, its design)`. The die and the calibration stay."""
    for name, layer in crossbar_layers(model).items():
        layer._crossbar.set_hardware(change(name, layer.hardware))


def dies_of(model: nnx.Module) -> dict[str, Any]:
    """The words of each layer's die."""
    return {name: x._crossbar.key.get_value() for name, x in crossbar_layers(model).items()}


def set_dies(model: nnx.Module, dies: dict[str, Any]) -> None:
    """The inverse of `dies_of`."""
    for name, layer in crossbar_layers(model).items():
        layer._crossbar.key.set_value(dies[name])


def use_fast_wires(model: nnx.Module, fast: bool) -> None:
    """Set every layer's `fast`."""
    for layer in crossbar_layers(model).values():
        layer._crossbar.fast = fast
        layer._crossbar.set_hardware(layer.hardware)  # warns where the closed form fails


def sample_dies(model: nnx.Module) -> None:
    """Put the crossbars alone in training mode."""
    for layer in crossbar_layers(model).values():
        layer._crossbar.deterministic = False
