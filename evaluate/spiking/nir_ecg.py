"""A DiSNN for ECG, exported as NIR, in the importers of other libraries.

    hwaware train portable --data mitdb --out RUN
    python -m evaluate.spiking.nir_ecg RUN mitdb --python PYTHON

PYTHON has snnTorch and SpikingJelly. The beats are a random sample of the test split.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import hwaware
from evaluate.spiking.nir_peers import run_in
from hwaware import nn
from hwaware.data import load_beats, split_beats
from hwaware.training import read_checkpoint

BEATS = 1000
LIBRARIES = "snnTorch", "SpikingJelly"


def input_spikes(network: nn.Network, x: np.ndarray) -> np.ndarray:
    """What the graph takes, as (batch, time, channels, length)."""
    level, slope = x - x.mean(1, keepdims=True), np.diff(x, axis=1, prepend=x[:, :1])
    channels = [x] * network.amplitude
    for values, gains in ((level, network.level_gains), (slope, network.slope_gains)):
        channels += [sign * gain * values for gain in gains for sign in (1, -1)]
    return np.asarray(nn.sigma_delta_encode(np.stack(channels, 1), network.time_steps))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("data")
    parser.add_argument("--python", required=True)
    options = parser.parse_args()
    checkpoint = read_checkpoint(options.run)
    recipe = checkpoint.recipe
    test = split_beats(load_beats(options.data, recipe.task), recipe.task).test
    beats = test.take(np.random.default_rng(0).choice(len(test), BEATS, replace=False))
    x = input_spikes(recipe.network, beats.signal)
    designs = {"ideal": hwaware.Hardware.preset("ideal"), "trained": recipe.hardware}
    models = {name: checkpoint.model(hardware) for name, hardware in designs.items()}
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{name}.nir" for name in models]
        for model, path in zip(models.values(), paths, strict=True):
            hwaware.to_nir(model, path)
        jobs = [(path, x, library, "zero") for path in paths for library in LIBRARIES]
        results = iter(run_in(options.python, jobs))
    for name, model in models.items():
        ours = np.asarray(model(beats.signal))
        counts = np.round(ours * recipe.network.population * recipe.network.time_steps)
        print(f"hardware {name}: {(counts.argmax(1) == beats.label).mean():.1%} right")
        for library in LIBRARIES:
            if isinstance(spikes := next(results), str):
                print(f"  {library}: {spikes}")
                continue
            theirs = spikes.sum(1).reshape(*counts.shape, -1).sum(-1)
            classes, same = theirs.argmax(1) == counts.argmax(1), (theirs == counts).all(1)
            print(f"  {library}: the same class on {classes.sum()}, and counts on {same.sum()}")


if __name__ == "__main__":
    main()
