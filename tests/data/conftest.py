"""Small WFDB records and tables."""

import numpy as np
import pytest
import wfdb


@pytest.fixture
def write_table(tmp_path):
    """A function that writes text as a CSV file; it gives the path."""

    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


@pytest.fixture
def write_record(tmp_path):
    """A function that writes signals in mV, by name, and annotations if any; it gives the path."""

    def write(name, signals, fs=360, annotations=None):
        folder = tmp_path / "my récords [1]"
        folder.mkdir(exist_ok=True)
        count = len(signals)
        wfdb.wrsamp(
            name,
            fs,
            ["mV"] * count,
            list(signals),
            np.stack(list(signals.values()), axis=1),
            fmt=["16"] * count,
            adc_gain=[1000] * count,
            baseline=[0] * count,
            write_dir=str(folder),
        )
        if annotations is not None:
            samples, symbols = annotations
            wfdb.wrann(name, "atr", np.array(samples), list(symbols), write_dir=str(folder))
        return folder / name

    return write
