"""The state of every cell of a model's chip."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

from hwaware._output import replacing
from hwaware.crossbar._internal import coding_of, from_columns, program_cells
from hwaware.nn import tile_shape
from hwaware.nn._internal import CrossbarLayer, contents_of, layout_of, single_layers


def write_cells(path: Path, model: nnx.Module) -> dict[str, Any]:
    """Write a CSV file with a line for each used cell, or their conductances as `.npy`."""
    shape = tile_shape(model)
    layers = [_cells(layer, number) for number, layer in enumerate(single_layers(model))]
    starts = np.cumsum([0] + [cells["tile"].max() + 1 for cells in layers[:-1]])
    for cells, start in zip(layers, starts, strict=True):
        cells["tile"] += start
    table = {name: np.concatenate([cells[name] for cells in layers]) for name in layers[0]}
    place = np.ravel_multi_index([table[name] for name in ("tile", "row", "column")], shape)
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            tiles = np.full(shape, np.nan, np.float32)
            tiles.flat[place] = table["conductance_siemens"]
            np.save(file, tiles)
        else:
            line = ",".join("%d" if part.dtype.kind == "i" else "%.7g" for part in table.values())
            file.write(f"{','.join(table)}\n".encode())
            for block in np.array_split(np.argsort(place), 1 + len(place) // 2**16):
                rows = zip(*(part[block].tolist() for part in table.values()), strict=True)
                file.write("".join(line % row + "\n" for row in rows).encode())
    return {"tiles": shape[0], "cells": len(place)}


def _cells(layer: CrossbarLayer, number: int) -> dict[str, np.ndarray]:
    """The columns of the table for one layer, whose tiles count from 0."""
    layout, hardware, stored = layout_of(layer), layer.hardware, contents_of(layer)
    chip = stored[2]
    device, coding = hardware.device, coding_of(hardware)
    levels, g, faults = jax.device_get(program_cells(*stored))
    cell, row, output = np.indices(levels.shape, np.int32)
    places = (np.broadcast_to(index, layout.size) for index in layout.places())
    states = levels * np.resize(coding.steps, len(levels))[:, None, None]
    columns: dict[str, Any] = {
        **{
            name: from_columns(index, layout.cells)  # type: ignore[arg-type]
            for name, index in zip(("tile", "row", "column"), places, strict=True)
        },
        "layer": np.full_like(cell, number),
        "input": row if chip.rows is None else np.asarray(chip.rows)[row],
        "output": output if chip.columns is None else np.asarray(chip.columns)[output],
        "cell": cell,
        "state": states if coding.analog else np.round(states).astype(np.int32),
        "target_siemens": device.g_off + (device.g_on - device.g_off) * levels,
        "fault": np.zeros_like(cell) if faults is None else faults,
        "conductance_siemens": g,
    }
    return {name: values.flatten() for name, values in columns.items()}
