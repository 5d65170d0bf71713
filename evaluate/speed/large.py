"""The peak memory of a transformer of 100 million random weights on the preset "pcm".

python -m evaluate.speed.large evaluate|train|split [--devices 2]

`split` reports what the compiler plans for each device, with every kernel split over them all.
"""

import argparse
import resource
import tempfile
import time
import warnings

import jax
import numpy as np
import optax
from flax import nnx
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import hwaware
from evaluate.speed import converted_task as task
from evaluate.speed.converted_models import linear, transformer

WIDTH, BLOCKS, BATCH = 1024, 8, 8
LOSS = optax.softmax_cross_entropy_with_integer_labels


def main(job: str, devices: int | None) -> None:
    devices, random = hwaware.use_all_cores(devices), np.random.default_rng(0)
    warnings.filterwarnings("ignore", "the fast wire model")
    mesh = jax.make_mesh((devices,), ("model",), (AxisType.Auto,))

    def layer(name: str) -> nnx.Linear:
        ends = {"first": (WIDTH, task.INPUTS["transformer"][1]), "last": (task.CLASSES, WIDTH)}
        shape = ends.get(name) or WIDTH * np.array(task.BLOCK_LAYERS[name.split(".")[1]])
        made = linear(random.standard_normal(shape, np.float32) / float(shape[1]) ** 0.5)
        if job == "split" and name not in ends:
            columns = NamedSharding(mesh, PartitionSpec(None, "model"))
            made.kernel.set_value(jax.device_put(made.kernel[...], columns))
        return made

    digital = transformer(layer, BLOCKS)
    x = random.standard_normal((4 * BATCH, *task.INPUTS["transformer"]), np.float32)
    labels, began = random.integers(0, task.CLASSES, len(x)), time.perf_counter()
    weights = sum(array.size for array in jax.tree.leaves(nnx.state(digital)))
    model = hwaware.convert(digital, hwaware.Hardware.preset("pcm"), example=x[:1], fast=True)
    model.eval()
    hwaware.nn.calibrate(model, x[:BATCH])
    if job == "evaluate":
        scores = hwaware.evaluation.evaluate(model, (x, labels), metric=LOSS, batch_size=BATCH)
        loss = scores.metric[0]
    elif job == "train":
        recipe = hwaware.training.ModelRecipe(steps=1, batch_size=BATCH)
        with tempfile.TemporaryDirectory() as out:
            loss = hwaware.training.train_model(model, (x, labels), out, recipe).metrics[0]["loss"]
    else:
        loss = split_step(model, x[:BATCH], labels[:BATCH])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    seconds = time.perf_counter() - began
    print(
        f"{weights:,} weights on {devices} devices: loss {loss:.4f}, {peak:.2f} GB, {seconds:.0f} s"
    )


def split_step(model: nnx.Module, x: np.ndarray, labels: np.ndarray) -> float:
    """The loss and its gradient."""
    model.train()
    graph, weights, rest = nnx.split(model, nnx.Param, ...)

    @jax.value_and_grad
    def loss(weights: nnx.State, rest: nnx.State) -> jax.Array:
        return LOSS(nnx.merge(graph, weights, rest, copy=True)(x), labels).mean()

    step = jax.jit(loss).lower(weights, rest).compile()
    plan = step.memory_analysis()
    each = plan.argument_size_in_bytes + plan.output_size_in_bytes + plan.temp_size_in_bytes
    print(f"{each / 1e9:.2f} GB on each device")
    return float(step(weights, rest)[0])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=("evaluate", "train", "split"))
    parser.add_argument("--devices", type=int)
    main(**vars(parser.parse_args()))
