"""One layer of 18 x 3 weights in a single ngspice transient, against `LIF(CrossbarLinear(x))`.

The weights and the input spikes are random. The cells vary, and some are stuck.
"""

import argparse

import jax
import numpy as np
from flax import nnx

from hwaware import Hardware, nn
from hwaware.circuits import printed_tables, run_ngspice
from hwaware.circuits.neuron import layer_netlist
from hwaware.crossbar import cell_conductances

MSPAN = Hardware.preset("mspan")
CHIPS = {
    "plain sum": MSPAN,
    "leak 0.05, range 12": MSPAN.replace(accumulator_leak=0.05, accumulator_range=12),
    "no accumulator": MSPAN.replace(rectify_reads=True),
}
FLAWS = {"variation": 0.5, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}
THRESHOLD, DECAY = 14.25, 0.8


def currents(codes: np.ndarray, g: np.ndarray, hardware: Hardware, x: np.ndarray) -> np.ndarray:
    """What the layer gives its neurons on these cells."""
    options = {"spikes": True, "use_bias": False, "weight_range": 8, "rngs": nnx.Rngs(0)}
    layer = nn.CrossbarLinear(*codes.shape, hardware=hardware, **options)
    layer.kernel[...] = codes
    tiles = np.full(nn.tile_shape(layer), np.nan)
    tiles[0, : len(g), : g.shape[1]] = g
    nn.use_measured(layer, conductances=tiles)
    return np.asarray(layer(x[None])[0])


def membranes(current: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """In thresholds, after each step's reset."""
    levels = [np.zeros(current.shape[1])]
    for step, fired in zip(current, spikes, strict=True):
        levels.append((DECAY * levels[-1] + np.maximum(step, 0) / THRESHOLD) * (1 - fired))
    return np.array(levels[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, key = np.random.default_rng(options.seed), jax.random.key(options.seed)
    codes = rng.integers(-5, 8, (18, 3)).astype(np.float32)
    x = (rng.random((options.steps, 18)) < 0.3).astype(np.float32)
    g = np.asarray(cell_conductances(codes, MSPAN.replace(**FLAWS), key, weight_range=8))
    fed = {name: currents(codes, g, hardware, x) for name, hardware in CHIPS.items()}
    fired = {name: np.asarray(nn.LIF(THRESHOLD, DECAY)(y[None])[0]) for name, y in fed.items()}
    print(f"| chip | spikes | steps equal, of {3 * options.steps} | to a plain sum's | membrane |")
    for name, hardware in CHIPS.items():
        printed = printed_tables(run_ngspice(layer_netlist(g, hardware, x, THRESHOLD, DECAY)))
        _, spikes, levels = np.transpose(printed, (1, 2, 0))
        equal = [int((spikes == fired[model]).sum()) for model in (name, "plain sum")]
        alike = np.cumprod(spikes == fired[name], 0)  # until a neuron's first spike that differs
        error = (alike * np.abs(levels - membranes(fed[name], fired[name]))).max()
        print(
            f"| {name} | {spikes.sum():.0f} | {equal[0]} | {equal[1]} | {error:.2%} |", flush=True
        )


if __name__ == "__main__":
    main()
