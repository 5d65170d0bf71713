"""Measured maps of a chip: which cells are stuck, and what each conducts.

A map is a `.npy` array, a text matrix with the tiles stacked one below another, or a text list
with the columns `tile`, `row` and `column`, counted from 0, and one of values.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._arrays import read_array
from hwaware.data.recordings._source import reading
from hwaware.data.tables._table import Table, plain, read_table

Shape = tuple[int, int, int]
_PLACES = (("tile",), ("row",), ("column", "col"))
# SA0 and SA1 are left out: papers disagree on which of them is stuck on.
_FAULT_WORDS = {
    **{stem + state: 1 for stem in ("", "stuck", "stuckat") for state in ("lrs", "on")},
    **{stem + state: -1 for stem in ("", "stuck", "stuckat") for state in ("hrs", "off")},
    **dict.fromkeys(("ok", "healthy", "none", "0"), 0),
}


def read_fault_map(path: str | Path, shape: Shape) -> np.ndarray:
    """A map of 1 (stuck on), -1 (stuck off) and 0, for `nn.use_measured`.

    A list gives these numbers, or LRS, HRS and ok, in a column `fault`. Cells that it leaves out
    are healthy. `shape` is `nn.tile_shape(model)`.
    """
    with reading(path, "a fault map"):
        faults = _read(path, shape, 0.0, _listed_faults, Table.column)
        for value in faults[~np.isin(faults, (-1, 0, 1))][:1]:
            found = "an empty cell" if np.isnan(value) else f"{value:g}"
            raise InputError(f"a fault is 1 (stuck on), -1 (stuck off) or 0, not {found}")
    return faults.astype(np.int8)


def read_conductance_map(path: str | Path, shape: Shape) -> np.ndarray:
    """A map of siemens, NaN where not measured, for `nn.use_measured`.

    A list has a column `conductance` or `resistance`, whose heading may give a unit, as in
    `conductance (uS)`. `shape` is `nn.tile_shape(model)`.
    """
    with reading(path, "a conductance map"):
        siemens = _read(path, shape, np.nan, _listed_siemens, lambda table, at: table.si(at, "S"))
        if np.isinf(siemens).any() or np.isnan(siemens).all():
            raise InputError("conductances must be finite, and at least one must be given")
    return siemens


def _read(
    path: str | Path,
    shape: Shape,
    fill: float,
    listed: Callable[[Table], np.ndarray],
    stacked: Callable[[Table, int], np.ndarray],
) -> np.ndarray:
    if Path(path).suffix.lower() == ".npy":
        array = read_array(path)
        if array.dtype == bool:
            raise InputError("it holds true and false, and numbers are needed")
        return _as_tiles(array.astype(float), shape)
    table = read_table(path)
    if table.find("row") is not None and table.find("column", "col") is not None:
        tiles = np.full(math.prod(shape), fill)
        tiles[_places(table, shape)] = listed(table)
        return tiles.reshape(shape)
    if table.names and len(table.values) == shape[0] * shape[1] - 1:
        raise InputError(f"it is one row short: {', '.join(table.names[:4])} was read as a header")
    columns = range(table.values.shape[1])
    return _as_tiles(np.column_stack([stacked(table, at) for at in columns]), shape)


def _as_tiles(array: np.ndarray, shape: Shape) -> np.ndarray:
    stack = shape[0] * shape[1], shape[2]
    if array.shape not in (shape, stack):
        raise InputError(
            f"the map is {array.shape}, but this chip's tiles are {shape}, or {stack} when "
            "stacked; a list of cells needs the headings tile, row and column"
        )
    return array.reshape(shape)


def _places(table: Table, shape: Shape) -> np.ndarray:
    """The flat index of each listed cell."""
    indices = []
    for names, size in zip(_PLACES, shape, strict=True):
        at = table.find(*names)
        if at is None and size > 1:
            raise InputError(f"the chip has {size} {names[0]}s, so the list needs that column")
        index = np.zeros(len(table.values)) if at is None else table.column(at)
        if np.isnan(index).any():
            raise InputError(f"entry {np.argmax(np.isnan(index)) + 1} has no {names[0]}")
        for value in index[~np.isin(index, np.arange(size))][:1]:
            raise InputError(f"it names {names[0]} {value:g}, but they run from 0 to {size - 1}")
        indices.append(index.astype(int))
    flat = np.ravel_multi_index(indices, shape)
    for twice in np.flatnonzero(np.bincount(flat) > 1)[:1]:
        tile, row, column = np.unravel_index(twice, shape)
        raise InputError(f"tile {tile}, row {row}, column {column} is listed twice")
    return flat


def _listed_faults(table: Table) -> np.ndarray:
    at = table.index("fault")
    if at not in table.words or table.is_marked(at):
        return table.column(at)
    for word in set(table.words[at]):
        if plain(word) not in _FAULT_WORDS:
            raise InputError(f"the fault {word!r} is none of LRS (stuck on), HRS (off) and ok")
    return np.array([_FAULT_WORDS[plain(word)] for word in table.words[at]])


def _listed_siemens(table: Table) -> np.ndarray:
    if (at := table.find("conductance", "g")) is not None:
        return table.si(at, "S")
    if (at := table.find("resistance", "r")) is None:
        raise InputError("a list of cells needs a column conductance or resistance")
    ohms = table.si(at, "ohm")
    if (ohms <= 0).any():
        raise InputError(f"a resistance must be above 0, not {np.nanmin(ohms):g}")
    return 1 / ohms
