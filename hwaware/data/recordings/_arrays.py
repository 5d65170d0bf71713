"""Signals among arrays, and NumPy's files. Nothing here unpickles, so a file cannot run code."""

import contextlib
import math
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._source import Picker, Source, reading
from hwaware.data.recordings._time import TIME_NAMES, rate_from_times
from hwaware.data.tables._table import plain
from hwaware.data.tables._text import existing_file
from hwaware.data.tables._units import si_factor

MAX_ARRAY_BYTES = 2**32
MAX_CHANNELS = 4096
_RATES = ("fs", "sf", "sfreq", "srate", "sr", "samplerate", "samplingrate", "samplingfrequency")
_NAMES = ("chan", "chans", "channels", "chnames", "channelnames", "names", "labels", "signame")
_UNITS = ("unit", "units")


def read_array(path: str | Path) -> np.ndarray:
    """The numbers in a `.npy` file."""
    with reading(path, "a NumPy array"):
        mapped = _mapped(existing_file(path))
        check_size(mapped.nbytes)
        return np.array(mapped)


def read_archive(path: str | Path, keys: Collection[str]) -> dict[str, np.ndarray]:
    """Those of the `keys` that a `.npz` file has."""
    arrays = {}
    with reading(path, "a .npz file"), zipfile.ZipFile(existing_file(path)) as archive:
        for key in (key for key in keys if f"{key}.npy" in archive.namelist()):
            with archive.open(f"{key}.npy") as file:
                shape, dtype = _npy_header(file)
                if dtype.hasobject:
                    raise InputError(f"{key} holds Python objects, or rows of unequal length")
                if math.prod(shape) * dtype.itemsize > archive.getinfo(f"{key}.npy").file_size:
                    raise InputError(f"{key} is shorter than its header says, which is {shape}")
                file.seek(0)
                arrays[key] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def open_npy(path: Path, pick: Picker) -> Source:
    """A signal of a `.npy` file."""
    count, length = _by_channel(_mapped(path)).shape
    index = pick([str(at) for at in range(count)])

    def read(start: int, stop: int) -> np.ndarray:
        # Mapped afresh, so that the pages of parts already read do not stay in memory.
        return np.array(_by_channel(_mapped(path))[index, start:stop], np.float64)

    return Source(str(index), None, None, length, read)


def open_npz(path: Path, pick: Picker) -> Source:
    """A signal of a `.npz` file. Entries that hold Python objects are not loaded."""
    variables, size = {}, 0
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as file:
                    shape, dtype = _npy_header(file)
                    size += math.prod(shape) * dtype.itemsize
                    check_size(size)
                    if not dtype.hasobject:
                        file.seek(0)
                        variables[name[:-4]] = np.lib.format.read_array(file, allow_pickle=False)
    return from_variables(variables, pick)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    return shape, dtype


def _mapped(path: Path) -> np.ndarray:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
        held = path.stat().st_size - file.tell()
    if dtype.kind not in "biuf":
        raise InputError(f"it holds {dtype} values, and real numbers are needed")
    if not math.prod(shape):
        raise InputError("it holds no samples")
    if held < math.prod(shape) * dtype.itemsize:
        raise InputError(f"it is shorter than its header says, which is the shape {shape}")
    return np.load(path, mmap_mode="r", allow_pickle=False)


def check_size(size: int) -> None:
    """Refuse a file whose arrays take so many bytes."""
    if size > MAX_ARRAY_BYTES:
        raise InputError(f"its {size:,} bytes of arrays pass the limit of {MAX_ARRAY_BYTES:,}")


def _by_channel(array: np.ndarray) -> np.ndarray:
    """(channels, time): time is the longer axis."""
    rows = np.atleast_2d(array.squeeze())
    if rows.ndim > 2 or min(rows.shape) > MAX_CHANNELS or rows.shape[0] == rows.shape[1] > 1:
        raise InputError(f"cannot tell time from channels in an array of shape {array.shape}")
    return rows if rows.shape[0] <= rows.shape[1] else rows.T


def describes_signals(name: str) -> bool:
    """Whether a variable of this name would give the rate, the names or the units of signals."""
    return plain(name) in (*_RATES, *_NAMES, *_UNITS)


def from_variables(variables: Mapping[str, Any], pick: Picker) -> Source:
    """A signal among named arrays, some of which may give the rate, the names and the units."""
    arrays = {
        key: np.asarray(value)
        for key, value in variables.items()
        if isinstance(value, np.ndarray | np.generic | str | int | float)
    }
    numeric = {key: array for key, array in arrays.items() if array.dtype.kind in "iuf"}
    reserved = (*TIME_NAMES, *_RATES, *_NAMES)
    # The longest comes first, so that the default is a signal and not a list of events beside it.
    keys = [key for key, array in numeric.items() if array.size > 1 and plain(key) not in reserved]
    keys.sort(key=lambda key: -max(numeric[key].shape))
    if not keys:
        raise InputError(f"it holds no array of samples, only: {', '.join(variables) or 'nothing'}")
    rows = list(_by_channel(numeric[keys[0]]))
    names = _texts(arrays, _NAMES)
    if len(names) != len(rows):
        names = _numbered(keys[0], len(rows))
    for key in keys[1:]:
        # Whatever else was in the workspace need not be a signal.
        with contextlib.suppress(InputError):
            block = _by_channel(numeric[key])
            rows += list(block)
            names += _numbered(key, len(block))
    index = pick(names)
    units = _texts(arrays, _UNITS)
    unit = units[0] if len(units) == 1 else dict(enumerate(units)).get(index)
    fs, tolerance = _rate(numeric, row := rows[index])
    return Source(names[index], unit, fs, len(row), lambda a, b: row[a:b].astype(float), tolerance)


def _numbered(key: str, count: int) -> list[str]:
    return [key] if count == 1 else [f"{key}[{at}]" for at in range(count)]


def _rate(numeric: Mapping[str, np.ndarray], samples: np.ndarray) -> tuple[float | None, float]:
    rates = {float(fs) for key in numeric if plain(key) in _RATES for fs in numeric[key].flat}
    if len(rates) > 1:
        raise InputError(f"it gives several sampling rates, {min(rates):g} to {max(rates):g} Hz")
    if rates:
        return rates.pop(), 1e-6
    for key, array in numeric.items():
        if plain(key) in TIME_NAMES and array.size == len(samples):
            scale = si_factor(key, "s")
            times = array.ravel().astype(float) * (scale or 1)
            return rate_from_times(times, key, in_seconds=bool(scale))
    return None, 0.0


def _texts(arrays: Mapping[str, np.ndarray], keys: tuple[str, ...]) -> list[str]:
    for key, array in arrays.items():
        if plain(key) in keys and array.dtype.kind in "USO":
            texts = array.ravel() if array.dtype.kind == "O" else array.astype(str).ravel()
            # A MATLAB cell may hold anything.
            if any(isinstance(text, str) for text in texts):
                return [text.strip() if isinstance(text, str) else "" for text in texts]
    return []
