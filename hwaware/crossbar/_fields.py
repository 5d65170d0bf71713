"""Changing hardware by the names that commands and sweeps use."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError, unknown
from hwaware._own_classes import raised
from hwaware._parameters import check_number, is_zero, scalar_fields
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._stand_ins import check_loaded, refuse_stand_in
from hwaware.crossbar._traits import has_faults, is_nonlinear
from hwaware.crossbar.flaws._base import check_flaws
from hwaware.crossbar.flaws._own import flaws_read
from hwaware.devices import Device

_NOT_FOR_SPIKES = ("dac_bits", "bit_serial")


def changed(hardware: Hardware, changes: Mapping[str, Any], spiking: bool = False) -> Hardware:
    """The hardware with some fields changed.

    Beside the fields of `Hardware` there are `wire_ohms` for both wires, `on_off_ratio`, which
    moves the off resistance, `device.FIELD`, and `NAME.FIELD` for a flaw in `flaws`. `device` may
    be a class, as in `device_of`, and `tile` alone gives a square one. `spiking` says that every
    layer takes spikes.
    """
    own = [field.name for field in dataclasses.fields(Hardware)]
    device = device_of(changes.get("device", hardware.device), hardware.device)
    flaws = check_flaws("flaws", changes.get("flaws", hardware.flaws))
    parts: dict[str, Any] = {"device": device, **{flaw.name: flaw for flaw in flaws}}
    dotted = [f"{name}.{f.name}" for name, part in parts.items() for f in dataclasses.fields(part)]
    # The command line gives names in lower case, and a user's field may have capitals.
    spelled = {name.lower(): name for name in dotted} | {name: name for name in dotted}
    inner: dict[str, dict[str, Any]] = {name: {} for name in parts}
    for name, value in changes.items():
        if spiking and name in _NOT_FOR_SPIKES:
            raise InputError(f"{name} has no effect on a spiking network: spikes need no DAC")
        part = name.partition(".")[0]
        if part != name and part in parts:
            refuse_stand_in(parts[part])
        if name in spelled:
            inner[part][spelled[name].partition(".")[2]] = value
        elif name not in (known := [*own, "wire_ohms", "on_off_ratio", *dotted]):
            raise unknown("hardware field", name, known)
    for pair in (("wire_ohms", "r_row"), ("wire_ohms", "r_col"), ("on_off_ratio", "device.r_off")):
        if set(pair) <= set(changes):
            raise InputError(f"{pair[0]} and {pair[1]} set the same thing: give one")

    fields = {name: value for name, value in changes.items() if name in own}
    if "tile" in changes:
        fields.setdefault("tile_columns", None)
    if "wire_ohms" in changes:
        ohms = check_number("wire_ohms", changes["wire_ohms"], least=0)
        fields.update(r_row=ohms, r_col=ohms)
    if "on_off_ratio" in changes:
        ratio = check_number("on_off_ratio", changes["on_off_ratio"], above=1)
        r_on = check_number("r_on", inner["device"].get("r_on", device.r_on))
        inner["device"]["r_off"] = r_on * ratio
    if str(fields.get("mapping")).lower() == "gated" and not hardware.bit_serial:
        fields.update(bit_serial=True, dac_bits=hardware.dac_bits or 8)
    device, *rest = (x.replace(**inner[name]) if inner[name] else x for name, x in parts.items())
    return hardware.replace(**{**fields, "device": device, "flaws": rest})


def device_of(given: Any, held: Device) -> Device:
    """The device `given`. A class stands for `held` if that is of it, and else for its defaults."""
    if isinstance(given, type) and issubclass(given, Device):
        try:
            return held if type(held) is given else given()
        except Exception as error:
            raise raised(f"{given.__name__}()", error) from error
    if not isinstance(given, Device):
        raise InputError(f"device must be a Device, not {given!r}")
    return given


def refuse_idle(names: Collection[str], designs: Sequence[Hardware], powered: bool = False) -> None:
    """Refuse fields that were set, and act in none of the designs. `powered`: energy counts."""
    if "read_voltage" in names and not (powered or any(map(_feels_read_voltage, designs))):
        raise InputError("read_voltage has no effect on accuracy: cells are ohmic when read")
    curved = [design for design in designs if design.nonlinear]
    if "nonlinear" in names and curved and not any(map(is_nonlinear, curved)):
        raise InputError(
            f"nonlinear has no effect: the device model {curved[0].device.model!r} is ohmic. "
            "Use stanford, or a model of your own that defines current"
        )
    resisted = any(not is_zero(Resistances.of(design)) for design in designs)
    if "read_back" in names and any(design.read_back for design in designs) and not resisted:
        raise InputError("read_back has no effect without a resistance in the circuit")
    schemes = {design.passive for design in designs} - {None}
    if "passive" in names and schemes == {"grounded"} and not (resisted or powered):
        raise InputError("passive has no effect on grounded lines without a resistance")
    offset = [design for design in designs if design.comparator_offset]
    if "comparator_offset" in names and offset and all(d.mapping != "gated" for d in offset):
        raise InputError("comparator_offset has no effect without the gated mapping")
    grouped = [design for design in designs if design.fault_pattern != "cell"]
    if "fault_pattern" in names and grouped and not any(has_faults(d) for d in grouped):
        raise InputError("fault_pattern has no effect without stuck_lrs or stuck_hrs")
    drifting = [design for design in designs if design.drift]
    if "drift" in names and drifting and all(design.time <= 1 for design in drifting):
        raise InputError("drift has no effect without a time of over a second")
    for name, needed in (("adc_range", "adc_bits"), ("drift_compensation", "time")):
        using = [design for design in designs if getattr(design, name)]
        if name in names and using and not any(getattr(design, needed) for design in using):
            raise InputError(f"{name} has no effect without {needed}")
    paired = [design for design in designs if design.subtract_pairs]
    sensed = powered or any(design.adc_bits or design.output_noise for design in paired)
    if "subtract_pairs" in names and paired and not sensed:
        raise InputError("subtract_pairs has no effect without adc_bits or output_noise")
    acting = {f.name for design in designs for f in design.flaws if not is_zero(f.strength)}
    for name in names:
        flaw, _, field = name.partition(".")
        if field not in ("", "strength") and flaw not in ("device", *acting):
            raise InputError(f"{name} has no effect while {flaw}.strength is 0")


def _feels_read_voltage(hardware: Hardware) -> bool:
    amperes = hardware.offset_current, hardware.offset_mismatch, hardware.comparator_offset
    return is_nonlinear(hardware) or not is_zero(amperes) or flaws_read(hardware, "read_voltage")


def alike(designs: list[Hardware]) -> list[Hardware]:
    """Zeros as arrays wherever another design is not zero, so that all share compiled code."""
    flat = [dict(jax.tree.leaves_with_path(design)) for design in designs]
    used = {path for leaves in flat for path, leaf in leaves.items() if np.any(leaf)}
    return [
        jax.tree.map_with_path(lambda path, x: np.float64(x) if path in used else x, design)
        for design in designs
    ]


def knobs_of(hardware: Hardware) -> dict[str, jax.Array]:
    """The values in which a study of sensitivity differentiates, by the names of `changed`."""
    check_loaded(hardware)
    ratio = hardware.device.r_off / hardware.device.r_on
    knobs = {"r_row": hardware.r_row, "r_col": hardware.r_col, "on_off_ratio": ratio}
    knobs["variation"] = hardware.variation
    ends = {name: getattr(hardware, name) for name in ("r_driver", "r_sink", "r_access")}
    knobs |= {name: ohms for name, ohms in ends.items() if not is_zero(ohms)}
    for flaw in hardware.flaws:
        knobs |= {f"{flaw.name}.{name}": getattr(flaw, name) for name in scalar_fields(flaw)}
    return {name: jnp.asarray(value) for name, value in knobs.items()}
