"""A DiSNN as a graph of the Neuromorphic Intermediate Representation (NIR).

NIR has no max pool and no rectifier, so both are built from what it has. The maximum of spikes is
their sum, thresholded. The rectifier is a successive approximation: each `Threshold` finds one
bit of the current, and a negative current sets none.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nir
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware._parameters import is_zero
from hwaware.crossbar._internal import (
    Hardware,
    Resistances,
    has_offsets,
    is_nonlinear,
    program_weights,
)
from hwaware.data._internal import replacing
from hwaware.nn import DiSNN
from hwaware.nn._internal import REACHED, CrossbarLayer, Stage, contents_of, plan_of

DT = 1e-4  # NIR runs in continuous time. Any step would do: the time constants scale with it.
_FINEST = 2**-22  # of a threshold: the rounding of float32
_MOST_STEPS = 256  # to a code, on the grids that are tried


class _Graph:
    def __init__(self) -> None:
        self.nodes: dict[str, nir.NIRNode] = {}
        self.edges: list[tuple[str, str]] = []

    def add(self, name: str, node: nir.NIRNode, *sources: str) -> str:
        """Add a node whose input is the sum of `sources`."""
        self.nodes[name] = node
        self.edges += [(source, name) for source in sources]
        return name

    def full(self, like: str, value: float) -> np.ndarray:
        """A parameter in the shape of a node's output."""
        return np.full(self.nodes[like].output_type["output"], value, np.float32)


