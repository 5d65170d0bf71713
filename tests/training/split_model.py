"""Run by `test_split_weights`, in a process with four devices. It prints JSON."""

import json
import sys
import tempfile

import jax
import numpy as np
import optax
from flax import nnx
from jax.sharding import AxisType, PartitionSpec

import hwaware
from hwaware import nn
from hwaware.training import ModelRecipe, train_model

PCM = hwaware.Hardware.preset("pcm").replace(tile=32)
X, LABELS = np.random.default_rng(0).normal(size=(8, 256)).astype("f"), np.arange(8)
LOSS = optax.softmax_cross_entropy_with_integer_labels


class Model(nnx.Module):
    def __init__(self):
        self.layer = nnx.Linear(256, 256, rngs=nnx.Rngs(0))
        self.layer.kernel.set_value(
            jax.device_put(self.layer.kernel[...], PartitionSpec(None, "m"))
        )

    def __call__(self, x):
        return self.layer(x, out_sharding=PartitionSpec() if self.explicit else None)


def figures(devices, kind):
    Model.explicit = kind == AxisType.Explicit
    with jax.set_mesh(jax.make_mesh((devices,), ("m",), (kind,), devices=jax.devices()[:devices])):
        model = hwaware.convert(Model(), PCM, fast=True)
        nn.calibrate(model, X)
        (copy := nnx.clone(model)).train()
        graph, weights, rest = nnx.split(copy, nnx.Param, ...)
        loss = jax.value_and_grad(
            lambda *state: LOSS(nnx.merge(graph, *state, copy=True)(X), LABELS).mean()
        )
        step = jax.jit(loss).lower(weights, rest).compile()
        found = {
            "step": float(step(weights, rest)[0]),
            "scratch": step.memory_analysis().temp_size_in_bytes,
        }
        if devices == 2:
            return found
        with nn.programmed(model):
            cells = model.layer._crossbar.held.get_value()._g
        found["cells"] = cells.addressable_shards[0].data.size
        found["evaluate"] = hwaware.evaluation.evaluate(model, (X, LABELS), metric=LOSS).metric[0]
        with tempfile.TemporaryDirectory() as out:
            run = train_model(model, (X, LABELS), out, ModelRecipe(steps=2, batch_size=8))
        return found | {"train": run.metrics[-1]["loss"]}


if __name__ == "__main__":
    hwaware.use_all_cores(4)
    meshes = (1, AxisType.Auto), (2, AxisType.Auto), (4, AxisType.Explicit)
    json.dump([figures(*mesh) for mesh in meshes], sys.stdout)
