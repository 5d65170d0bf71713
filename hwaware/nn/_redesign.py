"""Another design, or another age, for the chip under a model."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from flax import nnx

from hwaware._errors import InputError, unknown
from hwaware._parameters import is_concrete
from hwaware.crossbar._internal import (
    Hardware,
    Layout,
    check_hardware,
    coding_of,
    is_nonlinear,
    tile_of,
)
from hwaware.nn._chips import layers_of, layout_of
from hwaware.nn._crossbar import Crossbar
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn.conversion._inventory import crossbar_layers


def set_hardware(
    model: nnx.Module, hardware: Hardware, *, per_layer: Mapping[str, Hardware] | None = None
) -> None:
    """Change the design in place. The die, its programming errors, maps and calibration stay.

    So `set_hardware(model, hardware.replace(time=3600))` ages a chip by an hour. This also works
    under `nnx.jit`, with traced fields. An ADC's calibration lasts as long as in `convert`.

    Args:
        model: A model with crossbar layers.
        hardware: The design of all its layers.
        per_layer: Other designs for some, by dotted path. If the layers differ now, it is needed,
            so that none loses its design by mistake; an empty one puts all on `hardware`.
    """
    layers_of(model)
    layers = crossbar_layers(model)
    designs = designs_of(layers, hardware, per_layer or {})
    if per_layer is None and _differ([layer.hardware for layer in layers.values()]):
        raise InputError("the layers are on several designs: give per_layer, or per_layer={}")
    for name, layer in layers.items():
        _check_maps(name, layer, designs[name])
    redesign(layers, designs, stacklevel=3)


def designs_of(
    names: Collection[str], hardware: Hardware, per_layer: Mapping[str, Hardware]
) -> dict[str, Hardware]:
    """The checked design of each of these layers."""
    for name in per_layer.keys() - set(names):
        raise unknown("layer in per_layer", name, names)
    return {name: check_hardware(per_layer.get(name, hardware)) for name in names}


def refuse_idle_accumulator(
    model: nnx.Module, names: Collection[str], designs: Sequence[Hardware]
) -> None:
    """Refuse its fields among `names`, if no design gives a layer of this model a second read."""
    for name in {"accumulator_leak", "accumulator_range"}.intersection(names):
        rows = [layout_of(layer).size[0] for layer in crossbar_layers(model).values()]
        at_once = [d.rows_per_read or d.tile for d in designs if getattr(d, name)]
        if rows and at_once and max(rows) <= min(at_once):
            raise InputError(f"{name} has no effect: each layer's rows are all read at once")


def redesign(
    layers: Mapping[str, CrossbarLayer], designs: Mapping[str, Hardware], stacklevel: int
) -> None:
    """Give each layer its design, and warn of the calibrations that do not outlive that."""
    outdated = []
    for name, layer in layers.items():
        if not _keeps_calibration(layer._crossbar, designs[name]):
            outdated.append(name or type(layer).__name__)
        layer._crossbar.set_hardware(designs[name])
    if outdated:
        message = f"the calibration of {', '.join(outdated)} does not cover the new hardware's ADC"
        warnings.warn(f"{message}: call hwaware.nn.calibrate again", stacklevel=stacklevel)


def _keeps_calibration(crossbar: Crossbar, new: Hardware) -> bool:
    """Drop an ADC range that was found for other currents, and tell if none is then missing."""
    calibrated = any(part is not None for part in crossbar.ranges)
    before, after = (_current_scale(hardware) for hardware in (crossbar.hardware, new))
    if not all(not is_concrete(a, b) or np.all(a == b) for a, b in zip(before, after, strict=True)):
        crossbar.set_ranges(adc_range=0)
    needed = new.adc_bits and new.adc_range is None
    return not (calibrated and needed and crossbar.ranges[1] is None)


def _current_scale(hardware: Hardware) -> tuple[Any, ...]:
    """What sets the currents of a read by design. Flaws only scatter them."""
    serial_bits = hardware.dac_bits if hardware.bit_serial else None
    curved = is_nonlinear(hardware)
    cell = (hardware.device.r_on, hardware.device.r_off, hardware.read_voltage if curved else 0.0)
    known = (np.asarray(ohms, np.float32) if is_concrete(ohms) else ohms for ohms in cell)
    rows, lines = hardware.rows_per_read or hardware.tile, hardware.subtract_pairs
    array = hardware.column_scales, hardware.passive, curved
    return coding_of(hardware), rows, serial_bits, lines, *array, *known


def _differ(designs: list[Hardware]) -> bool:
    """As far as is known while tracing."""
    leaves, structures = zip(*map(jax.tree.flatten, designs), strict=True)
    if any(structure != structures[0] for structure in structures):
        return True
    known = (np.array(same, np.float32) for same in zip(*leaves, strict=True) if is_concrete(same))
    return any((values != values[0]).any() for values in known)


def _check_maps(name: str, layer: CrossbarLayer, new: Hardware) -> None:
    chip, old = layer._crossbar.chip, layer.hardware
    if chip.conductances is not None and is_concrete(old.time, new.time) and old.time != new.time:
        raise InputError("measured conductances do not age: measure again, or call reprogram")
    if chip.faults is None and chip.conductances is None:
        return
    before, after = (Layout.of(h, (len(coding_of(h).cells), *tile_of(h))) for h in (old, new))
    if (before.cells, before.used) != (after.cells, after.used):
        raise InputError(f"the measured map of {name!r} does not fit the cells of the new design")
