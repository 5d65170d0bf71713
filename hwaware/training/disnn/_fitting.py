"""A DiSNN that fits some arrays."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware.data import Examples, Split
from hwaware.data._internal import arguments, as_labels
from hwaware.nn import Network
from hwaware.training.disnn._recipe import Arrays, Recipe

_OUTLIERS = 0.001  # the share of each channel's values that may be clipped at either end
_SAMPLED_VALUES = 2**22
_FEW_CHANNELS = 4
_LONGEST = 12  # positions that reach the fully connected layers


def recipe_for(data: Split[Examples]) -> Recipe:
    """A recipe whose network fits these examples: what `hwaware train --data FILE.npz` uses.

    Inputs are `(examples, length)` or `(examples, length, channels)`, in any unit.
    """
    return fitted({}, data)


def fitted(values: Mapping[str, Any], data: Split[Examples]) -> Recipe:
    """The recipe with these values. One that has no network gets one, with its schedule."""
    arrays = arrays_of(data)
    _warn_of_unlike_columns(data.train.inputs, arrays)
    if "network" not in values:
        schedule = {"steps": 3000, "batch_size": 64, "learning_rate": 0.1, "balance": 0.4}
        values = {**schedule, "network": _network(arrays), **values}
    return Recipe.from_dict({"arrays": arrays, **values})


def arrays_of(data: Split[Examples]) -> Arrays:
    """The shape and the range of the training inputs, and the number of classes."""
    if not isinstance(data, Split) or not isinstance(data.train, Examples) or not len(data.train):
        raise InputError("a DiSNN needs Beats, or a Split with Examples to train on")
    x, *others = arguments(data.train)
    if others or x.ndim not in (2, 3):
        raise InputError(
            "a DiSNN takes one array, (examples, length) or (examples, length, channels), and the "
            f"inputs are {x.shape}: reshape them, or train a model of your own, as FILE.py:NAME"
        )
    parts = (part for part in (data.train, data.validation, data.test) if len(part))
    if data.train.targets.ndim != 1:
        raise InputError(f"a DiSNN takes one label an example, not {data.train.targets.shape}")
    classes = 1 + max(int(as_labels("targets", part.targets).max()) for part in parts)
    values = (
        x[:: -(-x.size // _SAMPLED_VALUES)].reshape(-1, *x.shape[2:] or (1,)).astype(np.float32)
    )
    low, least, most, high = np.quantile(values, [0, _OUTLIERS, 1 - _OUTLIERS, 1], axis=0)
    low, high = np.where(least < most, [least, most], [low, high]).astype(np.float32)
    if (low == high).all():
        raise InputError(
            "the training inputs are constant, at least in float32: take off their mean"
        )
    high = np.where(low < high, high, low + np.maximum(np.abs(low), 1))
    return Arrays(
        length=x.shape[1],
        classes=len(data.train.classes or ()) or max(classes, 2),
        low=low.tolist(),
        high=high.tolist(),
    )


def _warn_of_unlike_columns(x: np.ndarray, arrays: Arrays) -> None:
    """All positions of a channel share one range, which suits a signal and not a table."""
    if isinstance(x, np.ndarray) and x.ndim == 2:
        spans = np.ptp(x[:: -(-x.size // _SAMPLED_VALUES)].astype(float), axis=0)
        if spans.any() and np.median(spans[spans > 0]) < (arrays.high[0] - arrays.low[0]) / 20:
            warnings.warn(
                "most columns vary far less than the largest, and the encoder will lose them: if "
                "they are unlike quantities, give them as channels, (examples, 1, columns)",
                stacklevel=4,
            )


def _network(arrays: Arrays) -> Network:
    """Strided convolutions until the input is short, and one hidden layer."""
    kernels: list[int] = []
    strides, length = [], arrays.length
    while not kernels or length > _LONGEST:
        stride = 4 if length > 8 * _LONGEST else 2 if length > _LONGEST else 1
        kernels.append(min(2 * stride + 1, length))
        strides.append(stride)
        length = (length - kernels[-1]) // stride + 1
    few = len(arrays.low) <= _FEW_CHANNELS
    return Network(
        time_steps=8,
        encoder="sigma-delta",
        level_gains=(3.0,) if (few or min(arrays.low) < 0) and arrays.length > 1 else (),
        slope_gains=(4.0,) if few and arrays.length > 1 else (),
        channels=(32 if few else 48,) * len(kernels),
        kernels=tuple(kernels),
        strides=tuple(strides),
        pools=(1,) * len(kernels),
        hidden=(128,),
        population=min(8, max(1, 256 // arrays.classes)),
        thresholds=(14.25, *[24.25] * (len(kernels) - 1), 48.25, 24.25),
        beta=1.0,
        nonnegative=True,
        surrogate="arctan",
        surrogate_width=1.5,
    )
