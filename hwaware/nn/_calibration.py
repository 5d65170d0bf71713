"""The ranges of a model's converters."""

from typing import Any

import jax
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import is_concrete
from hwaware.crossbar._internal import parts_of
from hwaware.nn._chips import layers_of
from hwaware.nn._crossbar import Crossbar
from hwaware.nn._port import Use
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
    for name, layer in crossbar_layers(copy).items():
        layer._crossbar.observer = observers[name] = _Observer(layer._crossbar)
        layer._crossbar.calibrating = True
    with with_mismatch(copy):
        copy(*inputs, **options)
    jax.effects_barrier()
    if not any(observer.seen for observer in observers.values()):
        raise InputError("calibration needs at least one input that reaches a crossbar layer")
    for name, observer in observers.items():
        if not np.isfinite(list(observer.seen.values())).all():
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

    They arrive by callback, so also from inside the model's own `scan`, `vmap` or `jit`.
    """

    def __init__(self, crossbar: Crossbar) -> None:
        # Whether the rows carry voltages in proportion to the inputs, and not bits.
        self._scales = not (crossbar.spikes or crossbar.hardware.bit_serial)
        self.seen: dict[bytes, np.ndarray] = {}

    def __call__(self, use: Use) -> None:
        parts = parts_of(use.array)
        jax.debug.callback(self._add, use.identity, parts.input_range, parts.adc_range, use.source)

    def _add(self, key: Array, dac: Array | None, adc: Array | None, inputs: Array) -> None:
        reach = 0.0 if dac is None else np.asarray(dac)
        low, high = (0.0, 0.0) if adc is None else np.asarray(adc)
        # Currents scale with the inputs, so they are compared as the inputs come, undivided.
        unit, name = reach if self._scales else 1.0, np.asarray(key).tobytes()
        needs = [reach, -low * unit, high * unit] if np.isfinite(inputs).all() else [np.nan] * 3
        self.seen[name] = np.maximum(self.seen.get(name, 0), np.array(needs, np.float32))

    def ranges(self, crossbar: Crossbar) -> tuple[np.ndarray, np.ndarray]:
        keys = np.asarray(crossbar.key.get_value())
        needs = np.apply_along_axis(lambda key: self.seen.get(key.tobytes(), np.zeros(3)), -1, keys)
        reach, currents = needs[..., 0], needs[..., 1:] * (-1, 1)
        if self._scales:
            currents /= np.where(reach == 0, 1, reach)[..., None]
        return reach, currents
