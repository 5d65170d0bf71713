"""Recordings in text tables, and sampling rates from a column of times."""

import re
import warnings
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._source import Picker, Source
from hwaware.data.tables._table import Table, clock_seconds, plain, read_table
from hwaware.data.tables._units import si_factor

TIME_NAMES = (
    *("time", "t", "times", "timestamp", "timestamps", "elapsedtime", "elapsed", "datetime"),
    *("seconds", "sec", "secs", "ms", "milliseconds", "zeit", "temps", "tiempo", "tempo"),
)
_COUNTER_NAMES = ("", "sample", "samples", "sample#", "sampleinterval", "index", "n", "#", "row")
_NUMERAL = re.compile(r"[-+]?\.?\d")


def rate_from_times(
    times: np.ndarray, name: str, *, in_seconds: bool = True
) -> tuple[float | None, float]:
    """The rate in hertz of evenly spaced times, and its relative doubt.

    Times that are not known to be `in_seconds` are taken to be, unless they step by 1 or more.
    Those are as likely milliseconds or sample numbers, and give no rate.
    """
    if len(times) < 2 or not np.isfinite(times).all() or times[-1] <= times[0]:
        raise InputError(f"the times in {name!r} must rise, and none may be missing")
    times = times - times[0]
    count = np.arange(len(times))
    step = times[-1] / count[-1]
    # Rounding moves a time by less than a step, and in no direction; a lost sample does both.
    error = times - step * count
    steps = np.diff(times)
    if np.ptp(error) > 1.01 * step or np.abs(steps - step).max() > 0.75 * step:
        row = int(np.argmax(np.abs(steps - step)))
        raise InputError(
            f"the times in {name!r} are not evenly spaced: samples {row} and {row + 1} are "
            f"{steps[row]:g} apart, and the mean is {step:g}. Write NaN for missing samples, "
            "or remove the column and give --fs"
        )
    if step > 0.999 and not in_seconds:
        return None, 0.0
    doubt = max(float(np.ptp(error) / times[-1]), 1e-9)
    # The roundest rate that the times allow: 360, not 359.9998.
    rounded = (float(f"{1 / step:.{digits}g}") for digits in range(1, 18))
    return next(fs for fs in rounded if abs(fs * step - 1) <= doubt), max(2 * doubt, 1e-4)


def open_table(path: Path, pick: Picker) -> Source:
    """A signal of a text table. Times, sample counters and labels are not signals."""
    table = read_table(path)
    rows, width = table.values.shape
    if rows == 1 < width and table.names is None and not table.words:
        if len(set(table.units)) > 1:
            raise InputError("the cells of its one row are not all in the same kind of unit")
        row = table.values[0]
        return Source(str(pick(["0"])), table.units[0], None, width, lambda a, b: row[a:b].copy())
    if table.names is None and width > max(rows, 64):
        raise InputError(f"it has {rows} rows of {width:,} values: write one signal a column")
    counters = [at for at in range(width) if width > 1 and _is_counter(table, at)]
    times = [at for at in range(width) if at not in counters and _is_time(table, at)]
    labels = [
        at
        for at, cells in table.words.items()
        if not any(map(_NUMERAL.match, cells)) and not table.is_marked(at)
    ]
    signals = [at for at in range(width) if at not in (*counters, *times, *labels)]
    if not signals:
        raise InputError("it has no column of samples, only times or words")
    names = [(table.names and table.names[at]) or str(n) for n, at in enumerate(signals)]
    index = pick(names)
    samples = table.column(signals[index])
    fs, tolerance = None, 0.0
    if times:
        fs, tolerance = _rate(table, min(times, key=lambda at: at in table.words))
    elif not counters and 0 < len(table.empty_lines) < rows - 1:
        warnings.warn(
            f"{path}: {len(table.empty_lines)} empty lines, from line {table.empty_lines[0]}, are "
            "passed over; if they stand for missing samples, write NaN in them",
            stacklevel=2,
        )
    unit = table.units[signals[index]]
    return Source(names[index], unit, fs, rows, lambda a, b: samples[a:b].copy(), tolerance)


def _rate(table: Table, index: int) -> tuple[float | None, float]:
    name = table.names[index] if table.names else "the first column"
    if index in table.words and not table.is_marked(index):
        # Times in a form that is not known give no rate, so the user is asked for it.
        seconds = clock_seconds(table.words[index])
        return (None, 0.0) if seconds is None else rate_from_times(seconds, name)
    times, scale = table.column(index), si_factor(table.units[index] or name, "s")
    if scale is None and table.units[index] is not None:
        return None, 0.0
    return rate_from_times(times * (scale or 1), name, in_seconds=bool(scale))


def _is_counter(table: Table, index: int) -> bool:
    named = table.names is not None and plain(table.names[index]) in _COUNTER_NAMES
    unnamed = table.names is None and index == 0
    return (named or unnamed) and bool((np.diff(table.values[:, index]) == 1).all())


def _is_time(table: Table, index: int) -> bool:
    name, unit = plain(table.names[index]) if table.names else "", table.units[index]
    if name in TIME_NAMES or name.removesuffix(plain(unit or "")) in TIME_NAMES:
        return True
    if index in table.words:
        return "time" in name or "date" in name or clock_seconds(table.words[index][:2]) is not None
    # Other columns must rise to be times: S may be siemens, and intervals are in seconds too.
    timed = "time" in name or (si_factor(unit, "s") is not None and "S" not in (unit or ""))
    first = not name and index == 0 and table.values.shape[1] > 1
    return (timed or first) and bool((np.diff(table.values[:, index]) > 0).all())
