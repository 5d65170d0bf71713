"""Held-out errors of `hwaware fit` on real measurements, beside trivial baselines.

Usage: python -m evaluate.silicon.device_fit FOLDER, which holds pulse_response/ and relaxation/.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from hwaware.data.lab._measurements import Conditions, read_measurements
from hwaware.devices import fit_device, fit_noise


def ramps(folder: Path) -> None:
    files = [folder / "set.csv", folder / "reset.csv"]
    trains = read_measurements(files, Conditions(read_voltage=0.1, amplitude=2.0, width=1e-6))
    for model, seed in [("vteam", 0), ("vteam", 1), ("vteam", 2), ("threshold", 0)]:
        fit = fit_device(trains, jax.random.key(seed), model=model)
        held = sum(mask.any() for mask in fit.held_out)
        print(
            f"{model}, seed {seed}, {held} of {len(trains)} ramps held out: "
            f"{fit.error:.2%} RMS, {fit.worst_error:.2%} at worst"
        )
    reads = np.concatenate([train.conductance for train in trains])
    print(f"one constant conductance: {np.std(reads) / np.ptp(reads):.2%} RMS")


def cells(file: Path) -> None:
    (reads,) = read_measurements([file], Conditions(columns=["cell", "time", "-", "conductance"]))
    fit = fit_noise(reads, jax.random.key(0))
    groups = fit.held_out
    for name, error, values in [
        ("mean change", fit.mean_error, groups.mean),
        ("standard deviation", fit.sigma_error, groups.sigma),
    ]:
        constant = np.sqrt(np.cov(values, aweights=groups.reads, ddof=0))
        print(f"{name}: {1e6 * error:.2f} uS RMS; one constant: {1e6 * constant:.2f} uS")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    ramps(Path(sys.argv[1]) / "pulse_response")
    cells(Path(sys.argv[1]) / "relaxation" / "relaxdata.tsv.gz")
