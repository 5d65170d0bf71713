"""A CNN for 28 x 28 images, as a file for the commands.

hwaware train train/cnn.py:CNN --data mnist.npz --hardware train/chip.toml --out runs/cnn
"""

import jax
from flax import nnx


class CNN(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.conv1 = nnx.Conv(1, 32, (5, 5), 2, use_bias=False, rngs=rngs)
        self.norm1 = nnx.BatchNorm(32, momentum=0.95, rngs=rngs)
        self.conv2 = nnx.Conv(32, 48, (3, 3), 2, use_bias=False, rngs=rngs)
        self.norm2 = nnx.BatchNorm(48, momentum=0.95, rngs=rngs)
        self.hidden = nnx.Linear(7 * 7 * 48, 128, rngs=rngs)
        self.dropout = nnx.Dropout(0.25, rngs=rngs)
        self.scores = nnx.Linear(128, 10, rngs=rngs)

    def __call__(self, images: jax.Array) -> jax.Array:
        x = images[..., None] / 255
        x = nnx.relu(self.norm1(self.conv1(x)))
        x = nnx.relu(self.norm2(self.conv2(x)))
        x = nnx.relu(self.hidden(x.reshape(len(x), -1)))
        return self.scores(self.dropout(x))