def write_nir(path: Path, model: nnx.Module, classes: Sequence[str] | None) -> dict[str, Any]:
    """Write the network from its input spikes to its output spikes, as its chip holds it."""
    if not isinstance(model, DiSNN):
        raise InputError(f"NIR is written for a DiSNN, and this is a {type(model).__name__}")
    for layer in model.layers:
        _refuse_inexpressible(layer.hardware)
    network, plan, graph = model.network, plan_of(model), _Graph()
    first = plan.stages[0]
    spikes = graph.add("input", nir.Input(np.array([first.channels, first.length])))
    for index, (layer, stage) in enumerate(zip(model.layers, plan.stages, strict=True)):
        name, threshold = f"layer{index}", network.thresholds[index]
        affine, grid = _on_grid(_affine(layer))
        matrix, bias = affine[:-1], affine[-1]
        if index < plan.convolutions:
            kernel = matrix.T.reshape(stage.outputs, stage.channels, stage.kernel)
            node = _convolution(kernel, stage.length, stage.stride, bias)
            currents = [graph.add(name, node, spikes)]
        elif index == plan.convolutions:
            currents = _first_dense(graph, name, matrix, bias, spikes)
        else:
            currents = [graph.add(name, _dense(matrix.T, bias), spikes)]
        if (affine < 0).any():
            currents = [_rectifier(graph, name, currents, threshold, grid or threshold * _FINEST)]
        neurons = _neurons(graph, currents[0], threshold, network.decay)
        spikes = graph.add(f"{name}_neurons", neurons, *currents)
        if stage.pool > 1:
            spikes = _max_pool(graph, name, spikes, stage)
    graph.add("output", nir.Output(graph.nodes[spikes].output_type["output"]), spikes)
    metadata = {
        "dt": DT,
        "time_steps": network.time_steps,
        "encoder": network.encoder,
        "classes": ",".join(
            classes or map(str, range(plan.stages[-1].outputs // network.population))
        ),
        "population": network.population,
    }
    with replacing(path) as partial:
        nir.write(partial, nir.NIRGraph(graph.nodes, graph.edges, metadata))
    return {"nodes": len(graph.nodes), "dt_s": DT}


def _refuse_inexpressible(hardware: Hardware) -> None:
    # Rows that meet only in ideal columns add their currents, whatever the curve of their cells.
    shared = hardware.passive == "floating" or not is_zero(hardware.r_col, hardware.r_sink)
    for present, what, remedy in (
        (
            hardware.mapping == "gated",
            "the comparator on the sign column",
            "mapping=twos-complement",
        ),
        (hardware.adc_bits is not None, "the ADC on each read", "adc_bits=none"),
        (hardware.rectify_reads, "the rectifier on each read", "rectify_reads=false"),
        (not is_zero(hardware.accumulator_leak), "the accumulator's leak", "accumulator_leak=0"),
        (hardware.accumulator_range is not None, "a sum that saturates", "accumulator_range=none"),
        (not is_zero(hardware.read_noise), "read noise", "read_noise=0"),
        (not is_zero(hardware.short_term_noise), "short-term noise", "short_term_noise=0"),
        (not is_zero(hardware.output_noise), "output noise", "output_noise=0"),
        (
            is_nonlinear(hardware) and shared and hardware.rows_per_read != 1,
            "nonlinear cells that load each other through r_col, r_sink or floating lines",
            "nonlinear=false",
        ),
    ):
        if present:
            raise InputError(f"NIR cannot express {what}: leave it out with --set {remedy}")


def _affine(layer: CrossbarLayer) -> np.ndarray:
    """What a spike on each row adds to the outputs. A last row has the outputs without spikes."""
    hardware, array = layer.hardware, program_weights(*contents_of(layer), False)
    matrix = np.asarray(array.matrix())
    bias = np.zeros_like(matrix[0])
    if has_offsets(hardware):
        bias = np.asarray(array(np.zeros(len(matrix)), spikes=True))
    loaded = hardware.passive == "floating" or not is_zero(Resistances.of(hardware))
    if is_nonlinear(hardware) and loaded:  # `matrix` is then only the fast form.
        matrix = np.asarray(array(np.eye(len(matrix)), spikes=True)) - bias
    return np.vstack([matrix, bias])


def _on_grid(matrix: np.ndarray) -> tuple[np.ndarray, float | None]:
    """Weights that are multiples of one step, without their rounding error, and that step."""
    for steps in range(1, _MOST_STEPS + 1):
        # Most grids fail on the first column already.
        if all(
            np.abs(m - np.round(m * steps) / steps).max() < 1e-5 for m in (matrix[:, 0], matrix)
        ):
            return np.round(matrix * steps) / steps, 1 / steps
    return matrix, None


def _convolution(kernel: np.ndarray, length: int, stride: int, bias: np.ndarray) -> nir.Conv1d:
    return nir.Conv1d(length, kernel, stride, padding=0, dilation=1, groups=1, bias=bias)


def _dense(weight: np.ndarray, bias: np.ndarray) -> nir.NIRNode:
    return nir.Affine(weight, bias) if bias.any() else nir.Linear(weight)


def _first_dense(
    graph: _Graph, name: str, matrix: np.ndarray, bias: np.ndarray, spikes: str
) -> list[str]:
    """NIR flattens channel by channel, and the network position by position."""
    shape = graph.nodes[spikes].output_type["output"]
    main, side = np.split(matrix, [shape.prod()])
    weight = main.reshape(*shape[::-1], -1).T.reshape(matrix.shape[1], -1)
    flat = graph.add("flatten", nir.Flatten({"input": shape}, start_dim=0), spikes)
    currents = [graph.add(name, _dense(weight, bias), flat)]
    if len(side):
        source = graph.add("side", nir.Input(np.array([len(side)])))
        currents.append(graph.add(f"{name}_side", nir.Linear(side.T), source))
    return currents


def _rectifier(graph: _Graph, name: str, currents: list[str], threshold: float, step: float) -> str:
    """max(current, 0) in multiples of `step`. It saturates only where the neuron fires anyway."""
    like, taken = currents[0], list[str]()
    for bit in reversed(range(math.ceil(threshold / step).bit_length())):
        worth = step * 2**bit
        compare = nir.Threshold(graph.full(like, worth - step / 2))
        found = graph.add(f"{name}_bit{bit}", compare, *currents, *taken)
        taken.append(graph.add(f"{name}_minus{bit}", nir.Scale(graph.full(like, -worth)), found))
    return graph.add(f"{name}_rectified", nir.Scale(graph.full(like, -1)), *taken)


def _neurons(graph: _Graph, like: str, threshold: float, decay: float) -> nir.NIRNode:
    """One Euler step of `DT` gives u = decay u + current."""
    level = graph.full(like, threshold * REACHED)
    if decay == 1:
        return nir.IF(r=graph.full(like, 1 / DT), v_threshold=level)
    r = graph.full(like, 1 / (1 - decay))
    return nir.LIF(tau=r * DT, r=r, v_leak=np.zeros_like(r), v_threshold=level)


def _max_pool(graph: _Graph, name: str, spikes: str, stage: Stage) -> str:
    # Not a grouped convolution: NIR's type check takes its channels for those of one group.
    kernel = np.repeat(np.eye(stage.outputs, dtype=np.float32)[..., None], stage.pool, -1)
    length = int(graph.nodes[spikes].output_type["output"][1])
    node = _convolution(kernel, length, stage.pool, np.zeros(stage.outputs, np.float32))
    total = graph.add(f"{name}_sum", node, spikes)
    return graph.add(f"{name}_pool", nir.Threshold(graph.full(total, 0.5)), total)
