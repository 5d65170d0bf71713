"""The ranges of a model's converters."""

import collections
from typing import Any

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import is_concrete
from hwaware._runtime import is_outermost
from hwaware.nn._chips import layers_of
from hwaware.nn._crossbar import Crossbar
from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.neurons._on_die import with_mismatch


def calibrate(model: nnx.Module, *inputs: Any, **options: Any) -> None:
    """Fix each layer's DAC and ADC ranges from one call `model(*inputs, **options)`.

    A layer that is used several times, as in a recurrent model, gets ranges that cover every use.
    Give it training data, after `model.eval()` and outside `jit`. It runs a copy of the model, so
    nothing else changes, and if the call fails the old ranges stay. So do learned ranges.
    """
    crossbars = [layer._crossbar for layer in layers_of(model)]
    if not has_converters(model):
        if any(crossbar.learned_input is not None for crossbar in crossbars):
            raise InputError("there is nothing to calibrate: the input ranges are learned")
        raise InputError("there is no converter to calibrate: set dac_bits or adc_bits")
    if not is_concrete(inputs, options, nnx.state(model)):
        raise InputError("calibrate needs the values themselves: call it outside jit")
    copy, observers = nnx.clone(model), {}
    forget_calibration(copy)  # A later calibration then needs no code of its own.
    for name, layer in crossbar_layers(copy).items():
        observers[name] = _Observer(layer._crossbar)
        layer._crossbar.calibrate_by(observers[name])
    with with_mismatch(copy):
        copy(*inputs, **options)
    jax.effects_barrier()
    if not any(observer.uses for observer in observers.values()):
        raise InputError("calibration needs at least one input that reaches a crossbar layer")
    for name, observer in observers.items():
        if not all(np.isfinite(ranges).all() for _, ranges in observer.uses):
            raise InputError(f"the inputs of a calibration must be finite, and in {name!r} are not")
    for crossbar, observer in zip(crossbars, observers.values(), strict=True):
        crossbar.set_ranges(*observer.ranges(crossbar))


def has_converters(model: nnx.Module) -> bool:
    """Whether there is anything to calibrate."""

    def is_free(crossbar: Crossbar) -> bool:
        adc = crossbar.hardware.adc_bits is not None and crossbar.hardware.adc_range is None
        return adc or (crossbar.has_input_range and crossbar.learned_input is None)

    return any(is_free(layer._crossbar) for layer in crossbar_layers(model).values())


def expect_calibration(model: nnx.Module) -> None:
    """Its ranges will be set under `jit`, where it cannot see that they are."""
    for layer in crossbar_layers(model).values():
        layer._crossbar.has_range = True


def forget_calibration(model: nnx.Module) -> None:
    """Unset all ranges but the learned ones."""
    for layer in crossbar_layers(model).values():
        if any(part is not None for part in layer._crossbar.ranges):
            layer._crossbar.set_ranges(0, 0)


class _Observer:
    """The widest ranges that one layer has needed. A stack's layers are told apart by their keys.

    They arrive by callback from inside the model's own `scan`, `vmap` or `jit`.
    """

    def __init__(self, crossbar: Crossbar) -> None:
        # Whether the rows carry voltages in proportion to the inputs, and not bits.
        self._scales = not (crossbar.spikes or crossbar.hardware.bit_serial)
        self.uses: list[tuple[Array, Array]] = []

    def __call__(self, identity: Array, ranges: Array) -> None:
        # The values are read only at the end, so the next layer compiles while this one runs.
        if is_outermost((identity, ranges)):
            self.uses.append((identity, ranges))
        else:
            jax.debug.callback(self.uses.append, (identity, ranges))

    def ranges(self, crossbar: Crossbar) -> tuple[np.ndarray, np.ndarray]:
        seen = collections.defaultdict[bytes, np.ndarray](lambda: np.zeros(3, np.float32))
        for identity, (reach, low, high) in jax.device_get(self.uses):
            # Currents scale with the inputs, so they are compared as the inputs come, undivided.
            unit, name = reach if self._scales else 1.0, identity.tobytes()
            seen[name] = np.maximum(seen[name], [reach, -low * unit, high * unit], dtype=np.float32)
        keys = np.asarray(crossbar.key.get_value())
        needs = np.apply_along_axis(lambda key: seen[key.tobytes()], -1, keys)
        reach, currents = needs[..., 0], needs[..., 1:] * (-1, 1)
        if self._scales:
            currents /= np.where(reach == 0, 1, reach)[..., None]
        return reach, currents
