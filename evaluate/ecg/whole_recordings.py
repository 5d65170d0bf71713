"""`classify` on MIT-BIH's DS2: against annotated positions, at other rates, and for a day."""

import argparse
import dataclasses
import subprocess
import sys
import tempfile
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
import scipy.signal

import hwaware
from hwaware.data import Beats, find_beats, load_beats, read_lead, split_beats
from hwaware.evaluation import classify
from hwaware.training import read_checkpoint

RATES = (360, 128, 250, 500, 1000)
MATCH_S = 0.15
PEAK = (
    "import resource, subprocess, sys;"
    "subprocess.run(sys.argv[1:], check=True, capture_output=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20)"
)


def at(times: np.ndarray, found: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The label found at each time, or -1 where no beat was found."""
    nearest = np.searchsorted((found[1:] + found[:-1]) / 2, times)
    return np.where(np.abs(found[nearest] - times) <= MATCH_S, labels[nearest], -1)


def joined(parts: list[Beats]) -> Beats:
    names = ("signal", "rr", "label", "record", "sample")
    arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return dataclasses.replace(parts[0], **arrays)


def accuracy(folder: Path, name: str) -> None:
    hwaware.use_all_cores()
    checkpoint = read_checkpoint(name)
    task, model = checkpoint.recipe.task, checkpoint.model()
    test = split_beats(load_beats(folder, task), task.replace(split="inter-patient")).test
    records = {record: read_lead(folder / record, task) for record in np.unique(test.record)}
    print(f"{len(test)} beats; always N scores {100 * np.mean(test.label == 0):.2f}%")

    def show(title: str, called: np.ndarray, more: str = "") -> None:
        right = called == test.label
        each = [100 * right[test.label == index].mean() for index in range(len(test.classes))]
        scores = f"{100 * right.mean():.2f} | {np.mean(each):.2f}"
        print(
            f"| {title} | {scores} | {' / '.join(f'{s:.1f}' for s in each)} | {more} |", flush=True
        )

    print("| beats | accuracy | balanced | sensitivity | same label as at 360 Hz |")
    show("annotated", classify(model, test))
    own_rate = None
    for rate in RATES:
        ratio, parts = Fraction(rate, 360), []
        for ecg in records.values():
            samples = scipy.signal.resample_poly(
                ecg.samples, *ratio.as_integer_ratio(), padtype="line"
            )
            parts.append(find_beats(dataclasses.replace(ecg, samples=samples, fs=rate), task))
        labels = np.split(classify(model, joined(parts)), np.cumsum(list(map(len, parts)))[:-1])
        called = np.concatenate(
            [
                at(test.sample[test.record == record] / 360, part.sample / rate, own)
                for record, part, own in zip(records, parts, labels, strict=True)
            ]
        )
        own_rate = called if own_rate is None else own_rate
        same = np.mean((called == own_rate)[own_rate >= 0])
        show(f"found at {rate} Hz", called, f"{100 * same:.2f}")


def day(folder: Path, name: str) -> None:
    """One record, repeated for 24 hours, through the command. Run this alone."""
    samples = hwaware.data.read_recording(folder / "200").samples
    with tempfile.TemporaryDirectory() as scratch:
        np.save(file := Path(scratch) / "day.npy", np.resize(samples, 24 * 3600 * 360))
        command = [sys.executable, "-m", "hwaware", "classify", name, file, "--fs", "360"]
        began = time.perf_counter()
        peak = subprocess.check_output([sys.executable, "-c", PEAK, *command])
    print(f"24 hours at 360 Hz: {time.perf_counter() - began:.0f} s, {float(peak):.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the MIT-BIH Arrhythmia Database")
    parser.add_argument("--checkpoint", default="inter-patient")
    parser.add_argument("--day", action="store_true", help="time a 24-hour recording instead")
    options = parser.parse_args()
    (day if options.day else accuracy)(options.folder, options.checkpoint)
