"""NIR's neurons, which run in continuous time, as Euler steps of the public ones."""

from typing import Any, NamedTuple

import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware.nn.conversion.nir._file import Node
from hwaware.nn.conversion.nir._nodes import Shape, compact, for_each, inner_shape
from hwaware.nn.kernels._membrane import REACHED
from hwaware.nn.neurons._equations import NeuronState
from hwaware.nn.neurons._lif import LIF, CubaLIF
from hwaware.nn.neurons._readout import LeakyReadout
from hwaware.nn.neurons._stateful import Stateful

FIRING, SILENT = ("IF", "LIF", "CubaLIF"), ("I", "LI", "CubaLI")
# NIR fires above its threshold, and not at it: here from 1e-6 above, which rounding does not reach.
# That is half the margin of an exported graph, whose membranes at the threshold still fire.
PASSED = REACHED / (1 + 1e-6)


class Stepping(NamedTuple):
    """How a file is run. `integration` is the step of the neurons that have no time constant."""

    dt: float
    integration: float
    reset: str


class Driven(Stateful):
    """Neurons that take `gain` times their input, and start from and leak towards `rest`."""

    def __init__(self, neurons: LIF, gain: Any, rest: Any) -> None:
        self.neurons, self.gain, self.rest = neurons, gain, rest
        self._features = neurons._features

    def _rest(self, zeros: Array) -> NeuronState:
        own, state = self.neurons._constants(zeros.dtype, self._features), self.neurons._rest(zeros)
        membrane = zeros + self.rest / own.threshold
        synapse = None if state.synapse is None else membrane * (1 - own.decay)
        return state._replace(membrane=membrane, synapse=synapse)

    def _step(self, current: Array, state: NeuronState) -> tuple[Array, NeuronState]:
        return self.neurons._step(self._drive(current), state)

    def _run(self, current: Array, state: NeuronState) -> tuple[Array, NeuronState]:
        return self.neurons._run(self._drive(current), state)

    def _drive(self, current: Array) -> Array:
        own = self.neurons._constants(current.dtype, self._features)
        through = 1 if own.synapse_decay is None else 1 - own.synapse_decay
        return self.gain * current + self.rest * (1 - own.decay) * through


class Integrator(Stateful):
    """`rest`, plus `gain` times what a membrane, or a synapse and a membrane, make of the input."""

    def __init__(self, stages: list[LeakyReadout], gain: Any, rest: Any) -> None:
        self.stages, self.gain, self.rest = nnx.List(stages), gain, rest
        self._features = stages[0]._features

    def _rest(self, zeros: Array) -> tuple[Array, ...]:
        return (zeros,) * len(self.stages)

    def _step(self, current: Array, state: Any) -> tuple[Array, Any]:
        return self._through(LeakyReadout._step, current, state)

    def _run(self, current: Array, state: Any) -> tuple[Array, Any]:
        return self._through(LeakyReadout._run, current, state)

    def _through(self, advance: Any, x: Array, state: Any) -> tuple[Array, Any]:
        after = []
        for stage, own in zip(self.stages, state, strict=True):
            x, own = advance(stage, x, own)
            after.append(own)
        return self.rest + self.gain * x, tuple(after)


def neurons_of(node: Node, shape: Shape, stepping: Stepping) -> Stateful:
    """The layer for a node of any of the six kinds."""
    features, gain = inner_shape(shape), for_each(node, "r", shape)
    if node.kind in ("I", "IF"):
        decays, gain, rest = [1.0], gain * stepping.integration, None
    else:
        taus = ("tau_mem", "tau_syn") if node.kind.startswith("Cuba") else ("tau",)
        leaks = [_leak(name, for_each(node, name, shape), stepping.dt) for name in taus]
        decays, rest = [compact(1 - leak) for leak in leaks], for_each(node, "v_leak", shape)
        gain = gain * leaks[0]
        if len(leaks) > 1:
            gain = gain * leaks[1] * for_each(node, "w_in", shape, 1.0)
    if node.kind in SILENT:
        stages = [LeakyReadout(decay, features=features) for decay in reversed(decays)]
        return Integrator(stages, compact(gain), 0.0 if rest is None else compact(rest))
    # The membrane counts from v_reset, in units of the input.
    floor, unit = for_each(node, "v_reset", shape, 0.0), np.where(gain, np.abs(gain), 1)
    if ((span := for_each(node, "v_threshold", shape) - floor) <= 0).any():
        raise InputError("its v_threshold must be above its v_reset")
    if stepping.reset == "subtract" and floor.any():
        raise InputError("a reset by subtraction would ignore its v_reset")
    options: Any = {"features": features, "reset": stepping.reset, "surrogate": "arctan"}
    kind: Any = CubaLIF if len(decays) > 1 else LIF
    neurons = kind(compact(span / unit / PASSED), *decays, rectify=False, **options)
    rest = np.zeros(1) if rest is None else (rest - floor) / unit
    if (gain > 0).all() and not rest.any():
        return neurons
    return Driven(neurons, compact(np.sign(gain)), compact(rest))


def _leak(name: str, tau: np.ndarray, dt: float) -> np.ndarray:
    """The share that is lost in a step."""
    if (shortest := tau.min()) <= 0:
        raise InputError(f"its {name} must be above 0, not {shortest:g}")
    if dt > shortest * (1 + 1e-6):  # float32 may have rounded a time constant of one step down
        raise InputError(
            f"its {name} of {shortest:g} s is shorter than the step dt={dt:g} s, so Euler's method "
            "would overshoot: give the dt that the network was trained with"
        )
    return np.minimum(dt / tau, 1)
