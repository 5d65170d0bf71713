"""A spiking model as a file of the Neuromorphic Intermediate Representation (NIR)."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nir
import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware._output import replacing
from hwaware._parameters import check_count, check_number, is_zero
from hwaware.crossbar._internal import (
    Hardware,
    Resistances,
    has_offsets,
    is_nonlinear,
    needs_input_range,
    program_weights,
)
from hwaware.export._obstacles import obstacles_in
from hwaware.nn._internal import CrossbarLayer, contents_of, draft_of


def to_nir(
    model: nnx.Module,
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    shape: Sequence[int] | None = None,
) -> list[str]:
    """Write a spiking model as a NIR graph, with the weights and neurons of its present chip.

    Args:
        model: A `SpikingSequential` or `nnx.Sequential` of spiking layers, a `DiSNN`, or a model
            from `from_nir`. It may be digital.
        path: The file.
        dt: The seconds of a step. The default is that of `from_nir`, or else 1e-4.
        shape: One step of one input, with the channels last, for a stack that starts with a map.
            The graph has the channels first.

    Returns:
        What keeps other libraries from importing the graph, of which it also warns.

    Raises:
        InputError: NIR cannot express a layer, or a part of the hardware.
    """
    if dt is not None:
        dt = float(check_number("dt", dt, above=0))
    if shape is not None:
        shape = tuple(check_count("shape", size) for size in np.ravel(shape).tolist())
    return write_nir(Path(path), model, None, dt, shape)["obstacles"]


def write_nir(
    path: Path,
    model: nnx.Module,
    classes: Sequence[str] | None,
    dt: float | None = None,
    shape: tuple[int, ...] | None = None,
) -> dict[str, Any]:
    """Write the graph, and describe it."""
    draft = draft_of(model, _held, dt, shape)
    nodes, sources, metadata = draft.graph
    if classes is not None:
        metadata["classes"] = ",".join(classes)
    made = {name: _node(name, *node) for name, node in nodes.items()}
    edges = [(source, name) for name, own in sources.items() for source in own]
    with replacing(path) as partial:
        nir.write(partial, nir.NIRGraph(made, edges, metadata, type_check=False))
    if obstacles := obstacles_in(draft):
        listed = "".join(f"\n- {obstacle}" for obstacle in obstacles)
        warnings.warn(f"other libraries may not import {path}, for{listed}", stacklevel=3)
    return {"nodes": len(nodes), "dt_s": draft.dt, "obstacles": obstacles}


def _node(name: str, kind: str, fields: dict[str, Any]) -> nir.NIRNode:
    floats = {key: x for key, x in fields.items() if np.asarray(x).dtype.kind == "f"}
    floats = {key: np.ascontiguousarray(x, np.float32) for key, x in floats.items()}
    if not all(np.isfinite(x).all() for x in floats.values()):
        raise InputError(f"the values of {name} are not finite")
    return getattr(nir, kind)(**fields | floats)


def _held(layer: CrossbarLayer, spikes: bool) -> np.ndarray:
    _refuse_inexpressible(layer.hardware, spikes)
    return _affine(layer)


def _refuse_inexpressible(hardware: Hardware, spikes: bool) -> None:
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
        (
            not spikes and hardware.dac_bits is not None,
            "the DAC of a layer whose inputs are not known to be spikes",
            "dac_bits=none" + " --set bit_serial=false" * hardware.bit_serial,
        ),
        (
            not spikes and needs_input_range(hardware),
            "offsets or nonlinear cells in a layer whose inputs are not known to be spikes",
            "offset_current=0 --set offset_mismatch=0 --set nonlinear=false",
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
