"""Any data as a model's inputs. Only here does evaluation know of heartbeats."""

import dataclasses
from typing import Any

import jax
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.data import Beats, Examples
from hwaware.data._internal import Stream, arguments, as_examples, check_beats, first_of
from hwaware.nn import DiSNN, Network

# The span of each feature's logarithm, from the value with no spikes to that with the most.
_SPANS = np.array([[0.3, -0.7], [-0.5, 0.6], [-3.4, -1.6], [0.4, -1.2]], np.float32)
_CALIBRATION_BEATS, _CALIBRATION_EXAMPLES = 32, 256


def network_inputs(network: Network, beats: Beats) -> tuple[np.ndarray, np.ndarray]:
    """The two arguments of a `DiSNN`: the signal, and the rhythm as its side inputs.

    The rhythm is four features: the previous RR interval, the next and the irregularity, each
    over the local mean, and the previous in seconds. Each fills a quarter of the side inputs,
    as a thermometer code of its logarithm.
    """
    levels = rhythm_levels(network)
    before, after, mean, irregular = np.log(np.maximum(beats.rr, 1e-3)).T
    features = np.stack([before - mean, after - mean, irregular - mean, before], -1)
    shares = (features - _SPANS[:, 0]) / (_SPANS[:, 1] - _SPANS[:, 0])
    side = np.clip(shares[..., None] * levels - np.arange(levels), 0, 1)
    return beats.signal, side.reshape(len(beats), network.side_inputs).astype(np.float32)


def rhythm_levels(network: Network) -> int:
    """The side inputs that each feature of the rhythm gets."""
    if network.side_inputs % len(_SPANS):
        raise InputError(f"side_inputs must be a multiple of {len(_SPANS)} for the RR intervals")
    return network.side_inputs // len(_SPANS)


def examples_of(model: nnx.Module, data: Any) -> Examples | Stream:
    """Any data as examples for this model. Of a beat, only a DiSNN takes the rhythm."""
    if not isinstance(data, Beats):
        return as_examples(data)
    check_beats(data)
    if len(data) and data.label.min() < 0:
        raise InputError("evaluation needs a label for each beat")
    inputs = network_inputs(model.network, data) if isinstance(model, DiSNN) else (data.signal,)
    return Examples(
        tuple(x for x in inputs if x.shape[1]), data.label, data.classes, data.synthetic
    )


def inputs_of(model: nnx.Module, data: Any) -> Examples:
    """The same for data that needs no targets, and so may be inputs alone."""
    if isinstance(data, Beats):
        data = dataclasses.replace(data, label=np.zeros_like(data.label))
    elif isinstance(data, np.ndarray | jax.Array):
        data = Examples(data, np.zeros(data.shape[:1], np.int32))
    return first_of(examples_of(model, data))


def calibration_inputs(model: nnx.Module, data: Any) -> tuple[np.ndarray, ...] | None:
    """A few inputs, evenly spread over the data, or None if it is empty."""
    if isinstance(data, Beats) and len(data):
        data = data.take(np.linspace(0, len(data) - 1, _CALIBRATION_BEATS).astype(int))
    if data is None or not len(examples := inputs_of(model, data)):
        return None
    spread = np.linspace(0, len(examples) - 1, min(len(examples), _CALIBRATION_EXAMPLES))
    return arguments(examples.take(spread.astype(int)))
