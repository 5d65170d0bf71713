"""Neurons as nodes, of which one Euler step is one time step.

NIR has no rectifier, so that is a successive approximation: each `Threshold` finds one bit of the
current, and a negative current sets none.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware.nn.conversion.nir._neurons import Driven, Integrator
from hwaware.nn.conversion.nir._nodes import inner_shape
from hwaware.nn.conversion.nir.writing._draft import Draft, Signal
from hwaware.nn.conversion.nir.writing._weights import add_weights
from hwaware.nn.kernels._membrane import REACHED
from hwaware.nn.neurons._bounds import bounded
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._readout import LeakyReadout
from hwaware.nn.neurons._recurrent import Recurrent

_FINEST = 2**-22  # of a threshold: the rounding of float32
_LEAST_LEAK = 2**-30  # A time constant must be finite, and float32 takes this for no leak.


def add_neurons(
    draft: Draft, name: str, layer: Any, currents: Sequence[Signal], margin: float = REACHED
) -> Signal:
    """The nodes of any layer with a state. They fire above `margin` times their threshold."""
    like, gain, rest = currents[0], getattr(layer, "gain", 1.0), getattr(layer, "rest", 0.0)
    layer._checked(np.zeros((1, *inner_shape(like.shape)), np.float32), ("batch",))
    if isinstance(layer, LeakyReadout | Integrator):
        stages = layer.stages if isinstance(layer, Integrator) else [layer]
        decays: list[Any] = [
            bounded("decay", stage.decay, np.float32, 0, 1) for stage in reversed(stages)
        ]
        return _integrator(draft, name, currents, decays, gain, rest)
    if isinstance(layer, Recurrent):
        spikes = Signal(name, like.shape).as_spikes()
        currents = [*currents, add_weights(draft, f"{name}_feedback", layer.feedback, [spikes])]
    neurons = layer.neurons if isinstance(layer, Recurrent | Driven) else layer
    if not isinstance(neurons, LIF):
        raise InputError("NIR has no node for it")
    own = neurons._constants(np.float32, inner_shape(like.shape))
    if own.adaptation is not None:
        raise InputError("NIR has no neuron whose threshold adapts")
    if neurons._rule.reset != "zero":
        raise InputError("NIR has no reset by subtraction")
    decays = [decay for decay in (own.decay, own.synapse_decay) if decay is not None]
    if neurons._rule.rectify and any(current.signed for current in currents):
        if len(decays) > 1:
            currents = [_integrator(draft, f"{name}_synapse", currents, [decays.pop()], 1.0, 0.0)]
        elif isinstance(layer, Recurrent):  # With one way in, a reader finds where the loop closes.
            total = draft.add(f"{name}_total", "Scale", currents, scale=like.spread(1))
            draft.made_up.add(total.name)
            currents = [total._replace(grid=_common_grid(currents))]
        currents = [_rectifier(draft, name.removesuffix("_neurons"), currents, own.threshold)]
    level = np.asarray(own.threshold, float) * margin
    return _integrator(draft, name, currents, decays, gain, rest, level).as_spikes()


def _integrator(
    draft: Draft,
    name: str,
    currents: Sequence[Signal],
    decays: list[Any],
    gain: Any,
    rest: Any,
    level: np.ndarray | None = None,
) -> Signal:
    """u = decay u + (1 - decay) rest + gain input, after any synapse. It fires above any `level`.

    Of the equivalent constants, these are the ones that snnTorch, Norse and SpikingJelly all take.
    """
    leak, *more = (np.maximum(1 - np.asarray(decay, float), _LEAST_LEAK) for decay in decays)
    dt, gain, rest, volt = draft.dt, np.asarray(gain, float), np.asarray(rest, float), 1.0
    fields: dict[str, Any]
    if more:
        kind, fields = "CubaLI", {"tau_mem": dt / leak, "tau_syn": dt / more[0], "v_leak": rest}
        fields |= {"r": 1 / leak, "w_in": gain / more[0]}
    elif (leak == _LEAST_LEAK).all() and not rest.any():
        kind, fields = "I", {"r": gain / dt}
    else:
        volt = 1.0 if level is None else leak  # Norse reads no r, so that is to be 1.
        kind, fields = "LI", {"tau": dt / leak, "r": gain * volt / leak, "v_leak": rest * volt}
    if level is not None:
        kind, fields = f"{kind}F", fields | {"v_threshold": level * volt}
    fields = {key: currents[0].spread(value) for key, value in fields.items()}
    return draft.add(name, kind, currents, **fields)


def _common_grid(currents: Sequence[Signal]) -> float | None:
    return currents[0].grid if len({current.grid for current in currents}) == 1 else None


def _rectifier(draft: Draft, name: str, currents: Sequence[Signal], threshold: Any) -> Signal:
    """max(current, 0), on its grid. It saturates only where the neuron fires anyway."""
    like, taken, before = currents[0], list[Signal](), set(draft.graph.nodes)
    step = _common_grid(currents) or float(np.min(threshold)) * _FINEST
    for bit in reversed(range(math.ceil(float(np.max(threshold)) / step).bit_length())):
        worth, left = step * 2**bit, [*currents, *taken]
        compared = like.spread(worth - step / 2)
        found = draft.add(f"{name}_bit{bit}", "Threshold", left, threshold=compared)
        taken.append(draft.add(f"{name}_minus{bit}", "Scale", [found], scale=like.spread(-worth)))
    rectified = draft.add(f"{name}_rectified", "Scale", taken, scale=like.spread(-1))
    draft.stand_ins["rectifier"].append(name)
    draft.made_up |= draft.graph.nodes.keys() - before
    return rectified
