"""hwaware's side of the benchmark. Its argument is the file of shared inputs."""

import functools
import itertools
import queue
import sys
import tempfile
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import nnx

import hwaware
from evaluate.speed import recurrent_task as task
from evaluate.speed.worker import BATCH, serve

FAULTY = {"variation": 1.0, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}
TASK = hwaware.data.Task(validation=0)
NEVER = 1e9  # seconds between saves


@functools.cache
def synthetic_beats() -> hwaware.data.Beats:
    return hwaware.data.load_beats("synthetic", TASK)


def shared() -> Mapping[str, np.ndarray]:
    return np.load(sys.argv[1])


def kernels(model: hwaware.nn.DiSNN) -> dict[str, nnx.Param]:
    """The weights, by their names in the file of shared inputs."""
    return {
        f"layers.{index}.{name}": getattr(layer, name)
        for index, layer in enumerate(model.layers)
        for name in ("adaptive_kernel", "kernel")
    }


def recipe(hardware: str, time_steps: int = 25) -> hwaware.training.Recipe:
    chip = hwaware.Hardware.preset(hardware).replace(**FAULTY if hardware == "mspan" else {})
    network = hwaware.nn.Network(time_steps=time_steps, backward_leak=0.0)
    return hwaware.training.Recipe(
        batch_size=BATCH, task=TASK, network=network, hardware=chip, steps=10**6
    )


def untrained(recipe: hwaware.training.Recipe, **changes: Any) -> hwaware.nn.DiSNN:
    network = recipe.network.replace(**changes)
    return hwaware.nn.DiSNN(network, hardware=recipe.hardware, rngs=nnx.Rngs(0))


def rates() -> np.ndarray:
    """The output rates for the shared weights and input spikes, on ideal hardware."""
    model, inputs = untrained(recipe("ideal"), encoder="sigma-delta"), shared()
    for name, kernel in kernels(model).items():
        kernel[...] = inputs[name]
    return np.asarray(model(inputs["x"][:BATCH]))


def in_turns(trainer: Callable[..., Any], batch: int) -> Callable[[], int]:
    """A run with no validation or saving. It waits for its turn after each log line."""
    turns, reports = queue.SimpleQueue(), queue.SimpleQueue()
    folder, done = tempfile.mkdtemp(dir=Path(sys.argv[1]).parent), 0

    def hand_over(line: dict[str, Any]) -> None:
        reports.put(line["step"])
        turns.get()

    def run() -> None:
        try:
            turns.get()
            trainer(out=folder, save_every=NEVER, on_metrics=hand_over)
        finally:
            reports.put(None)

    def work() -> int:
        nonlocal done
        turns.put(None)
        before, done = done, reports.get()
        if done is None:
            raise RuntimeError("the training run has ended")
        return (done - before) * batch

    threading.Thread(target=run, daemon=True).start()
    return work


def train(hardware: str, time_steps: int = 25, check: bool = False) -> Any:
    """`hwaware train`."""
    run = functools.partial(hwaware.training.train, recipe(hardware, time_steps), synthetic_beats())
    return in_turns(run, BATCH), rates() if check else np.zeros(0)


class Recurrent(nnx.Module):
    def __init__(self, hardware: hwaware.Hardware) -> None:
        options = {"spikes": True, "use_bias": False, "weight_range": 8 * task.CODE}

        def layer(name: str) -> hwaware.nn.CrossbarLinear:
            size, rngs = task.SIZES[name], nnx.Rngs(list(task.SIZES).index(name))
            made = hwaware.nn.CrossbarLinear(*size, hardware=hardware, rngs=rngs, **options)
            made.kernel[...] = shared()[name]
            return made

        neurons = hwaware.nn.LIF(1, task.DECAY, rectify=False, reset="subtract", surrogate="arctan")
        self.first, self.last = layer("w_in"), layer("w_out")
        self.loop = hwaware.nn.Recurrent(neurons, layer("w_back"))

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.last(self.loop(self.first(x))).mean(1)


def recurrent(hardware: str) -> Any:
    """`train_model`."""
    model, data = Recurrent(recipe(hardware).hardware), (shared()["trains"], shared()["digits"])
    plan = hwaware.training.ModelRecipe(
        steps=10**6, batch_size=task.BATCH, learning_rate=1e-5, ramp=0.0
    )
    run = functools.partial(hwaware.training.train_model, model, data, recipe=plan)
    check = np.asarray(model(data[0][: task.BATCH])) if hardware == "ideal" else np.zeros(0)
    return in_turns(run, task.BATCH), check


def evaluate(hardware: str, beats: int, chips: int = 1, time_steps: int = 25) -> Any:
    """`hwaware evaluate`: each chip is drawn, programmed and solved, then read exactly."""
    model = untrained(recipe(hardware, time_steps))
    chosen = synthetic_beats().take(np.arange(beats) % len(synthetic_beats()))
    seeds = itertools.count()

    def work() -> int:
        dies = hwaware.evaluation.Dies(seed=next(seeds))
        hwaware.evaluation.evaluate(model, chosen, chips=chips, dies=dies)
        return beats * chips

    return work, np.zeros(0)


def wires() -> Any:
    g, volts = (shared()[name].astype(np.float32) for name in ("g", "volts"))
    ohms = shared()["ohms"]

    def currents() -> np.ndarray:
        return np.asarray(volts @ hwaware.crossbar.effective_conductance(g, *ohms))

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


if __name__ == "__main__":
    hwaware.use_all_cores()
    synthetic_beats()  # loaded before any job is timed
    serve(
        {
            "train": train,
            "evaluate": evaluate,
            "recurrent": recurrent,
            "wires": wires,
            "matmul": matmul,
        }
    )
