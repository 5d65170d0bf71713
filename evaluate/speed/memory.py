"""The peak memory of converting and running one large layer, with exact wires and readout.

python -m evaluate.speed.memory [--size 4096]
"""

import argparse
import resource
import sys
import time

import numpy as np
from flax import nnx

import hwaware


def main(size: int) -> None:
    flaws = {"variation": 0.2, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}
    hardware = hwaware.Hardware.preset("mspan").replace(**flaws)
    began = time.perf_counter()
    layer = hwaware.convert(nnx.Linear(size, size, rngs=nnx.Rngs(0)), hardware)
    y = np.asarray(layer(np.random.default_rng(0).normal(size=(16, size))))
    seconds = time.perf_counter() - began
    assert np.isfinite(y).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"{size} x {size}: peak {peak / 1e9:.2f} GB, {seconds:.1f} s with compilation")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    main(**vars(parser.parse_args()))
