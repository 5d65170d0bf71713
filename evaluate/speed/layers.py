"""What a network that is built from public layers costs in time.

The DiSNN runs beside its own shape in a `SpikingSequential`, and a small 2-D network beside the
same layers in an `nnx.Sequential`. The inputs are synthetic. Rivals take turns, and a figure is
the median CPU time of a call. Run it on one core: `taskset -c 0 python -m evaluate.speed.layers`.
"""

import argparse
import functools
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx

import hwaware
from hwaware import nn

BATCH, SCORED, IMAGE_STEPS = 64, 2048, 10
FAULTY = {"variation": 1.0, "stuck_lrs": 0.0175, "stuck_hrs": 0.0904}
CHIP = hwaware.Hardware.preset("mspan").replace(**FAULTY)
# The exact solve of the wires is the same work for all, and would hide any difference.
NO_WIRES = CHIP.replace(r_row=0, r_col=0)


class Rates(nnx.Module):
    """An encoder, a stack, and the firing rates of its last neurons."""

    def __init__(self, stack: Callable[..., Any], steps: int) -> None:
        self.stack, self.steps = stack, steps

    def __call__(self, x: jax.Array) -> jax.Array:
        return self.stack(nn.sigma_delta_encode(x[..., None], self.steps)).mean(1)


def disnn_and_its_shape() -> dict[str, nnx.Module]:
    """Both have the very same crossbars."""
    network = nn.Network(encoder="sigma-delta")
    disnn = nn.DiSNN(network, hardware=CHIP, fast=True, rngs=nnx.Rngs(0))
    layers: list[Any] = []
    for index, layer in enumerate(nnx.clone(disnn).layers):
        layers += [nn.Flatten()] * (index == len(network.channels))
        threshold = network.thresholds[index]
        layers += [layer, nn.LIF(threshold, network.decay, backward_leak=network.backward_leak)]
        layers += [nn.MaxPool(size) for size in network.pools[index : index + 1] if size > 1]
    stack = nn.SpikingSequential(*layers, spikes=True)
    return {"DiSNN": disnn, "SpikingSequential": Rates(stack, network.time_steps)}


def image_networks() -> dict[str, nnx.Module]:
    rngs = nnx.Rngs(0)
    neurons = functools.partial(nn.LIF, 0.5, backward_leak=0.1)
    digital = nn.SpikingSequential(
        *(nnx.Conv(1, 8, (3, 3), rngs=rngs), neurons(), nn.MaxPool(2)),
        *(nnx.Conv(8, 16, (3, 3), rngs=rngs), neurons(), nn.MaxPool(2), nn.Flatten()),
        *(nnx.Linear(7 * 7 * 16, 10, rngs=rngs), neurons()),
        spikes=True,
    )
    stack = hwaware.convert(digital, CHIP, fast=True)
    stacks = {
        "SpikingSequential": stack,
        "nnx.Sequential": nnx.Sequential(*nnx.clone(stack).layers),
    }
    return {name: Rates(stack, IMAGE_STEPS) for name, stack in stacks.items()}


def training_step(model: nnx.Module, x: np.ndarray) -> Callable[[], Any]:
    """Draw a chip, run a batch through it, and take a step of Adam."""
    (model := nnx.clone(model)).train()
    graph, state = nnx.split((model, nnx.Optimizer(model, optax.adam(1e-4), wrt=nnx.Param)))

    def loss(model: Any, x: jax.Array) -> jax.Array:
        rates = model(x)
        labels = np.arange(len(x)) % rates.shape[1]
        return optax.softmax_cross_entropy_with_integer_labels(10 * rates, labels).mean()

    @jax.jit
    def step(state: Any, x: jax.Array) -> Any:
        model, optimizer = nnx.merge(graph, state)
        optimizer.update(model, nnx.grad(loss)(model, x))
        return nnx.state((model, optimizer))

    return lambda: step(state, x)


def inference(model: nnx.Module, x: np.ndarray) -> Callable[[], Any]:
    """Program the model's own chip, and read it exactly."""
    return functools.partial(jax.jit(lambda model, x: model(x)), model, x)


def scoring(model: nnx.Module, x: np.ndarray) -> Callable[[], Any]:
    """`evaluate` on one chip."""
    examples = np.resize(x, (SCORED, *x.shape[1:])), np.arange(SCORED) % 4
    return lambda: hwaware.evaluation.evaluate(model, examples).to_dict()["accuracy"]


def milliseconds(rivals: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    times: dict[str, list[float]] = {name: [] for name in rivals}
    jax.block_until_ready([work() for work in rivals.values()])
    while sum(map(sum, times.values())) < seconds or min(map(len, times.values())) < 3:
        for name, work in rivals.items():
            start = time.process_time()
            jax.block_until_ready(work())
            times[name].append(time.process_time() - start)
    return {name: round(1e3 * statistics.median(each), 1) for name, each in times.items()}


def compare(
    models: dict[str, nnx.Module], x: np.ndarray, seconds: float, scored: bool
) -> dict[str, Any]:
    unwired = {name: hwaware.convert(model, NO_WIRES) for name, model in models.items()}
    reads = {name: inference(model, x) for name, model in unwired.items()}
    first, second = (np.asarray(read()) for read in reads.values())
    # Rounding may decide a rare spike, and that changes a few rates.
    equal = float(np.isclose(first, second, atol=1e-6).all(1).mean())
    if equal < 0.9 or not first.std(0).any():
        raise SystemExit(f"{' and '.join(models)} are silent or differ: {equal:.0%} are equal")
    steps = {name: training_step(model, x) for name, model in models.items()}
    figures = {
        "examples_with_equal_outputs": equal,
        "training_step_ms": milliseconds(steps, seconds),
        "inference_ms": milliseconds(reads, seconds),
    }
    if scored:
        scores = {name: scoring(model, x) for name, model in unwired.items()}
        figures[f"evaluate_{SCORED}_ms"] = milliseconds(scores, seconds)
    return figures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=4.0, help="of timing for each figure")
    seconds, random = parser.parse_args().seconds, np.random.default_rng(0)
    hwaware.use_all_cores(1)
    beats, images = (random.random((BATCH, *shape), np.float32) for shape in [(251,), (28, 28)])
    results = {
        "batch": BATCH,
        "the DiSNN's shape": compare(disnn_and_its_shape(), beats, seconds, scored=True),
        "2-D convolutions": compare(image_networks(), images, seconds, scored=False),
    }
    print(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
