"""Changing hardware by the names that commands and sweeps use."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError, unknown
from hwaware._parameters import check_number
from hwaware.crossbar._hardware import Hardware, has_faults

_NOT_FOR_SPIKES = ("dac_bits", "bit_serial")


def changed(hardware: Hardware, changes: Mapping[str, Any], spiking: bool = False) -> Hardware:
    """The hardware with some fields changed.

    Beside the fields of `Hardware` there are `wire_ohms` for both wires, `on_off_ratio`, which
    moves the off resistance, and `device.NAME`. `spiking` says that every layer takes spikes.
    """
    own = [field.name for field in dataclasses.fields(Hardware)]
    device = changes.get("device", hardware.device)
    of_device = [f"device.{field.name}" for field in dataclasses.fields(device)]
    for name in changes:
        if spiking and name in _NOT_FOR_SPIKES:
            raise InputError(f"{name} has no effect on a spiking network: spikes need no DAC")
        if name not in (known := [*own, "wire_ohms", "on_off_ratio", *of_device]):
            raise unknown("hardware field", name, known)
    for pair in (("wire_ohms", "r_row"), ("wire_ohms", "r_col"), ("on_off_ratio", "device.r_off")):
        if set(pair) <= set(changes):
            raise InputError(f"{pair[0]} and {pair[1]} set the same thing: give one")

    fields = {name: value for name, value in changes.items() if name in own}
    inner = {name.split(".")[1]: value for name, value in changes.items() if name in of_device}
    if "wire_ohms" in changes:
        ohms = check_number("wire_ohms", changes["wire_ohms"], least=0)
        fields.update(r_row=ohms, r_col=ohms)
    if "on_off_ratio" in changes:
        ratio = check_number("on_off_ratio", changes["on_off_ratio"], above=1)
        inner["r_off"] = check_number("r_on", inner.get("r_on", device.r_on)) * ratio
    if str(fields.get("mapping")).lower() == "gated" and not hardware.bit_serial:
        fields.update(bit_serial=True, dac_bits=hardware.dac_bits or 8)
    return hardware.replace(**{**fields, "device": device.replace(**inner) if inner else device})


def refuse_idle(names: Collection[str], designs: Sequence[Hardware], powered: bool = False) -> None:
    """Refuse fields that were set, and act in none of the designs. `powered`: energy counts."""
    if "read_voltage" in names and not powered:
        raise InputError("read_voltage has no effect on accuracy: cells are ohmic when read")
    grouped = [design for design in designs if design.fault_pattern != "cell"]
    if "fault_pattern" in names and grouped and not any(has_faults(d) for d in grouped):
        raise InputError("fault_pattern has no effect without stuck_lrs or stuck_hrs")
    drifting = [design for design in designs if design.drift]
    if "drift" in names and drifting and all(design.time <= 1 for design in drifting):
        raise InputError("drift has no effect without a time of over a second")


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
    ratio = hardware.device.r_off / hardware.device.r_on
    knobs = {"r_row": hardware.r_row, "r_col": hardware.r_col, "on_off_ratio": ratio}
    knobs["variation"] = hardware.variation
    return {name: jnp.asarray(value) for name, value in knobs.items()}
