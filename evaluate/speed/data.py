"""Time and memory of loading MIT-BIH, and of finding the beats in a day of synthetic ECG.

    python -m evaluate.speed.data FOLDER [HOURS]

Each job runs in a new process. Its time includes the libraries that it imports when it needs them,
but not JAX; its memory includes everything.
"""

import multiprocessing
import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy

from hwaware.data import Task, find_beats, load_beats, read_lead, synthetic_ecg


def write_day(folder: Path, fs: int, hours: float) -> Path:
    """A WFDB record of one synthetic quarter of an hour, repeated."""
    samples = synthetic_ecg(beats=1500)[0].samples[: 900 * 360]
    steps = np.rint(1000 * scipy.signal.resample_poly(samples, fs, 360)).astype("<i2")
    repeats = round(4 * hours)
    with (folder / "day.dat").open("wb") as file:
        for _ in range(repeats):
            steps.tofile(file)
    header = f"day 1 {fs} {repeats * len(steps)}\nday.dat 16 1000/mV 16 0 0 0 0 MLII\n"
    (folder / "day.hea").write_text(header)
    return folder / "day"


def load(path: Path) -> int:
    return len(load_beats(path, Task()))


def detect(path: Path) -> int:
    return len(find_beats(read_lead(path, Task()), Task()))


def measure(job: Callable[[Path], int], path: Path) -> str:
    start = time.perf_counter()
    beats = job(path)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    gigabytes = peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return f"{beats:,} beats, {seconds:.1f} s, {gigabytes:.2f} GB"


def main(mitdb: Path, hours: float) -> None:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HWAWARE_CACHE"] = scratch
        with context.Pool(1, maxtasksperchild=1) as pool:
            for name in ("first", "cached"):
                print(f"load MIT-BIH, {name}:", pool.apply(measure, (load, mitdb)))
            for fs in (360, 1000):
                day = write_day(Path(scratch), fs, hours)
                print(f"find beats, {hours:g} h at {fs} Hz:", pool.apply(measure, (detect, day)))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) == 3 else 24)
