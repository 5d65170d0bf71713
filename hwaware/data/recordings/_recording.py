"""The one reader of recordings, whatever their format."""

import dataclasses
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import check_count, check_number
from hwaware.data.recordings._arrays import open_npy, open_npz
from hwaware.data.recordings._edf import open_edf
from hwaware.data.recordings._matlab import open_mat
from hwaware.data.recordings._source import Picker, Source, by_channel, reading
from hwaware.data.recordings._time import open_table
from hwaware.data.recordings._wfdb import open_wfdb
from hwaware.data.recordings._wfdb_header import read_header
from hwaware.data.tables._text import existing_file
from hwaware.data.tables._units import si_factor

MAX_SAMPLES = 2**28
MAX_STREAMED_SAMPLES = 2**36
_BLOCK = 2**20
_FORMATS: dict[str, tuple[str, Callable[[Path, Picker], Source]]] = {
    ".hea": ("a WFDB record", open_wfdb),
    ".edf": ("EDF", open_edf),
    ".bdf": ("BDF", open_edf),
    ".npy": ("a NumPy array", open_npy),
    ".npz": ("a NumPy archive", open_npz),
    ".mat": ("a MATLAB file", open_mat),
}


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """One signal.

    Attributes:
        samples: (time,) float64 in the file's physical unit; NaN where a sample is missing.
        fs: The sampling rate in hertz.
        unit: The unit as the file writes it, or None where it gives none.
        channel: The signal's name, or its index where it has none.
    """

    samples: np.ndarray
    fs: float
    unit: str | None = None
    channel: str = "0"

    @property
    def volts_per_unit(self) -> float | None:
        """The volts in one unit of `samples`; None if the unit is unknown or no voltage."""
        return si_factor(self.unit, "V")


def read_recording(
    path: str | Path, fs: float | None = None, channel: str | int | None = None
) -> Recording:
    """Read one signal of a WFDB record, an EDF file, a text table, `.npy`, `.npz` or `.mat`.

    Args:
        path: The file. A WFDB record may be named with or without `.hea`.
        fs: The sampling rate in hertz, where the file has none. One that contradicts the file is
            refused.
        channel: A signal's name, or its index from 0. The default is the first signal.
    """
    return read_picked(path, fs, by_channel(channel))


def stream_recording(
    path: str | Path,
    fs: float | None = None,
    channel: str | int | None = None,
    chunk: int = _BLOCK,
) -> Iterator[Recording]:
    """`read_recording` in parts of `chunk` samples; the last may be shorter.

    Memory does not grow with the length of WFDB, EDF and `.npy` files. Others are loaded whole.
    """
    check_count("chunk", chunk, most=MAX_SAMPLES)
    source, rate = _open(path, fs, by_channel(channel), MAX_STREAMED_SAMPLES)
    return (
        Recording(
            source.read(at, min(at + chunk, source.length)), rate, source.unit, source.channel
        )
        for at in range(0, source.length, chunk)
    )


def read_picked(path: str | Path, fs: float | None, pick: Picker) -> Recording:
    """`read_recording`, with the signal chosen by a function of the signals' names."""
    source, rate = _open(path, fs, pick, MAX_SAMPLES)
    samples = np.empty(source.length)
    # In blocks, because every signal of a part is decoded to read one.
    for start in range(0, source.length, _BLOCK):
        samples[start : start + _BLOCK] = source.read(start, min(start + _BLOCK, source.length))
    if np.isnan(samples).all():
        raise InputError(f"{path}: every sample of channel {source.channel} is missing")
    return Recording(samples, rate, source.unit, source.channel)


def _locate(path: str | Path) -> Path:
    """The file to open: a WFDB record's header, given its name or its signal file."""
    file = Path(path)
    if file.name and not file.is_file() and Path(f"{file}.hea").is_file():
        return Path(f"{file}.hea")
    existing_file(file)
    if file.suffix.lower() in (".xls", ".xlsx", ".ods"):
        raise InputError(f"{file} is a spreadsheet: save it as CSV")
    if file.suffix not in (".dat", ".mat", ".atr") or not file.with_suffix(".hea").is_file():
        return file
    # PhysioNet's .mat files hold raw steps, which only the header beside them can scale.
    header = read_header(file.with_suffix(".hea"))
    named = [signal.file for signal in header.signals]
    if file.suffix == ".atr" or any(other.is_file() and file.samefile(other) for other in named):
        return header.path
    if file.suffix == ".mat" and not any(other.suffix == ".mat" for other in named):
        return file
    others = ", ".join(sorted({other.name for other in named})) or "segments"
    raise InputError(f"{header.path} does not describe the signal file {file.name}, but {others}")


def _open(path: str | Path, fs: float | None, pick: Picker, limit: int) -> tuple[Source, float]:
    if fs is not None:
        fs = float(check_number("fs", fs, above=0))
    file = _locate(path)
    what, opener = _FORMATS.get(file.suffix.lower(), ("a table", open_table))
    first_of_several = False

    def watched(names: Sequence[str]) -> int:
        nonlocal first_of_several
        index = pick(names)
        first_of_several = index == 0 and len(names) > 1
        return index

    with reading(file, what):
        source = opener(file, watched)
        if not source.length:
            raise InputError("it holds no samples")
        if source.length > limit:
            raise InputError(f"its {source.length:,} samples pass the limit of {limit:,}")
        rate = _rate(source, fs)

    def read(start: int, stop: int) -> np.ndarray:
        with reading(file, what):
            samples = source.read(start, stop)
            if len(samples) != stop - start:
                raise InputError(f"it ends after {start + len(samples):,} samples, too early")
            if np.isinf(samples).any():
                raise InputError(f"sample {start + np.argmax(np.isinf(samples))} is infinite")
        if first_of_several and start == 0 and _is_ramp(samples[:4096]):
            warnings.warn(
                f"{file}: channel {source.channel} rises evenly; if it holds times, "
                "pick a signal with --channel",
                stacklevel=2,
            )
        return samples

    return dataclasses.replace(source, read=read), rate


def _is_ramp(samples: np.ndarray) -> bool:
    steps = np.diff(samples)
    return len(steps) >= 100 and bool(0 < steps.max() < 2.5 * steps.min())


def _rate(source: Source, given: float | None) -> float:
    if source.fs is None:
        if given is None:
            raise InputError("it gives no sampling rate: pass --fs HZ")
        return given
    check_number("its sampling rate", source.fs, above=0)
    if given is not None and not math.isclose(given, source.fs, rel_tol=source.fs_tolerance):
        raise InputError(
            f"it is sampled at {source.fs:g} Hz, not {given:g} Hz: leave out --fs, or correct "
            "the file (times are in seconds unless their heading has a unit, as in 'time (ms)')"
        )
    return given or float(source.fs)
