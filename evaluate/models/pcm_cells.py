"""Do the cells, column scales and drift compensation of the preset "pcm" act as aihwkit's do?

    python -m evaluate.models.pcm_cells WEIGHTS.npz CIFAR10_FOLDER PYTHON

The files are as for `resnet20`. PYTHON is an interpreter that has PyTorch and aihwkit 1.1.0.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import hwaware
from evaluate.models.pcm_product import errors, only, test_data
from evaluate.models.resnet20 import images, resnet
from hwaware.evaluation import evaluate

TIMES = {"1 s": 1, "1 hour": 3600, "1 day": 86_400, "1 year": 365 * 86_400}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("weights", "cifar10", "python"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--chips", type=int, default=8)
    parser.add_argument("--images", type=int, default=1000)
    options = parser.parse_args()
    hwaware.use_all_cores()
    weights, chips = np.load(options.weights), options.chips
    test = images(options.cifar10 / "test.npz", options.images)
    with tempfile.TemporaryDirectory() as folder:
        arrays = zip(("inputs", "matrix", "images", "labels"), (*test_data(), *test), strict=True)
        shared = Path(folder) / "shared.npz"
        np.savez(shared, **weights, **dict(arrays), times=list(TIMES.values()), chips=chips)
        command = [options.python, "-m", "evaluate.models.peers", shared]
        theirs = json.loads(subprocess.check_output(command))

    digital = resnet(weights)
    print(f"digital ResNet-20: {evaluate(digital, test).accuracy[0]:.1%}")
    for index, (age, time) in enumerate(TIMES.items()):
        cells = only("programming noise").replace(time=time)
        ours = {
            "error": [errors(cells, chip)[0] for chip in range(chips)],
            "accuracy": evaluate(digital, test, cells, chips=chips).accuracy,
        }
        for figure, values in ours.items():
            both = (100 * np.array(side) for side in (values, theirs[figure][index]))
            here, there = (f"{side.mean():.2f} +- {side.std(ddof=1):.2f}%" for side in both)
            print(f"{age}, {figure}: {here}, aihwkit {there}", flush=True)


if __name__ == "__main__":
    main()
