"""Events files: tables of `start_s`, `end_s` and `cue_s`."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hwaware._errors import InputError
from hwaware.data.tables._table import Table, read_table


class Events(NamedTuple):
    """(start, end) rows and cue times in seconds, in order of time. One of them may be None."""

    windows: np.ndarray | None
    cues: np.ndarray | None


def read_events(path: str | Path) -> Events:
    """Read `start_s` and `end_s`, with or without `cue_s`, or `cue_s` alone.

    A heading may give another unit, as in `start (ms)`. Other columns are ignored.
    """
    table = read_table(path)
    start, end, cue = (_times(table, name) for name in ("start", "end", "cue"))
    if start is not None and end is not None:
        order = np.argsort(start, kind="stable")
        return Events(np.column_stack([start, end])[order], None if cue is None else cue[order])
    if start is None and end is None and cue is not None:
        return Events(None, np.sort(cue))
    has = ", ".join(table.names) if table.names else "no header"
    raise InputError(f"{path} needs the columns start_s and end_s, or cue_s alone: it has {has}")


def _times(table: Table, name: str) -> np.ndarray | None:
    index = table.find(f"{name}_s", name)
    if index is None:
        return None
    # Dates would each count from the top of their own column, not from the recording's start.
    for cell in table.words.get(index, ()):
        if re.match(r"\d{4}-?[\dW]\d", cell):
            raise InputError(
                f"{table.path}: {name} holds {cell!r}: give the time since the recording began"
            )
    times = table.si(index, "s")
    for row in np.flatnonzero(~np.isfinite(times)):
        raise InputError(f"{table.path}: event {row + 1} has no {name} time")
    return times
