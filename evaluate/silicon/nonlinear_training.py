"""How much of what nonlinear cells cost does training through them win back?

    python -m evaluate.silicon.nonlinear_training MNIST.npz [--model cnn] [--seeds 3]

Weights are analog pairs of Stanford-PKU cells. One model is trained as if they were ohmic, and one
through their fast form, from the same start and for as long. The second learns its input ranges.
All scores use the exact solve. A mild curve costs little that one gain cannot repair. So the read
voltage is the lowest at which the first model loses 10 points on the validation split even with its
best gain, or else the last of `--voltages`. Runs resume.
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from flax import nnx

import hwaware
from hwaware.data import Examples, load_examples
from hwaware.evaluation import evaluate
from hwaware.training import ModelRecipe, train_model
from train.cnn import CNN

POWERS = (0.0, 0.5, 1.0)  # of the gain that restores small inputs
PAIRS = hwaware.Hardware(
    device=hwaware.devices.Stanford(r_on=100e3, r_off=10e6, v0=0.25),
    **{"mapping": "differential", "analog": True, "rows_per_read": 0, "columns_per_read": 0},
)
RESISTANCES = {"r_row": 0.5, "r_col": 1.49, "r_driver": 10.0, "r_sink": 10.0, "r_access": 1e3}


class Perceptron(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        sizes = (784, 64), (64, 64), (64, 10)
        self.layers = nnx.List(nnx.Linear(*size, rngs=rngs) for size in sizes)

    def __call__(self, images: jax.Array) -> jax.Array:
        x = images.reshape(len(images), -1) / 255
        for layer in self.layers:
            x = layer(nnx.relu(x))
        return x


# With resistances each image is solved on its own, so fewer are scored: (validation, test).
MODELS = {
    "cnn": (CNN, PAIRS, (1000, 10000)),
    "perceptron": (Perceptron, PAIRS.replace(tile=64, **RESISTANCES), (128, 1000)),
}


def show(name: str, confusions: np.ndarray) -> float:
    right, counts = confusions.diagonal(axis1=1, axis2=2), confusions[0].sum(1)
    accuracy, each = right.sum(1) / counts.sum(), right.mean(0) / counts
    print(
        f"{name}: {accuracy.mean():.2%} {(100 * accuracy).round(1)}, balanced {each.mean():.2%}, "
        f"by class {(100 * each).round(1)}",
        flush=True,
    )
    return accuracy.mean()


def main(
    data: Path,
    model: str,
    seeds: int,
    steps: int,
    out: Path,
    voltages: list[float],
    calibrate: bool,
    validation_only: bool,
) -> None:
    split, (build, ohmic, sizes) = load_examples(data), MODELS[model]
    held, test = (
        Examples(part.inputs[:size], part.targets[:size])
        for part, size in zip((split.validation, split.test), sizes, strict=True)
    )

    def trained(hardware: hwaware.Hardware, name: str, learn: bool = False) -> list[nnx.Module]:
        recipe, models = ModelRecipe(steps=steps, hardware=hardware, learn_ranges=learn), []
        for seed in range(seeds):
            start, folder = build(nnx.Rngs(seed)), out / f"{model}-{name}-{seed}"
            train_model(start, split.train, folder, recipe, validation=few, seed=seed, resume=True)
            models.append(hwaware.load(folder, model=start))
        return models

    def scores(models: list[nnx.Module], hardware: hwaware.Hardware, part: Examples) -> np.ndarray:
        found = (evaluate(each, part, hardware, calibration=split.train) for each in models)
        return np.array([each.confusions[0] for each in found])

    def checked(hardware: hwaware.Hardware) -> float:
        name = f"validation, {hardware.read_voltage} V, gain {1 + hardware.gain_error:.3g}"
        return show(name, scores(blind[:1], hardware, held))

    few = Examples(held.inputs[:64], held.targets[:64])
    blind = trained(ohmic, "ohmic")
    clean = checked(ohmic)
    for volts in voltages:
        nonlinear = ohmic.replace(nonlinear=True, read_voltage=volts)
        full = min(np.sinh(volts / 0.25) / (volts / 0.25), 1000)
        tried = [nonlinear.replace(gain_error=full**power - 1) for power in POWERS]
        best, trimmed = max(((checked(each), each) for each in tried), key=lambda pair: pair[0])
        if clean - best >= 0.10:
            break
    aware = trained(nonlinear, f"{volts}V" if calibrate else f"{volts}V-learned", not calibrate)

    part = held if validation_only else test
    commonest = np.bincount(part.targets).max() / len(part)
    print(f"{len(part)} images; the commonest class: {commonest:.1%}")
    clean = show("trained ohmic, on ohmic cells", scores(blind, ohmic, part))
    hurt = show(
        f"the same, nonlinear at {nonlinear.read_voltage} V", scores(blind, nonlinear, part)
    )
    helped = show(
        f"the same, with a gain of {1 + trimmed.gain_error:.3g}", scores(blind, trimmed, part)
    )
    healed = show("trained through the nonlinear cells", scores(aware, nonlinear, part))
    for name, low in ("as it is", hurt), ("with the gain", helped):
        lost = clean - low
        won = f", won back {(healed - low) / lost:.1%}" if lost >= 0.10 else ""
        print(f"{name}: lost {100 * lost:.1f} points{won}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--model", choices=MODELS, default="cnn")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--voltages", type=float, nargs="+", default=[1.0, 1.5, 2.0, 2.5])
    parser.add_argument("--out", type=Path, default=Path("runs/nonlinear"))
    parser.add_argument("--calibrate", action="store_true", help="calibrate ranges, and learn none")
    parser.add_argument("--validation-only", action="store_true", help="leave the test split alone")
    main(**vars(parser.parse_args()))
