"""The circuit settings that give the spikes of a trained LIF layer."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits.neuron._neuron import SETTINGS, Neuron, charging_time, fire

# A time step has four phases. Current flows in the first, and a spike blocks the neuron for two:
# long enough to lose the rest of that pulse, as the LIF's reset does, but none of the next.
_PHASES, _BLOCKED_PHASES = 4, 2


class Match(NamedTuple):
    """One layer's circuit, its current for a LIF input of 1, and that current's width (s)."""

    neuron: Neuron
    amperes_per_unit: float
    pulse_width: float

    def current(self, inputs: Float[ArrayLike, "batch time ..."]) -> Float[Array, "batch _ ..."]:
        """The pulses for a LIF's inputs, in amperes: four samples a step, `pulse_width` apart."""
        inputs = jnp.asarray(inputs, dtype=float)
        if inputs.ndim < 2:
            raise InputError(f"the inputs must be (batch, time, ...), not of shape {inputs.shape}")
        silent = jnp.zeros_like(jnp.repeat(inputs, _PHASES, axis=1))
        return silent.at[:, ::_PHASES].set(self.amperes_per_unit * inputs)

    def spikes(self, inputs: Float[ArrayLike, "batch time ..."]) -> Int[Array, "batch time ..."]:
        """The circuit's spikes in each time step of a LIF's inputs. They have no gradient."""
        return fire(self.neuron, self.current(inputs), self.pulse_width).spikes[:, ::_PHASES]


def match_lif(
    thresholds: Sequence[float],
    decay: float,
    *,
    period: float = 100e-9,
    neuron: Neuron | None = None,
) -> tuple[Match, ...]:
    """A circuit for each layer that follows u = decay u + max(I, 0), firing and resetting to 0.

    A time step lasts `period` seconds, and the leak is set so that exp(-period / tau) = `decay`.
    The layers share the switch's four voltages: the highest stays that of `neuron`, and the others
    follow the layers' `thresholds`, so every layer has the same `amperes_per_unit`. Where there
    are over four distinct thresholds, each layer takes the nearest setting and its current makes
    up the difference. Either way the spikes are the LIF's, but for ties within rounding.

    >>> first, second = match_lif([0.5, 1.0], decay=0.8)
    >>> first.neuron.threshold, second.neuron.threshold
    (0.525, 1.05)
    >>> first.spikes([[0.3, 0.3, -1.0, 0.6]]).tolist()
    [[0, 1, 0, 1]]
    """
    neuron = Neuron() if neuron is None else neuron
    check_number("decay", decay, above=0, most=1)
    check_number("period", period, above=0)
    wanted = np.array([check_number("a threshold", value, above=0) for value in thresholds])
    if wanted.ndim != 1 or not wanted.size:
        raise InputError("give one threshold for each layer")
    levels = np.unique(wanted)
    if len(levels) > SETTINGS:
        levels = np.geomspace(levels[0], levels[-1], SETTINGS)
    levels = np.pad(levels, (0, SETTINGS - len(levels)), mode="edge")
    width = period / _PHASES
    shared = neuron.replace(
        leak=abs(math.log(decay)) * neuron.capacitance / period,
        refractory=_BLOCKED_PHASES * width,
        thresholds=(levels / levels[-1] * max(map(float, neuron.thresholds))).tolist(),
    )
    amperes_per_volt = float(shared.capacitance / charging_time(shared, width))
    matches = []
    for threshold in wanted:
        layer = shared.replace(setting=int(np.argmin(np.abs(np.log(levels / threshold)))))
        matches.append(Match(layer, amperes_per_volt * float(layer.threshold / threshold), width))
    return tuple(matches)
