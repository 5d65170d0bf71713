"""EDF, EDF+ and BDF files."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._edf_header import read_header
from hwaware.data.recordings._source import Picker, Source

MAX_BDF_BYTES = 2**30


def open_edf(path: Path, pick: Picker) -> Source:
    """A signal of an EDF or BDF file."""
    header = read_header(path)
    is_bdf = header.is_bdf
    if is_bdf and path.stat().st_size > MAX_BDF_BYTES:
        raise InputError(f"it passes the limit of {MAX_BDF_BYTES:,} bytes for BDF")
    index = pick([fields.text("label") for fields in header.signals])
    header.check_signal(index)
    edf = _load(path, is_bdf)
    if edf.reserved[3:5] == "+D" and not edf.is_continuous:
        raise InputError("it is a discontinuous recording (EDF+D): export one continuous part")
    signal = edf.signals[index]
    fs = signal.sampling_frequency

    def read(start: int, stop: int) -> np.ndarray:
        # Mapped afresh, so that the pages of parts already read do not stay in memory.
        mapped = signal if is_bdf else _load(path, is_bdf).signals[index]
        return np.array(mapped.get_data_slice(start / fs, stop / fs))

    label, unit = map(header.signals[index].text, ("label", "physical dimension"))
    return Source(label, unit or None, fs, header.records * signal.samples_per_data_record, read)


def _load(path: Path, is_bdf: bool) -> Any:
    import edfio

    # edfio only warns when it shortens a file. `read_header` has compared the lengths.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        read = edfio.read_bdf if is_bdf else edfio.read_edf
        # It would take a leading ~ for the home folder.
        return read(path.absolute(), header_encoding="latin-1")
