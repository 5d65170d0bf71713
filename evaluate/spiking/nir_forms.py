"""Which of our exports the importers of other libraries run, with the same spikes.

    python -m evaluate.spiking.nir_forms --python PYTHON

PYTHON has Norse, snnTorch and SpikingJelly. Weights and input spikes are random.
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx

import hwaware
from evaluate.spiking.nir_peers import run_in
from hwaware import nn

LIBRARIES = "snnTorch", "Norse", "SpikingJelly"


def forms() -> dict[str, tuple[list[Any], tuple[int, ...]]]:
    """The layers of each, and the shape of a step."""
    rngs = nnx.Rngs(0)
    dense, lif = nnx.Linear(12, 12, rngs=rngs), nn.LIF(0.5, rectify=False)
    line, image = nnx.Conv(2, 3, 3, rngs=rngs), nnx.Conv(2, 3, (3, 3), 2, rngs=rngs)
    last = [nn.Flatten(), dense, lif]
    return {
        "LIF": ([dense, lif], (12,)),
        "CubaLIF": ([dense, nn.CubaLIF(0.5, rectify=False)], (12,)),
        "2-D convolution": ([image, lif, *last], (4, 4, 2)),
        "1-D convolution": ([line, lif, *last], (4, 2)),
        "Recurrent": ([dense, nn.Recurrent(lif, nnx.Linear(12, 12, rngs=rngs))], (12,)),
        "decay=1": ([dense, nn.LIF(0.5, 1.0, rectify=False)], (12,)),
        "constants": ([dense, nn.LIF(np.linspace(0.3, 0.9, 12), rectify=False)], (12,)),
        "LeakyReadout": ([dense, nn.LeakyReadout()], (12,)),
        "max pool": ([line, lif, nn.MaxPool(2), *last], (8, 2)),
        "rectifier": ([dense, nn.LIF(0.5)], (12,)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", required=True)
    python, rng, ours, jobs = parser.parse_args().python, np.random.default_rng(0), {}, []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for number, (name, (layers, shape)) in enumerate(forms().items()):
            model, path = nn.SpikingSequential(*layers), Path(folder) / f"{number}.nir"
            x = (rng.random((8, 20, *shape)) < 0.4).astype(np.float32)
            ours[name] = np.asarray(model(x)), hwaware.to_nir(model, path, shape=shape)
            jobs += [(path, np.moveaxis(x, -1, 2), library, "zero") for library in LIBRARIES]
        results = iter(run_in(python, jobs))
    for name, (y, obstacles) in ours.items():
        print(f"{name}: mean output {y.mean():.2f}, obstacles {obstacles}")
        for library, theirs in zip(LIBRARIES, results, strict=False):
            if not isinstance(theirs, str):
                theirs = "the same" if np.allclose(theirs, y, atol=1e-5) else "other outputs"
            print(f"  {library}: {theirs}")


if __name__ == "__main__":
    main()
