"""A layer for each type of node, and the shape of what it gives."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.nn.conversion.nir._file import MOST_VALUES, Node
from hwaware.nn.conversion.nir._neurons import FIRING, SILENT, Stepping, neurons_of
from hwaware.nn.conversion.nir._nodes import (
    Delay,
    Flatten,
    Pool,
    Scale,
    Shape,
    Threshold,
    compact,
    for_each,
)

Built = tuple[nnx.Module | None, Shape]


def _input(node: Node, *_: Any) -> Built:
    return None, node.counts("shape")


def _output(node: Node, shape: Shape, _: Stepping) -> Built:
    stated = node.counts("shape") if "shape" in node.fields else shape
    if [size for size in stated if size > 1] != [size for size in shape if size > 1]:
        raise InputError(f"its shape is {stated}, and its input is {shape}")
    return None, shape


def _dense(node: Node, shape: Shape, _: Stepping) -> Built:
    if (weight := node.numbers("weight")).ndim != 2:
        raise InputError(f"its weight must be one matrix, not {weight.shape}")
    if weight.shape[1] != shape[-1]:
        raise InputError(f"its weight takes {weight.shape[1]} inputs, and its input is {shape}")
    layer = _filled(nnx.Linear, weight.T, node, weight.shape[1], len(weight))
    return layer, (*shape[:-1], len(weight))


def _convolution(node: Node, shape: Shape, _: Stepping) -> Built:
    rank, weight = int(node.kind[-2]), node.numbers("weight")
    (groups,), taps = node.counts("groups", 1), weight.shape[2:]
    fits = len(taps) == rank == len(shape) - 1 and weight.shape[1] * groups == shape[0]
    if not fits or len(weight) % groups:
        found = f"{weight.shape} in {groups} group{'s' * (groups > 1)}"
        raise InputError(f"its weight is {found}, and its input is {shape}")
    strides, gaps = node.counts("stride", rank), node.counts("dilation", rank)
    spans = [(size - 1) * gap + 1 for size, gap in zip(taps, gaps, strict=True)]
    if (named := str(node.fields.get("padding"))) == "same":
        if max(strides) > 1:
            raise InputError("the padding 'same' needs a stride of 1")
        edges = [((span - 1) // 2, span // 2) for span in spans]
    else:
        sizes = (0,) * rank if named == "valid" else node.counts("padding", rank, 0)
        edges = [(size, size) for size in sizes]
    places = _places(shape, spans, strides, [sum(pair) for pair in edges])
    kernel = weight.transpose(*range(2, 2 + rank), 1, 0)
    options = {"padding": tuple(edges), "kernel_dilation": gaps, "feature_group_count": groups}
    layer = _filled(nnx.Conv, kernel, node, shape[0], len(weight), taps, strides, **options)
    return layer, (len(weight), *places)


def _filled(kind: type, kernel: np.ndarray, node: Node, *sizes: Any, **options: Any) -> nnx.Module:
    bias = None if node.kind == "Linear" else node.numbers("bias")
    if bias is not None and bias.size != kernel.shape[-1]:
        raise InputError(f"its bias is {bias.shape}, and it has {kernel.shape[-1]} outputs")
    options |= {"use_bias": bias is not None, "kernel_init": nnx.initializers.zeros}
    layer = nnx.eval_shape(lambda: kind(*sizes, rngs=nnx.Rngs(0), **options))
    layer.kernel = nnx.Param(jnp.asarray(kernel.astype(np.float32)))
    if bias is not None:
        layer.bias = nnx.Param(jnp.asarray(bias.ravel().astype(np.float32)))
    return layer


def _pool(node: Node, shape: Shape, _: Stepping) -> Built:
    if len(shape) != 3:
        raise InputError(f"it takes (channels, height, width), and its input is {shape}")
    window, strides = node.counts("kernel_size", 2), node.counts("stride", 2)
    padding = node.counts("padding", 2, 0)
    places = _places(shape, window, strides, [2 * size for size in padding])
    return Pool(window, strides, padding, node.kind == "AvgPool2d"), (shape[0], *places)


def _places(shape: Shape, spans: Any, strides: Shape, padding: list[int]) -> Shape:
    axes = zip(shape[1:], spans, strides, padding, strict=True)
    places = tuple((size + more - span) // stride + 1 for size, span, stride, more in axes)
    if min(places) < 1:
        raise InputError(f"its window of {tuple(spans)} is larger than its input, {shape}")
    return places


def _flatten(node: Node, shape: Shape, _: Stepping) -> Built:
    ends = [node.counts(name, 1, -len(shape))[0] for name in ("start_dim", "end_dim")]
    first, last = (end + len(shape) * (end < 0) for end in ends)
    if not first <= last < len(shape):
        raise InputError(f"its input of {shape} has no axes {ends[0]} to {ends[1]}")
    return (layer := Flatten(shape, first, last)), layer.after


def _delay(node: Node, shape: Shape, stepping: Stepping) -> Built:
    exact = for_each(node, "delay", shape) / stepping.dt
    if exact.min() < 0 or exact.max() * math.prod(shape) > MOST_VALUES:
        found = exact.min() if exact.min() < 0 else exact.max()
        raise InputError(f"its delay is {found:g} steps of dt={stepping.dt:g} s")
    if not np.allclose(exact, np.round(exact), atol=1e-3):
        warnings.warn(f"delays are rounded to whole steps of {stepping.dt:g} s", stacklevel=2)
    return Delay(np.round(exact)), shape


def _elementwise(kind: type, field: str) -> Callable[..., Built]:
    return lambda node, shape, _: (kind(compact(for_each(node, field, shape))), shape)


def _neurons(node: Node, shape: Shape, stepping: Stepping) -> Built:
    return neurons_of(node, shape, stepping), shape


BUILDERS: dict[str, Callable[[Node, Shape, Stepping], Built]] = {
    "Input": _input,
    "Output": _output,
    **dict.fromkeys(("Affine", "Linear"), _dense),
    **dict.fromkeys(("Conv1d", "Conv2d"), _convolution),
    **dict.fromkeys(("SumPool2d", "AvgPool2d"), _pool),
    "Flatten": _flatten,
    "Delay": _delay,
    "Scale": _elementwise(Scale, "scale"),
    "Threshold": _elementwise(Threshold, "threshold"),
    **dict.fromkeys((*SILENT, *FIRING), _neurons),
}
