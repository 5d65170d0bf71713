"""A recurrent spiking network on faulty chips, which hears digits through band-pass filters.

    python train/spoken_digits.py RECORDINGS [--out runs/digits] [--steps 3000] [--seed 0]

RECORDINGS is the folder of the Free Spoken Digit Dataset's `digit_speaker_take.wav` files.
The filters and the crossbars are circuit models. The rest of `hear`, and all of `encode`, is
plain software. A run that was stopped resumes.
"""

import argparse
import functools
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from flax import nnx
from scipy.io import wavfile
from scipy.signal import resample_poly

import hwaware
from hwaware import nn
from hwaware.circuits import bandpass
from hwaware.evaluation import Dies, evaluate
from hwaware.training import ModelRecipe, train_model

# The paper's stuck cells, and the most variation that it expects.
HARDWARE = hwaware.Hardware.preset("mspan").replace(
    stuck_lrs=0.0175, stuck_hrs=0.0904, variation=1.0
)
RATE = 10_000  # Hz: a filter needs 2.5 samples a cycle of its upper edge
FRAMES, FRAME = 50, 160  # time steps, and the samples in each
CENTERS = np.geomspace(700, 4000, 24) - 500  # Hz, spaced much as the mel scale is
FLOOR = -50.0  # dB
INPUTS = 6 * len(CENTERS)
RANGE = 0.125  # of every layer's weights, so that input and feedback add up in one unit

Part = tuple[np.ndarray, np.ndarray]  # levels or spikes, and their digits


def filter_bank() -> list[bandpass.BandPass]:
    """One design with a Q of 4, whose capacitors are scaled to each centre."""
    (first,) = bandpass.design((880.0, 1120.0))
    scales = float(bandpass.response(first).center_hz) / CENTERS
    bank = [first.replace(c1=first.c1 * scale, c2=first.c2 * scale) for scale in scales.tolist()]
    for band in bank:
        bandpass.check_usable(band, RATE)  # stable, and within the memristor's range
    return bank


@jax.jit
def envelope(band: bandpass.BandPass, sounds: np.ndarray) -> jax.Array:
    """Two like filters in a row, for steeper skirts. Then rectify, and average each frame."""
    for _ in range(2):
        sounds, _ = bandpass.filter_signal(band, sounds, RATE)
    return abs(sounds).reshape(-1, FRAMES, FRAME).mean(-1)


def hear(paths: list[Path]) -> np.ndarray:
    """The (sounds, time, bands) levels of the first 0.8 s, in dB below each sound's peak."""
    sounds = np.zeros((len(paths), FRAMES * FRAME), np.float32)
    for sound, (rate, samples) in zip(sounds, map(wavfile.read, paths), strict=True):
        samples = resample_poly(samples.astype(np.float32), RATE, rate)[: len(sound)]
        sound[: len(samples)] = samples
    blocks = np.split(sounds, range(300, len(sounds), 300))
    bands = [np.concatenate([envelope(band, x) for x in blocks]) for band in filter_bank()]
    heard = np.stack(bands, -1) + 1e-12
    return 20 * np.log10(heard / heard.max((1, 2), keepdims=True))


def load(folder: Path) -> list[Part]:
    """Training, validation and test. The test takes, 0 to 4, are the dataset's own choice."""
    paths = sorted(folder.glob("[0-9]_*_*.wav"))
    digits = np.array([int(path.name[0]) for path in paths])
    takes = np.array([int(path.stem.split("_")[-1]) for path in paths])
    parts = takes >= 10, (takes >= 5) & (takes < 10), takes < 5
    if not all(part.any() for part in parts):
        raise SystemExit(f"{folder} needs digit_speaker_take.wav files of takes 0-4, 5-9 and 10 up")
    levels = hear(paths)
    return [(levels[part], digits[part]) for part in parts]


