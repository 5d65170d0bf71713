"""Finding, among a stack's layers, those that the kernels can run together."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import nnx

from hwaware.crossbar._internal import check_inputs, has_noisy_reads
from hwaware.nn._layers import CrossbarConv, CrossbarLinear
from hwaware.nn.kernels._stage import Stage
from hwaware.nn.stacks._block import Block, run_blocks, suits_kernels
from hwaware.nn.stacks._maps import Flatten, MaxPool


class Found(NamedTuple):
    """The layers of a block, and how many of the stack's they and those before them are."""

    layer: CrossbarLinear | CrossbarConv
    neurons: Any
    stage: Stage
    end: int


def run_fused(layers: Sequence[Any], x: Any, rngs: nnx.Rngs | None) -> tuple[Any, int]:
    """The output of the first few layers, and their number. It is 0 unless they start a block.

    Whatever is amiss with a shape is left for the layer's own call to name.
    """
    if not (found := _find(layers, x)):
        return x, 0
    x = check_inputs(x, x.shape[-1], spikes=True).astype(found[0].layer.kernel.dtype)
    waiting: list[Block] = []
    for layer, neurons, stage, _ in found:
        bias = None if layer.bias is None else layer.bias[...]
        block = Block(stage, layer._open(rngs), neurons, bias, layer._tables)
        if block.is_fusable:
            waiting.append(block)
        else:
            x, waiting = block(run_blocks(waiting, x) if waiting else x), []
    return run_blocks(waiting, x) if waiting else x, found[-1].end


def run_alone(layer: Any, x: Any, options: dict[str, Any]) -> Any:
    """Its call. A convolution of spikes takes the kernels' gradient, even with no `LIF` behind."""
    if type(layer) is CrossbarConv and jnp.shape(x)[-1:] == (layer.in_features,):
        return layer._through(layer._packed(options.get("rngs"), backward=True), x)
    return layer(x, **options)


def _find(layers: Sequence[Any], x: Any) -> list[Found]:
    if not hasattr(x, "shape") or x.ndim < 3 or x.size == 0:
        return []
    found: list[Found] = []
    padded: list[Any] = [*layers, None, None, None]
    at, shape = 0, x.shape[2:]
    while True:
        if found and type(padded[at]) is Flatten:
            at, shape = at + 1, (found[-1].stage.pooled * shape[-1],)
        layer, neurons, pool = padded[at : at + 3]
        stage = _stage_of(layer, shape, x.dtype) if suits_kernels(neurons) else None
        if stage is None or not _takes(neurons, (*stage.pooled_space, stage.outputs)):
            return found
        window = pool._over(stage.pooled_space) if type(pool) is MaxPool else None
        stage, at = (stage._replace(window=window), at + 3) if window else (stage, at + 2)
        found.append(Found(layer, neurons, stage, at))
        shape = *stage.pooled_space, stage.outputs


def _stage_of(layer: Any, shape: tuple[int, ...], dtype: Any) -> Stage | None:
    """That of a crossbar which is promised spikes, and reads them in float32 or wider."""
    if type(layer) not in (CrossbarLinear, CrossbarConv) or not layer._crossbar.spikes:
        return None
    kind = layer.kernel.dtype
    others = dtype, layer.dtype, layer.preferred_element_type, getattr(layer.bias, "dtype", None)
    widest = jnp.result_type(jnp.float32, *(other for other in others if other is not None))
    casts = any(other not in (None, kind) for other in others[1:3])
    apart = layer._crossbar.is_watched or has_noisy_reads(layer.hardware)
    if widest != kind or casts or apart or layer._stack or layer._banks > 1:
        return None
    stage = Stage.pointwise(layer.in_features, layer.out_features, shape[:-1])
    if isinstance(layer, CrossbarConv):
        if (sliding := layer._sliding_over(stage.space)) is None:
            return None
        stage = stage._replace(sliding=sliding)
    return stage if shape[-1] == stage.channels and stage.pooled else None


def _takes(neurons: Any, shape: tuple[int, ...]) -> bool:
    known = zip(reversed(neurons._features), reversed(shape), strict=False)
    return len(neurons._features) <= len(shape) and all(size in (1, found) for size, found in known)
