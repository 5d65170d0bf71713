"""Held-out errors of `hwaware fit` on real measurements, beside trivial baselines.

Usage: python -m evaluate.silicon.device_fit FOLDER, which holds pulse_response/ and relaxation/.
"""

import sys
from pathlib import Path

import jax
import numpy as np

from hwaware.devices import PulseTrain, Relaxation, fit_device, fit_noise


def read_ramps(file: Path, volts: float) -> list[PulseTrain]:
    """Each column holds the amperes read at 0.1 V after pulses of 1 us. Some end early."""
    columns = np.genfromtxt(file, delimiter=",", skip_header=1).T / 0.1
    reads = (column[: np.flatnonzero(~np.isnan(column))[-1] + 1] for column in columns)
    return [PulseTrain(amplitude=volts, width=1e-6, conductance=siemens) for siemens in reads]


def read_cells(file: Path) -> Relaxation:
    address, time, siemens = np.loadtxt(file, usecols=(0, 1, 3), unpack=True)
    cell = np.unique(address, return_inverse=True)[1]
    return Relaxation(cell=cell, time=time, conductance=siemens)


def ramps(folder: Path) -> None:
    trains = read_ramps(folder / "set.csv", -2.0) + read_ramps(folder / "reset.csv", 2.0)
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
    fit = fit_noise(read_cells(file), jax.random.key(0))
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
