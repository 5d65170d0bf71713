"""hwaware's side of the benchmark. Its argument is the file of shared inputs."""

import itertools
import sys
from typing import Any

import jax
import numpy as np

import hwaware
from evaluate.speed.worker import BATCH, serve
from hwaware.training._batches import Batches
from hwaware.training._checkpoint import set_weights
from hwaware.training._step import Trainer

hwaware.use_all_cores()
SHARED = np.load(sys.argv[1])
BEATS = hwaware.data.load_beats("synthetic", hwaware.data.Task())
FAULTY = {"variation": 1.0, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}


def recipe(hardware: str, time_steps: int = 25) -> hwaware.training.Recipe:
    chip = hwaware.Hardware.preset(hardware).replace(**FAULTY if hardware == "mspan" else {})
    network = hwaware.nn.Network(time_steps=time_steps, backward_leak=0.0)
    return hwaware.training.Recipe(batch_size=BATCH, network=network, hardware=chip, steps=10**6)


def rates() -> np.ndarray:
    """The output rates for the shared weights and input spikes, on ideal hardware."""
    ideal = recipe("ideal")
    model = ideal.replace(network=ideal.network.replace(encoder="sigma-delta"))._model(0)
    set_weights(model, {name: SHARED[name] for name in SHARED if name.startswith("layers")})
    return np.asarray(model(SHARED["x"][:BATCH]))


def train(hardware: str, time_steps: int = 25, check: bool = False) -> Any:
    """The step of `hwaware train`, with its batches and its optimizer."""
    own = recipe(hardware, time_steps)
    trainer, batches = Trainer(own, own._model(0, fast=True), 0), Batches(own, BEATS, 0)
    state = trainer.start()

    def work() -> int:
        nonlocal state
        first = int(state.step)
        state, _ = trainer.advance(state, batches, range(first, first + 10))
        return (int(state.step) - first) * BATCH

    return work, rates() if check else np.zeros(0)


def evaluate(hardware: str, beats: int, chips: int = 1, time_steps: int = 25) -> Any:
    """`hwaware evaluate`: each chip is drawn, programmed and solved, then read exactly."""
    model = recipe(hardware, time_steps)._model(0)
    chosen = BEATS.take(np.arange(beats) % len(BEATS))
    seeds = itertools.count()

    def work() -> int:
        dies = hwaware.evaluation.Dies(seed=next(seeds))
        hwaware.evaluation.evaluate(model, chosen, chips=chips, dies=dies)
        return beats * chips

    return work, np.zeros(0)


def wires() -> Any:
    g, volts = SHARED["g"].astype(np.float32), SHARED["volts"].astype(np.float32)

    def currents() -> np.ndarray:
        return np.asarray(volts @ hwaware.crossbar.effective_conductance(g, *SHARED["ohms"]))

    return lambda: int(currents().size > 0), currents()[:4]


def matmul() -> Any:
    """GFLOP of float32 products, one on each core."""
    shape = 1024, 1024
    square = [jax.device_put(np.ones(shape, np.float32), device) for device in jax.devices()]
    product = jax.jit(lambda a: a @ a)

    def work() -> float:
        jax.block_until_ready([product(a) for _ in range(4) for a in square])
        return 4 * len(square) * 2 * 1024**3 / 1e9

    return work, np.zeros(0)


serve({"train": train, "evaluate": evaluate, "wires": wires, "matmul": matmul})
