"""Linear layers, convolutions, pools and flattening as nodes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.crossbar._internal import Sliding
from hwaware.nn._layers import CrossbarConv
from hwaware.nn.conversion.nir._nodes import Shape, channels_first, inner_shape
from hwaware.nn.conversion.nir.writing._draft import Draft, Signal

_MOST_STEPS = 256  # to a code, on the grids that are tried


def add_weights(
    draft: Draft, name: str, layer: Any, sources: Sequence[Signal], on_channels: bool = True
) -> Signal:
    """The nodes of a linear or convolutional layer. A linear one may act on NIR's last axis."""
    (affine, promised), source = draft.affine(layer), sources[0]
    rank = len(source.shape) - 1 if on_channels or isinstance(layer, nnx.Conv) else 0
    if len(getattr(layer, "kernel_size", source.shape[1 : rank + 1])) != rank or rank > 2:
        raise InputError(f"NIR convolves over one or two axes of space, and each step has {rank}")
    if layer.kernel.ndim != 2 + len(getattr(layer, "kernel_size", ())):
        raise InputError("it is a stack of layers")
    if (taken := source.shape[0 if rank else -1]) != layer.in_features:
        raise InputError(f"it takes {layer.in_features} inputs, and gets {taken}")
    known: dict[str, Any] = {}
    if promised or (source.binary and len(sources) == 1):
        affine, grid = on_grid(affine)
        known = {"signed": bool((affine < 0).any()), "grid": grid}
    if not rank:
        return add_dense(draft, name, affine[:-1], affine[-1], sources)._replace(**known)
    sliding: Any = _windows((1,) * rank)
    if isinstance(layer, nnx.Conv):
        twin: Any = layer
        if (sliding := CrossbarConv._sliding_over(twin, source.shape[1:])) is None:
            raise InputError("NIR pads only with zeros, and has no input_dilation")
    kernel = affine[:-1].T.reshape(affine.shape[1], -1, *sliding.taps)
    return _convolution(draft, name, kernel, affine[-1], sliding, sources)._replace(**known)


def on_grid(matrix: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Weights that are multiples of one step, without their rounding error, and that step."""
    if np.abs(matrix).max() < 1 / _MOST_STEPS:  # Rounding would leave nothing of them.
        return matrix, None
    for steps in range(1, _MOST_STEPS + 1):
        # Most grids fail on the first column already.
        if all(
            np.abs(m - np.round(m * steps) / steps).max() < 1e-5 for m in (matrix[:, 0], matrix)
        ):
            return np.round(matrix * steps) / steps, 1 / steps
    return matrix, None


def add_dense(
    draft: Draft, name: str, matrix: np.ndarray, bias: np.ndarray, sources: Sequence[Signal]
) -> Signal:
    """An `(inputs, outputs)` matrix, whose rows are in the model's own order."""
    weight = (matrix if sources[0].order is None else matrix[sources[0].order]).T
    fields = {"weight": weight, "bias": bias} if bias.any() else {"weight": weight}
    kind, shape = "Affine" if bias.any() else "Linear", (*sources[0].shape[:-1], len(weight))
    return draft.add(name, kind, sources, shape, **fields)


def add_flatten(draft: Draft, name: str, source: Signal) -> Signal:
    """NIR flattens channel by channel, and a model position by position."""
    if (rank := len(source.shape)) == 1:
        return source
    size = math.prod(source.shape)
    order = channels_first(np.arange(size).reshape(inner_shape(source.shape)), rank).ravel()
    # Counted from the end, since some importers count a batch among the axes.
    draft.add(name, "Flatten", [source], input_type=np.array(source.shape), start_dim=-rank)
    return source._replace(name=name, shape=(size,), order=order)


def in_own_order(draft: Draft, source: Signal) -> Signal:
    """A flattened map as the model has it, for whatever is not a linear layer."""
    if source.order is None:
        return source
    name, size = f"{source.name}_order", len(source.order)
    add_dense(draft, name, np.eye(size, dtype=np.float32), np.zeros(size), [source])
    return source._replace(name=name, order=None)


def add_sum_pool(draft: Draft, name: str, window: Shape, source: Signal, mean: bool) -> Signal:
    """Sums or means over windows that do not overlap."""
    channels, *space = source.shape
    if len(window) == 1:
        # Not a grouped convolution: NIR's type check takes its channels for those of one group.
        kernel = np.repeat(np.eye(channels)[..., None], window[0], -1) / (window[0] if mean else 1)
        return _convolution(draft, name, kernel, np.zeros(channels), _windows(window), [source])
    if len(window) > 2:
        raise InputError("NIR pools over two axes of space at most")
    sizes = {"kernel_size": np.array(window), "stride": np.array(window)}
    kind, shape = "AvgPool2d" if mean else "SumPool2d", (channels, *np.floor_divide(space, window))
    return draft.add(name, kind, [source], shape, padding=np.zeros(2, int), **sizes)


def add_max_pool(draft: Draft, name: str, window: Shape, source: Signal) -> Signal:
    """The largest of some spikes is their sum, thresholded."""
    if not source.binary:
        raise InputError("NIR has no max pool, and only that of spikes can be built from its nodes")
    total = add_sum_pool(draft, f"{name}_sum", window, source, mean=False)
    draft.stand_ins["max pool"].append(name)
    draft.made_up.add(f"{name}_pool")
    return draft.add(f"{name}_pool", "Threshold", [total], threshold=total.spread(0.5)).as_spikes()


def _windows(window: Shape) -> Sliding:
    ones = (1,) * len(window)
    return Sliding(window, window, ((0, 0),) * len(window), ones, ones)


def _convolution(
    draft: Draft,
    name: str,
    kernel: np.ndarray,
    bias: np.ndarray,
    sliding: Sliding,
    sources: Sequence[Signal],
) -> Signal:
    """NIR pads both ends alike. Taps of zero make up for what an end has too much."""
    (channels, *space), gaps = sources[0].shape, sliding.kernel_dilation
    places = sliding.positions(tuple(space))
    if min(places) < 1 or np.min(sliding.padding) < 0:
        raise InputError(f"its kernel and padding do not fit a map of {tuple(space)}")
    if any(low != high for low, high in sliding.padding):
        spans = [(taps - 1) * gap + 1 for taps, gap in zip(sliding.taps, gaps, strict=True)]
        spread = np.zeros((*kernel.shape[:2], *spans))
        spread[tuple(slice(None, None, gap) for gap in (1, 1, *gaps))] = kernel
        more = [(max(high - low, 0), max(low - high, 0)) for low, high in sliding.padding]
        kernel, gaps = np.pad(spread, [(0, 0), (0, 0), *more]), (1,) * len(gaps)
    sizes = {"input_shape": space, "stride": sliding.strides, "dilation": gaps}
    sizes["padding"] = [max(pair) for pair in sliding.padding]
    fields = {key: tuple(x) if len(space) > 1 else int(x[0]) for key, x in sizes.items()}
    weights = {"weight": kernel, "bias": bias, "groups": channels // kernel.shape[1]}
    shape = len(kernel), *places
    return draft.add(name, f"Conv{len(space)}d", sources, shape, **fields, **weights)
