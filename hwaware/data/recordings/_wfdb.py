"""WFDB records: one signal at its own rate, across segments."""

import functools
import math
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._source import Picker, Source
from hwaware.data.recordings._wfdb_header import Header, read_header
from hwaware.data.recordings._wfdb_samples import read_steps
from hwaware.data.tables._units import unit_ratio


def open_wfdb(path: Path, pick: Picker) -> Source:
    """A signal of the record whose header is `path`."""
    header = read_header(path)
    if header.segments:
        return _joined(header, pick)
    return _single(header, pick([signal.name for signal in header.signals]))


def _single(header: Header, index: int) -> Source:
    signal = header.signals[index]
    frames = header.stored_frames(signal)
    group = header.sharing(signal)
    column = sum(other.per_frame for other in header.signals[:index] if other.file == signal.file)
    columns = slice(column, column + signal.per_frame)

    def stored(first: int, last: int) -> np.ndarray:
        return read_steps(group, first, last, columns).ravel()

    @functools.cache
    def summed() -> np.ndarray:
        """Format 8 stores differences, so it is decoded once, whole."""
        return signal.initial + np.cumsum(stored(0, frames))

    def read(start: int, stop: int) -> np.ndarray:
        samples = np.full(stop - start, np.nan)
        # Skew moves the last frames off the file.
        skew = signal.skew * signal.per_frame
        low, high = start + skew, min(stop + skew, frames * signal.per_frame)
        if low < high and signal.format:
            first, last = low // signal.per_frame, -(-high // signal.per_frame)
            steps = (
                summed()[low:]
                if signal.format == 8
                else stored(first, last)[low % signal.per_frame :]
            )
            samples[: high - low] = (steps[: high - low] - signal.baseline) / signal.gain
        return samples

    fs = header.frame_rate * signal.per_frame
    return Source(signal.name, signal.unit, fs, frames * signal.per_frame, read)


def _joined(header: Header, pick: Picker) -> Source:
    """A multi-segment record. It is NaN wherever a segment lacks the signal."""
    headers = {file: read_header(file) for file, _ in header.segments if file is not None}
    if not headers or any(part.segments for part in headers.values()):
        raise InputError(f"{header.path}: its segments must be records with signals")
    # A first segment of no length lists the signals, which later ones hold in any order.
    by_name = header.segments[0][1] == 0
    layout = next(iter(headers.values())).signals
    index = pick([signal.name for signal in layout])
    wanted = layout[index]
    namesakes = sum(signal.name == wanted.name for signal in layout[:index])
    parts: list[tuple[int, int, Source, float]] = []
    length = 0
    for file, frames in header.segments:
        start, length = length, length + frames * wanted.per_frame
        if file is None or not frames:
            continue
        segment, signals = headers[file], headers[file].signals
        found = [at for at, signal in enumerate(signals) if signal.name == wanted.name][namesakes:]
        if not found and not by_name:
            # WFDB's own name for a signal with no description has the segment's name in it.
            if index >= len(signals) or not signals[index].name.startswith("record "):
                raise InputError(f"segment {file.stem} has no signal of description {wanted.name}")
            found = [index]
        if found:
            part = _single(segment, found[0])
            ratio = unit_ratio(part.unit, wanted.unit)
            if ratio is None:
                raise InputError(
                    f"segment {file.stem} has the units {part.unit}, not {wanted.unit}"
                )
            held = segment.frames or min(part.length // signals[found[0]].per_frame, frames)
            for field, own, expected in (
                ("number of samples", held, frames),
                ("sampling frequency", segment.frame_rate, header.frame_rate),
                ("samples per frame", signals[found[0]].per_frame, wanted.per_frame),
            ):
                if not math.isclose(own, expected):
                    raise InputError(f"segment {file.stem} has the {field} {own}, not {expected}")
            parts.append((start, length, part, ratio))

    def read(start: int, stop: int) -> np.ndarray:
        samples = np.full(stop - start, np.nan)
        for begin, end, part, ratio in parts:
            low, high = max(start, begin), min(stop, end)
            if low < high:
                samples[low - start : high - start] = ratio * part.read(low - begin, high - begin)
        return samples

    return Source(wanted.name, wanted.unit, header.frame_rate * wanted.per_frame, length, read)
