"""What a training loop does to a model's crossbar layers."""

from collections.abc import Callable

import jax.numpy as jnp
from flax import nnx

from hwaware.crossbar._internal import Hardware
from hwaware.nn.conversion._convert import crossbar_layers


def change_hardware(model: nnx.Module, change: Callable[[str, Hardware], Hardware]) -> None:
    """Give each layer the design `change(name, its design)`. The die and the calibration stay."""
    for name, layer in crossbar_layers(model).items():
        layer._crossbar.set_hardware(change(name, layer.hardware))


def use_fast_wires(model: nnx.Module, fast: bool) -> None:
    """Set every layer's `fast`."""
    for layer in crossbar_layers(model).values():
        layer._crossbar.fast = fast
        layer._crossbar.set_hardware(layer.hardware)  # warns where the closed form fails


def sample_dies(model: nnx.Module) -> None:
    """Put the crossbars alone in training mode."""
    for layer in crossbar_layers(model).values():
        layer._crossbar.deterministic = False


def clip_weights(model: nnx.Module, sigmas: float) -> None:
    """Clip each kernel to so many times its root mean square, or to its fixed `weight_range`.

    The largest weight is a cell that is fully on, so it sets the size of every error.
    """
    for layer in crossbar_layers(model).values():
        for kernel in (layer.kernel, layer.adaptive_kernel):
            if kernel is not None:
                axes = tuple(range(layer._crossbar.cycle.ndim, kernel.ndim))
                spread = jnp.sqrt(jnp.square(kernel[...]).mean(axes, keepdims=True))
                limit = layer._crossbar.weight_range or sigmas * spread
                kernel[...] = jnp.clip(kernel[...], -limit, limit)
