"""How well `find_beats` finds MIT-BIH's annotated beats, beside SleepECG's detector.

A beat is found if a detection lies within 150 ms of it. Every part of each record counts, even
record 207's ventricular flutter, whose waves are not annotated as beats. A beat in a stretch that
is reported as noise is missed.
"""

import argparse
import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import scipy.signal
import sleepecg
import wfdb
from wfdb.processing import compare_annotations

from hwaware.data import (
    Annotations,
    Recording,
    Task,
    find_beats,
    load_beats,
    read_lead,
    read_recording,
    split_beats,
)

# From a record's samples and annotated peaks, the samples to score.
Change = Callable[[np.ndarray, np.ndarray], np.ndarray]
NOISES = {"BW": "baseline wander", "EM": "electrode motion", "MA": "muscle"}
BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")  # WFDB's other symbols mark rhythms, noise and notes
RATIOS_DB = (18, 12, 6, 0)
# Each column's numerator and denominator.
COLUMNS = {
    "sensitivity": ("found", "annotated"),
    "precision": ("found", "detected"),
    "sensitivity, V": ("found V", "annotated V"),
    "within one sample at 360 Hz": ("close", "found"),
    "time as noise": ("noise", "samples"),
    "sensitivity outside noise": ("found outside", "annotated outside"),
    "SleepECG: sensitivity": ("baseline found", "annotated"),
    "SleepECG: precision": ("baseline found", "baseline detected"),
}


def wander_and_hum(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    turns = 2 * np.pi * np.arange(len(samples)) / 360
    return samples + np.sin(0.3 * turns) + 0.3 * np.sin(50 * turns)


def tall_t_waves(samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    wave = 1.5 * np.exp(-0.5 * ((np.arange(360) / 360 - 0.3) / 0.04) ** 2)
    marks = np.bincount(peaks, minlength=len(samples))
    return samples + scipy.signal.oaconvolve(marks, wave)[: len(samples)]


def noisy(noise: np.ndarray, ratio_db: float, samples: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """The signal's power is a sine's as high as its QRS; the noise's, its variance in a second."""
    qrs = samples.take(peaks[:, None] + np.arange(-18, 19), mode="clip")
    signal_power = np.median(np.ptp(qrs, axis=1)) ** 2 / 8
    noise_power = noise[: len(noise) // 360 * 360].reshape(-1, 360).var(axis=1).mean()
    gain = np.sqrt(signal_power / noise_power / 10 ** (ratio_db / 10))
    return samples + gain * np.resize(np.r_[noise, noise[::-1]], len(samples))


def halves(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The names of the records in DS1 and in DS2."""
    task = Task(split="inter-patient", validation=0)
    split = split_beats(load_beats(folder, task), task)
    return np.unique(split.train.record), np.unique(split.test.record)


def annotated(path: Path) -> Annotations:
    marks = wfdb.rdann(str(path), "atr")
    is_beat = np.isin(marks.symbol, BEAT_SYMBOLS)
    return Annotations(marks.sample[is_beat], np.array(marks.symbol)[is_beat])


def count(path: Path, fs: int, change: Change | None) -> dict[str, int]:
    """The terms of `COLUMNS`, for one record."""
    samples = read_lead(path, Task()).samples
    truth = annotated(path)
    samples = samples if change is None else change(samples, truth.sample)
    samples = scipy.signal.resample_poly(samples, fs, 360, padtype="edge")
    beats, plain = (
        find_beats(Recording(samples, fs), Task()),
        sleepecg.detect_heartbeats(samples, fs),
    )
    found, close = matches(truth.sample, beats.sample * 360 / fs)
    is_v, (starts, ends) = np.isin(truth.symbol, ["V", "E"]), beats.noise.T * 360 / fs
    outside = ~((starts <= truth.sample[:, None]) & (truth.sample[:, None] < ends)).any(1)
    return {
        "annotated": len(found),
        "detected": len(beats),
        "found": found.sum(),
        "close": close,
        "annotated V": is_v.sum(),
        "found V": found[is_v].sum(),
        "annotated outside": outside.sum(),
        "found outside": found[outside].sum(),
        "samples": len(samples),
        "noise": np.diff(beats.noise).sum(),
        "baseline detected": len(plain),
        "baseline found": matches(truth.sample, plain * 360 / fs)[0].sum(),
    }


def matches(annotated: np.ndarray, detected: np.ndarray) -> tuple[np.ndarray, int]:
    """Which annotated beats were found, and how many of them within one sample."""
    if not len(detected):
        return np.zeros(len(annotated), bool), 0
    match = compare_annotations(annotated, np.rint(detected).astype(int), 54)
    close = np.abs(match.matched_test_sample - match.matched_ref_sample) <= 1
    return np.isin(np.arange(len(annotated)), match.matched_ref_inds), close.sum()


def show(
    folder: Path, rows: Iterable[tuple[str, Iterable[str], int, Change | None]], without: str
) -> None:
    """A table of all columns but one. Each row has a name, records, a rate and a change."""
    columns = {name: terms for name, terms in COLUMNS.items() if name != without}
    print("\n| records | " + " | ".join(columns) + " |\n" + "|---" * (1 + len(columns)) + "|")
    for name, records, fs, change in rows:
        totals: Counter[str] = Counter()
        for record in records:
            totals.update(count(folder / record, fs, change))
        rates = (totals[part] / max(totals[whole], 1) for part, whole in columns.values())
        print(f"| {name} | " + " | ".join(f"{rate:.2%}" for rate in rates) + " |", flush=True)


def main(folder: Path, noise_folder: Path | None) -> None:
    warnings.filterwarnings("ignore", ".*(are noise|are missing|is this an ECG|are left out)")
    ds1, ds2 = halves(folder)
    clean = [
        ("DS1", ds1, 360, None),
        ("DS2", ds2, 360, None),
        ("DS2 with wander and hum", ds2, 360, wander_and_hum),
        ("DS2 with tall T waves", ds2, 360, tall_t_waves),
        *((f"DS2 at {fs} Hz", ds2, fs, None) for fs in (128, 250, 500, 1000)),
    ]
    show(folder, clean, without="sensitivity outside noise")
    if noise_folder is None:
        return
    rows = []
    for file, kind in NOISES.items():
        # The first half was for tuning.
        noise = np.array_split(read_recording(noise_folder / f"{file}.mat", fs=360).samples, 2)[1]
        rows += [
            (f"{kind}, {db} dB", ds2, 360, functools.partial(noisy, noise, db)) for db in RATIOS_DB
        ]
        ours, plain = (
            find_beats(Recording(noise, 360), Task()),
            sleepecg.detect_heartbeats(noise, 360),
        )
        print(f"{kind} alone: {len(ours)} beats, and SleepECG {len(plain)}")
    show(folder, rows, without="within one sample at 360 Hz")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the MIT-BIH Arrhythmia Database")
    parser.add_argument("--noise", type=Path, help="a folder with BW.mat, EM.mat and MA.mat")
    options = parser.parse_args()
    main(options.folder, options.noise)
