"""Time and memory for ten times the examples, as arrays and as a stream. Run it alone.

    python -m evaluate.speed.examples [--examples 10000]

The model is `train/cnn.py` on `train/chip.toml`, and the images are synthetic. Each case has a
process of its own, and is timed after it has compiled.
"""

import argparse
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from flax import nnx

import hwaware
from hwaware.evaluation import evaluate
from hwaware.training import ModelRecipe, train_model

TRAIN = Path(__file__).parents[2] / "train"
CASES = ("evaluate arrays", "evaluate stream", "train stream")


def batches(count: int, size: int = 500) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    random = np.random.default_rng(0)
    for _ in range(count // size):
        yield 255 * random.random((size, 28, 28), np.float32), random.integers(10, size=size)


def seconds(case: str, count: int) -> float:
    model = runpy.run_path(str(TRAIN / "cnn.py"))["CNN"](nnx.Rngs(0))
    hardware = hwaware.data.load_hardware(TRAIN / "chip.toml")
    if case == "train stream":
        recipe = ModelRecipe(steps=count // 64, hardware=hardware)
        with tempfile.TemporaryDirectory() as out:
            return count / train_model(model, batches(count), out, recipe).examples_per_second
    evaluate(model, batches(500), hardware)
    data = batches(count) if "stream" in case else next(batches(count, count))
    began = time.perf_counter()
    evaluate(model, data, hardware)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--examples", type=int, default=10_000)
    parser.add_argument("--case", choices=CASES, help="run this one, here")
    options = parser.parse_args()
    if options.case:
        hwaware.use_all_cores()
        took = seconds(options.case, options.examples)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        peak *= 1 if sys.platform == "darwin" else 1024
        print(f"{options.case}, {options.examples:,}: {took:.2f} s, peak {peak / 1e9:.3f} GB")
        return
    for case in CASES:
        for count in (options.examples, 10 * options.examples):
            arguments = "--case", case, "--examples", str(count)
            subprocess.run([sys.executable, "-m", __spec__.name, *arguments], check=True)


if __name__ == "__main__":
    main()
