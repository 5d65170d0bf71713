"""The ordinary models of the benchmark, in NNX."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
from flax import nnx

from evaluate.models.resnet20 import resnet
from evaluate.speed import converted_task as task

Layers = Callable[[str], nnx.Linear]


class Block(nnx.Module):
    def __init__(self, layer: Layers, number: int) -> None:
        self.qkv, self.out, self.up, self.down = (layer(f"{number}.{x}") for x in task.BLOCK_LAYERS)

    def __call__(self, x: jax.Array) -> jax.Array:
        heads = self.qkv(_norm(x)).reshape(*x.shape[:2], 3, task.HEADS, -1).transpose(2, 0, 3, 1, 4)
        query, key, value = heads
        mixed = nnx.softmax(query @ key.swapaxes(2, 3) / np.sqrt(key.shape[-1])) @ value
        x += self.out(mixed.swapaxes(1, 2).reshape(x.shape))
        return x + self.down(nnx.relu(self.up(_norm(x))))


def _norm(x: jax.Array) -> jax.Array:
    return jax.nn.standardize(x, epsilon=1e-6)


def _mean(x: jax.Array) -> jax.Array:
    return x.mean(1)


def transformer(layer: Layers, blocks: int = task.BLOCKS) -> nnx.Module:
    """`layer` makes each dense layer, by its name."""
    inner = [Block(layer, number) for number in range(blocks)]
    return nnx.Sequential(layer("first"), *inner, _mean, layer("last"))


def linear(kernel: np.ndarray) -> nnx.Linear:
    """From PyTorch's layout."""
    given = {"kernel_init": nnx.initializers.zeros, "rngs": nnx.Rngs(0)}
    layer = nnx.Linear(*kernel.shape[::-1], **given)
    layer.kernel.set_value(jax.device_put(np.ascontiguousarray(kernel.T)))
    return layer


def digital(model: str, arrays: Mapping[str, np.ndarray]) -> nnx.Module:
    def layer(name: str) -> nnx.Linear:
        return linear(arrays[f"{name}.weight"])

    if model == "resnet":
        return resnet(arrays)
    if model == "perceptron":
        return nnx.Sequential(layer("first"), nnx.relu, layer("last"))
    return transformer(layer)
