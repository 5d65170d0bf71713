"""What a DiSNN costs, given its traffic, and the estimate of its energy that training uses."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._parameters import Scalar
from hwaware.crossbar import Technology
from hwaware.crossbar._internal import (
    Block,
    Coding,
    Mapped,
    Traffic,
    adder,
    at_full_input,
    code_step,
    coding_of,
    expect_traffic,
    straight_through,
    with_leakage,
)
from hwaware.nn._chips import layout_of
from hwaware.nn._disnn import DiSNN
from hwaware.nn._layers import CrossbarLayer


def expected_energy(
    model: DiSNN, activity: Sequence[Float[Array, " rows"]], technology: Technology | None = None
) -> Float[Array, ""]:
    """The joules of a mean beat, with gradients for the activity and the model's weights.

    `activity` is the second result of `respond`. The circuits are those of `cost`, but rows and
    pooled neurons count as independent, the cells as flawless, the resistances as zero, and the
    output neurons as silent.
    """
    stages, steps = model._plan.stages, model.network.time_steps
    traffic = [
        expect_traffic(
            spikes, steps * stage.positions, _row_siemens(layer), layer.hardware, layout_of(layer)
        )
        for layer, stage, spikes in zip(model.layers, stages, activity, strict=True)
    ]
    fired: list[Scalar] = []
    for stage, after, spikes in zip(stages, stages[1:], activity[1:], strict=False):
        without_side_inputs = spikes[: stage.pooled * stage.outputs]
        rate = without_side_inputs.mean() / (steps * after.positions)
        if stage.pool > 1:
            rate = 1 - jnp.maximum(1 - rate, 1e-3) ** (1 / stage.pool)
        fired.append(rate * steps * stage.positions * stage.outputs)
    blocks = disnn_blocks(model, traffic, [*fired, 0.0], technology or Technology())
    return jnp.asarray(sum(sum(block.energy.values()) for block in blocks.values()))


def disnn_blocks(
    model: DiSNN, traffic: Sequence[Traffic], fired: Sequence[Scalar], tech: Technology
) -> dict[str, Block]:
    """The cost of the encoder, of each layer and of the output counters, for one beat."""
    stages, steps = model._plan.stages, model.network.time_steps
    blocks = {"encoder": _encoder(model, tech)}
    for index, (layer, stage) in enumerate(zip(model.layers, stages, strict=True)):
        stored = steps * stage.length * stage.channels
        mapped = Mapped(layer.hardware, layout_of(layer), True, True, stored)
        blocks[f"layers.{index}"] = mapped.cost(traffic[index], fired[index], tech)
    joules, size = adder(math.ceil(math.log2(steps + 1)), tech)
    outputs = stages[-1].outputs
    blocks["counters"] = Block(
        {"counters": (fired[-1] + outputs) * joules},
        {"counters": outputs * size},
        outputs / tech.clock,
    )
    return with_leakage(blocks, tech)


def _encoder(model: DiSNN, tech: Technology) -> Block:
    """One accumulator for each channel, and one that the side inputs share.

    A random generator with its comparator counts as much as a sigma-delta accumulator. A value
    that is derived from the signal first takes a subtraction and a shift-and-add multiplication.
    """
    network, first, bits = model.network, model._plan.stages[0], tech.value_bits
    joules, size = adder(bits, tech)
    values = first.length * first.channels + network.side_inputs
    signal = first.length * first.channels // network._views
    derived = values - signal * network.amplitude
    additions = values * network.time_steps + derived * (1 + bits)
    samples = signal + network.side_inputs
    in_turn = first.length + network.side_inputs
    energy = {
        "encoder": additions * joules,
        "buffers": bits * (samples * tech.buffer_write_energy + values * tech.buffer_read_energy),
    }
    area = {
        "encoder": (first.channels + bool(network.side_inputs)) * size,
        "buffers": samples * bits * tech.buffer_cell * tech.feature_size**2,
    }
    return Block(energy, area, in_turn * network.time_steps / tech.clock)


def _row_siemens(layer: CrossbarLayer) -> Float[Array, " rows"]:
    """The conductance of each row's cells together, at the read voltage.

    The count of on cells jumps about from code to code, so the gradient follows its trend: it
    pulls each weight towards the code that has none.
    """
    hardware, weights = layer.hardware, layer._weights()
    coding, (g_on, g_off) = coding_of(hardware), at_full_input(hardware)
    scaled = weights.groups / code_step(weights.groups, hardware, weights.weight_range)
    levels, slope = _levels_by_code(coding)
    on = slope * jnp.abs(scaled - coding.bias).sum((0, 2))
    if not coding.analog:
        codes = coding.codes(jax.lax.stop_gradient(scaled)).astype(jnp.int32) - coding.lowest
        exact = jnp.asarray(levels).at[codes].get(mode="promise_in_bounds")
        on = straight_through(exact.sum((0, 2)), on)
    return layout_of(layer).size[1] * g_off + on * (g_on - g_off)


@functools.cache
def _levels_by_code(coding: Coding) -> tuple[np.ndarray, float]:
    """The sum of a weight's levels for each code, and its mean rise for one code."""
    codes = np.arange(coding.lowest, coding.highest + 1, dtype=np.float32)
    with jax.ensure_compile_time_eval():
        levels = np.asarray(jax.jit(coding.levels)(codes[None, None])).sum(0)[0]
    return levels, float(levels.sum() / np.abs(codes - coding.bias).sum())
