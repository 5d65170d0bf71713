"""How flawed a design is, and the same design with more or less of its flaws."""

from typing import Any

import jax
import numpy as np

from hwaware._parameters import Scalar, is_zero
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._resistances import RESISTANCES
from hwaware.crossbar.flaws._own import flaws_draw

_OF_SEVERITY = ("variation", "cycle_variation", "lognormal", "stuck_lrs", "stuck_hrs")
_NOISES: tuple[str, ...] = ("programming_noise", "read_noise", "drift", "mirror_mismatch")
_MISMATCHES: tuple[str, ...] = ("gain_mismatch", "offset_mismatch", "comparator_offset")
_MISMATCHES += ("threshold_mismatch", "decay_mismatch")
_NOISES += ("short_term_noise", "output_noise", *_MISMATCHES)
_BY_DESIGN = (*RESISTANCES, "gain_error", "offset_current", "accumulator_leak")


def is_random(hardware: Hardware) -> bool:
    """Whether two chips of this design can differ."""
    spreads = [getattr(hardware, name) for name in (*_OF_SEVERITY, *_MISMATCHES)]
    rest = (hardware.programming_noise, hardware.mirror_mismatch, hardware.device.noise)
    verify_reads = hardware.read_noise if hardware.verify_tolerance is not None else 0.0
    return not is_zero(spreads, rest, verify_reads) or flaws_draw(hardware)


def with_severity(hardware: Hardware, severity: Scalar) -> Hardware:
    """Variation, fault rates and the strengths of own flaws times `severity`. It may be traced."""
    values = {name: getattr(hardware, name) for name in _OF_SEVERITY}
    scaled = {name: value * severity for name, value in values.items() if not is_zero(value)}
    flaws = [flaw.replace(strength=flaw.strength * severity) for flaw in hardware.flaws]
    return hardware.replace(**scaled, flaws=flaws)


def with_flaws_times(hardware: Hardware, factor: Scalar, *, wires: bool) -> Hardware:
    """Every flaw times `factor`, which is in [0, 1] and may be traced.

    `wires` includes those that all chips share: the resistances, the sensing's mean errors and the
    accumulator's leak. The coding, the device's curve, the on/off ratio, the converters and ranges
    stay. A zero that this makes is an array, so that all factors share their compiled code.
    """
    flaws = (*_OF_SEVERITY, *_NOISES, *(_BY_DESIGN if wires else ()))

    def scale(path: Any, leaf: Any) -> Any:
        names = [getattr(key, "name", None) for key in path]
        of_device = names[:2] == ["device", "noise"] and "g_ref" not in names
        own = names == ["flaws", None, "strength"]
        if is_zero(leaf) or not (names[0] in flaws or of_device or own):
            return leaf
        scaled = leaf * factor
        return np.float64(scaled) if type(scaled) is float else scaled

    return jax.tree.map_with_path(scale, hardware)
