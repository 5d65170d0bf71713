"""Where a fit starts, and the coordinates in which it moves each parameter."""

import dataclasses
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError, unknown
from hwaware.devices._base import MODELS, Device
from hwaware.devices._variation import parameter_names
from hwaware.devices.fitting._traces import Traces
from hwaware.devices.models._stanford import Stanford

RATES = ("beta", "k", "k_on", "k_off", "a_p", "a_n", "velocity")
# Stanford-PKU's material constants, which only enter in products with parameters that are fitted.
CONSTANTS = ("activation", "gap_min", "gap_max", "hop", "thickness", "temperature")
_BOUNDED = {"window_on": (-1, 8), "window_off": (-1, 8), "curve": (-1, 1), "rest_state": (0, 1)}
_NONNEGATIVE = ("v_threshold", "r_thermal")
_SIGNED = ("a0_p", "a0_n", "a1_p", "a1_n")


def first_guess(model: str, traces: Traces) -> Device:
    """A device on the scales of the fitted samples: their ohms, volts and seconds."""
    if model not in MODELS:
        raise unknown("device model", model, MODELS)
    siemens = traces.conductance()[traces.fitted]
    if np.isnan(siemens).all():
        raise InputError("no sample has enough voltage and current to give a resistance")
    r_on, r_off = 1 / np.nanquantile(siemens, [1, 0.02 if traces.is_sweep.any() else 0])
    r_off = max(r_off, 1.01 * r_on)
    span, volts = r_off - r_on, np.abs(traces.voltage).max()
    up, down = (np.max(sign * traces.voltage, initial=0) or volts for sign in (1, -1))
    seconds = traces.dt.sum(axis=1).mean()
    threshold = {"beta": span / (volts * seconds), "v_threshold": min(up, down) / 2}
    rates = {"k_on": 1 / seconds, "k_off": 1 / seconds}
    guesses: dict[str, dict[str, Any]] = {
        "threshold": threshold,
        "volatile": {**threshold, "tau": seconds},
        "linear-drift": {"k": r_off / (volts * seconds)},
        "vteam": {**rates, "v_on": down / 2, "v_off": up / 2, "curve": 0.0},
        "messaris": {
            **dict.fromkeys(("a_p", "a_n"), 1 / (span * seconds)),
            **{"t_p": up / 2, "t_n": down / 2, "a0_p": r_off, "a0_n": r_on},
            **{"a1_p": 0.0, "a1_n": 0.0},
        },
        "stanford": {
            **{"v0": volts, "thickness": 12e-9 * volts / 3, "velocity": 1e-9 / seconds},
            **{"r_thermal": 30 * r_on / volts**2, "field_min": 1e9 * min(up, down) / volts},
        },
    }
    return MODELS[model](r_on=r_on, r_off=r_off, **guesses.get(model, {}))


@dataclasses.dataclass(frozen=True)
class Space:
    """Coordinates around `origin` in which 1 is a large change: for most, a factor of e."""

    origin: Device
    names: tuple[str, ...]

    @classmethod
    def around(cls, origin: Device, fixed: Collection[str]) -> "Space":
        """The space of every parameter that is not `fixed` or a material constant."""
        names = parameter_names(origin)
        for name in fixed:
            if name not in names:
                raise unknown(f"parameter of the {origin.model} model", name, names)
        constants = CONSTANTS if isinstance(origin, Stanford) else ()
        free = tuple(name for name in names if name not in (*fixed, *constants))
        if not free:
            raise InputError("every parameter is fixed, so there is nothing to fit")
        return cls(origin, free)

    def bounds(self) -> np.ndarray:
        """The lowest and the highest coordinates, as (2, parameters)."""
        limits = [
            np.subtract(_BOUNDED[name], getattr(self.origin, name))
            if name in _BOUNDED
            else (-30, 30)
            if name in RATES
            else (-6, 6)
            for name in self.names
        ]
        return np.array(limits, float).T

    def device(self, point: jax.Array | np.ndarray) -> Device:
        """The device at `point`."""
        origin, values = self.origin, {}
        for name, step in zip(self.names, point, strict=True):
            start = getattr(origin, name)
            if name in _BOUNDED:
                values[name] = jnp.clip(start + step, *_BOUNDED[name])
            elif name in _SIGNED:
                values[name] = start + step * (origin.r_off - origin.r_on)
            elif start == 0 and name not in _NONNEGATIVE:  # No factor would move it.
                values[name] = step
            else:
                values[name] = start * jnp.exp(step)
        if "r_off" in values:
            values["r_off"] = jnp.maximum(values["r_off"], 1.002 * values.get("r_on", origin.r_on))
        elif "r_on" in values:
            values["r_on"] = jnp.minimum(values["r_on"], origin.r_off / 1.002)
        return origin.replace(**values)
