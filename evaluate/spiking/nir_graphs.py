"""The graphs of the NIR paper (Pedersen et al. 2024), here and in other libraries.

    python -m evaluate.spiking.nir_graphs FOLDER --python PYTHON

FOLDER has the paper's files, and PYTHON has Norse, snnTorch and SpikingJelly. The inputs of the
networks are synthetic: random spikes.
"""

import argparse
from pathlib import Path

import numpy as np
from flax import nnx

import hwaware
from evaluate.spiking.nir_peers import run_in

BIASED, UNBIASED = "braille_noDelay_bias_zero", "braille_noDelay_noBias_subtract"
LOOPS = ["Norse", "snnTorch", "snnTorch by hand", "SpikingJelly"]
# The file, its reset, the shape and the rate of its spikes, and the libraries.
CASES = [
    ("cnn_sinabs", "zero", (16, 100, 2, 34, 34), 0.05, ["Norse", "snnTorch", "SpikingJelly"]),
    (BIASED, "zero", (100, 256, 12), 0.05, [*LOOPS, "Norse, with the first bias"]),
    (UNBIASED, "zero", (100, 256, 12), 0.05, LOOPS),
    (UNBIASED, "subtract", (100, 256, 12), 0.05, ["Norse"]),
]
FLAWLESS = hwaware.Hardware.preset("ideal").replace(mapping="differential", analog=True)
call = nnx.jit(lambda model, x: model(x))


def compare(name: str, ours: np.ndarray, theirs: np.ndarray | str) -> None:
    if isinstance(theirs, str):
        print(f"  {name}: {theirs}")
        return
    same = (ours == theirs).all((1, 2)).sum()
    classes = (ours.sum(1).argmax(1) == theirs.sum(1).argmax(1)).sum()
    print(
        f"  {name}: {(ours != theirs).sum()} of {ours.size} outputs differ; of {len(ours)} inputs, "
        f"{same} give the same spikes and {classes} the same class"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", required=True)
    options, rng = parser.parse_args(), np.random.default_rng(0)
    neuron = hwaware.from_nir(options.folder / "lif_norse.nir")
    for name in ("norse", "exact"):
        given, _, theirs = np.loadtxt(options.folder / f"lif_{name}.csv", delimiter=",").T
        steps = (np.flatnonzero(y).tolist() for y in (neuron(given[None, :, None]), theirs))
        print(
            "lif_norse fires at the steps {}, and the trace {name} at {}".format(*steps, name=name)
        )
    inputs = [rng.random(shape) < rate for _, _, shape, rate, _ in CASES]
    jobs = [
        (options.folder / f"{name}.nir", x, library, reset)
        for (name, reset, *_, libraries), x in zip(CASES, inputs, strict=True)
        for library in libraries
    ]
    results = iter(run_in(options.python, jobs))
    for (name, reset, *_, libraries), x in zip(CASES, inputs, strict=True):
        model = hwaware.from_nir(options.folder / f"{name}.nir", reset=reset, spikes=True)
        ours = np.asarray(call(model, x))
        print(f"{name}, reset {reset}: {int(ours.sum())} output spikes")
        for library in libraries:
            compare(library, ours, next(results))
        chip = hwaware.convert(model, FLAWLESS)
        compare("on flawless analog cells", ours, np.asarray(call(chip, x)))


if __name__ == "__main__":
    main()