def encode(levels: np.ndarray) -> np.ndarray:
    """A band spikes while it is above or below the bands near it, and while it rises or falls.

    Levels alone would keep many rows on at once, and the errors of their stuck cells add up.
    """
    levels, bands = np.maximum(levels, FLOOR), np.arange(len(CENTERS), dtype=np.float32)
    near = np.exp(-(((bands[:, None] - bands) / 4) ** 2) / 2)
    contrast = levels - levels @ (near / near.sum(0))
    rise = levels - np.pad(levels, ((0, 0), (2, 0), (0, 0)), constant_values=FLOOR)[:, :-2]
    tests = contrast > 1.5, contrast > 4.5, contrast < -1.5, contrast < -4.5, rise > 4, rise < -4
    return np.concatenate(tests, -1).astype(np.float32)


def batches(train: Part, seed: int) -> Iterator[Part]:
    """Spikes of sounds that are stretched and shifted in time, and tilted in level."""
    (levels, digits), random, size = train, np.random.default_rng(seed), 32
    while True:
        chosen = random.integers(len(digits), size=size)
        pace, start = np.exp(random.uniform(-0.2, 0.2, (size, 1))), random.uniform(-3, 1, (size, 1))
        frames = np.rint(start + pace * np.arange(FRAMES)).astype(int)
        gain, tilt = random.normal(0, 2, (2, size, 1, 1))
        varied = levels[chosen[:, None], frames.clip(0, FRAMES - 1)]
        varied += gain + tilt * np.linspace(-1, 1, len(CENTERS))
        varied[(frames < 0) | (frames >= FRAMES)] = FLOOR
        yield encode(varied), digits[chosen]


def synapses(inputs: int, outputs: int, rngs: nnx.Rngs, spread: float = 1.0) -> nn.CrossbarLinear:
    """A crossbar for spikes. It has no bias, since that would be digital."""

    def uniform(key: jax.Array, shape: tuple[int, ...], dtype: type) -> jax.Array:
        return jax.random.uniform(key, shape, dtype, -spread * RANGE, spread * RANGE)

    options = {"weight_range": RANGE, "kernel_init": uniform, "use_bias": False}
    return nn.CrossbarLinear(inputs, outputs, hardware=HARDWARE, spikes=True, rngs=rngs, **options)


class Listener(nnx.Module):
    def __init__(
        self, rngs: nnx.Rngs, neurons: nn.LIF | None = None, inputs: int = INPUTS, width: int = 128
    ) -> None:
        neurons = neurons or nn.CubaLIF(4.0, 0.5, 0.5, surrogate="arctan", backward_leak=0.3)
        self.input = synapses(inputs, width, rngs)
        self.hidden = nn.Recurrent(neurons, synapses(width, width, rngs, spread=0.5))
        self.output = synapses(width, 4 * 10, rngs)  # four for each digit, whose faults average out

    def __call__(self, spikes: jax.Array) -> jax.Array:
        with nn.one_die(self):
            currents = self.output(self.hidden(self.input(spikes)))
        return 64 * currents.mean(1).reshape(len(spikes), 10, -1).mean(-1)


def fit(model: nnx.Module, train: Part, out: Path, steps: int, seed: int) -> nnx.Module:
    """Each step meets a new chip. The high rate drives weights to the ends of their range."""
    recipe = ModelRecipe(steps=steps, batch_size=32, learning_rate=0.015)
    train_model(model, functools.partial(batches, train, seed), out, recipe, seed=seed, resume=True)
    return hwaware.load(out, model=model)


def main(recordings: Path, out: Path, steps: int, seed: int) -> None:
    train, _, (levels, digits) = load(recordings)
    model = fit(Listener(nnx.Rngs(seed)), train, out, steps, seed)
    print(f"Heard and trained in {time.process_time():.0f} s of CPU time")
    scores = evaluate(model, (spikes := encode(levels), digits), chips=10, dies=Dies(seed=seed))
    print(
        f"{len(digits)} test digits on 10 unseen chips: accuracy {scores.accuracy.mean():.1%}, "
        f"worst {scores.accuracy.min():.1%}, balanced {scores.balanced_accuracy.mean():.1%}"
    )
    print(f"One digit, without the front end, in J, s and m^2: {nn.cost(model, spikes)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("--out", type=Path, default=Path("runs/digits"))
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
