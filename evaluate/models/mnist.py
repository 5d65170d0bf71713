"""A CNN and a DiSNN on MNIST, by the commands alone, beside simple classifiers.

    python -m evaluate.models.mnist MNIST.npz [--seeds 3] [--out runs/mnist]

Runs resume. Each model is scored on the test images, on ten chips that training never drew.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier

from hwaware.data import load_examples

TRAIN = Path(__file__).parents[2] / "train"
CNN = f"{TRAIN / 'cnn.py'}:CNN"
MODELS = {
    "cnn": (
        [CNN, "--hardware", TRAIN / "chip.toml", "--steps", 12000, "--clip", 1.7],
        ["--model", CNN, "--hardware", "trained", "--chips", 10],
    ),
    "disnn": ([], []),
}


def hwaware(*arguments: object) -> dict[str, Any]:
    command = [sys.executable, "-m", "hwaware", *map(str, arguments), "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def show(name: str, confusions: np.ndarray) -> None:
    right = confusions.diagonal(axis1=1, axis2=2)
    accuracy, each = right.sum(1) / confusions[0].sum(), right.mean(0) / confusions[0].sum(1)
    print(
        f"{name}: {accuracy.mean():.2%}, worst {accuracy.min():.2%}, balanced {each.mean():.2%}, "
        f"by class {(100 * each).round(1)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/mnist"))
    options = parser.parse_args()

    split = load_examples(options.data)
    x, tested = (
        part.inputs.reshape(len(part), -1) / np.float32(255) for part in (split.train, split.test)
    )
    print(f"the commonest class: {np.bincount(split.test.targets).max() / len(tested):.2%}")
    simple = {"logistic": LogisticRegression(max_iter=300), "neighbour": KNeighborsClassifier(1)}
    for name, model in simple.items():
        counts = np.zeros((1, 10, 10))
        called = model.fit(x, split.train.targets).predict(tested)
        np.add.at(counts[0], (split.test.targets, called), 1)
        show(name, counts)

    for name, (training, scoring) in MODELS.items():
        chips = []
        for seed in range(options.seeds):
            out, shared = options.out / f"{name}{seed}", ("--data", options.data, "--seed", seed)
            hwaware("train", *training, *shared, "--out", out, "--resume")
            own = [
                chip["confusion"] for chip in hwaware("evaluate", out, *scoring, *shared)["chips"]
            ]
            show(f"{name}, seed {seed}", np.array(own))
            chips += own
        show(name, np.array(chips))


if __name__ == "__main__":
    main()
