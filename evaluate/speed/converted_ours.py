"""hwaware on the ordinary models. Its argument is the file of shared inputs."""

import functools
import time
import warnings
from typing import Any

import jax
import numpy as np
import optax
from flax import nnx

import hwaware
from evaluate.speed import converted_task as task
from evaluate.speed.converted_models import digital
from evaluate.speed.ours import in_turns, shared
from evaluate.speed.worker import serve
from hwaware import Hardware, nn

CALIBRATION = 64


def _named(name: str) -> Hardware:
    if name == task.AS_THE_PEER:
        return Hardware.preset("pcm").replace(r_row=0.0, r_col=0.0, short_term_noise=0.0)
    return Hardware.preset(name)


def built(model: str, hardware: str | Hardware | None) -> tuple[nnx.Module, np.ndarray]:
    """With its inputs."""
    arrays = task.arrays_of(shared(), model)
    network = digital(model, arrays)
    if hardware is not None:
        design = _named(hardware) if isinstance(hardware, str) else hardware
        network = hwaware.convert(network, design, fast=True)
    network.eval()
    return network, arrays["x"]


def calibrated(model: str, hardware: str | None) -> tuple[nnx.Module, np.ndarray]:
    network, x = built(model, hardware)
    if hardware is not None:
        nn.calibrate(network, x[:CALIBRATION])
    return network, x


def loss_of(network: nnx.Module, x: jax.Array, labels: jax.Array) -> jax.Array:
    return optax.softmax_cross_entropy_with_integer_labels(network(x), labels).mean()


def infer(model: str, hardware: str | None, batch: int, examples: int) -> Any:
    """`evaluate`, which draws a chip, programs it and solves its wires at each call."""
    (network, x), chosen = calibrated(model, hardware), np.arange(examples) % task.EXAMPLES
    data, each = (x[chosen], shared()["classes"][chosen]), batch // jax.device_count()

    def work() -> int:
        hwaware.evaluation.evaluate(network, data, batch_size=each)
        return examples

    return work, np.zeros(0)


def stepping(network: nnx.Module, x: np.ndarray) -> Any:
    """A step of a user's own loop, on one device."""
    network.train()
    optimizer = nnx.Optimizer(network, optax.sgd(task.LEARNING_RATE), wrt=nnx.Param)
    graph, state = nnx.split((network, optimizer))
    (leaves, structure), batch = (
        jax.tree.flatten(state),
        jax.device_put((x, shared()["classes"][: len(x)])),
    )

    @functools.partial(jax.jit, donate_argnums=0)
    def step(leaves: list[jax.Array], *batch: jax.Array) -> list[jax.Array]:
        network, optimizer = both = nnx.merge(graph, jax.tree.unflatten(structure, leaves))
        optimizer.update(network, nnx.grad(loss_of)(network, *batch))
        return jax.tree.leaves(nnx.state(both))

    def work() -> int:
        leaves[:] = jax.block_until_ready(step(leaves, *batch))
        return len(x)

    return work


def train(model: str, hardware: str | None, batch: int) -> Any:
    network, x = calibrated(model, hardware)
    return stepping(network, x[:batch]), np.zeros(0)


def train_model(model: str, hardware: str, batch: int) -> Any:
    """With its Adam, clipping and recalibration, on all cores."""
    network, x = built(model, hardware)
    recipe = hwaware.training.ModelRecipe(
        steps=10**6, batch_size=batch, learning_rate=task.LEARNING_RATE
    )
    run = functools.partial(
        hwaware.training.train_model, network, (x, shared()["classes"]), recipe=recipe
    )
    return in_turns(run, batch), np.zeros(0)


def waits(model: str, hardware: str | None, batch: int) -> Any:
    """The seconds of `calibrate` and of the first step. It needs a process of its own."""
    (network, x), times = built(model, hardware), [time.perf_counter()]
    if hardware is not None:
        nn.calibrate(network, x[:CALIBRATION])
    times.append(time.perf_counter())
    stepping(network, x[:batch])()
    return lambda: 1, np.diff([*times, time.perf_counter()])


def check(model: str, of: str) -> Any:
    """As the peers' `check`, on the preset "pcm" without its noises and wires."""
    pcm, bits = Hardware.preset("pcm"), task.FINE_BITS
    quiet = {"output_noise": 0, "short_term_noise": 0, "r_row": 0, "r_col": 0}
    fine = pcm.replace(device=pcm.device.replace(noise=None), drift_compensation=False, **quiet)
    network, x = built(
        model, fine.replace(dac_bits=bits, adc_bits=bits, adc_range=task.FINE_ADC_RANGE)
    )
    nn.calibrate(network, x[:CALIBRATION])
    nn.learn_ranges(network)
    for _, learned in nnx.iter_graph(network):
        if isinstance(learned, nn.LearnedRange) and not learned.ndim:
            learned.set_value(np.log(np.float32(task.FINE_INPUT_RANGE)) / 10)
    x, labels = x[: task.CHECKED], shared()["classes"][: task.CHECKED]
    if of != "outputs":
        network.train()
        # In this untrained network, a batch's statistics magnify rounding until ReLUs flip.
        network.set_attributes(nnx.BatchNorm, use_running_average=True, raise_if_not_found=False)
    if of != "gradients":
        return lambda: 1, np.asarray(nnx.jit(lambda network: network(x))(network))
    gradients = nnx.jit(nnx.grad(loss_of))(network, x, labels)
    as_torch = {
        ".".join(map(str, path)): np.moveaxis(np.asarray(own[...]), (-1, -2), (0, 1))
        for path, own in nnx.to_flat_state(gradients)
        if path[-1] == "kernel"
    }
    return lambda: 1, task.sample(as_torch)


if __name__ == "__main__":
    hwaware.use_all_cores()
    warnings.filterwarnings("ignore", "the fast wire model")
    serve({job.__name__: job for job in (infer, train, train_model, waits, check)})
