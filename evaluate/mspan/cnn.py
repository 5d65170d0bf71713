"""MSPAN: the CNN twin of the DiSNN, and the operation counts of Eqs. 18-19.

The twin has the same layers and pools, with ReLUs, biases and float32 values, and no adaptive unit.
Its batches have the recipe's balance of classes, and no augmentation.
"""

import jax
import numpy as np
import optax
from flax import nnx
from sklearn.metrics import confusion_matrix

from evaluate.ecg.inputs import class_weights
from evaluate.mspan.study import CHIP, figures, open_study
from hwaware.data import Beats
from hwaware.evaluation import Evaluation, network_inputs
from hwaware.nn import DiSNN
from hwaware.training import Recipe

STEPS, RATE = 2000, 3e-3
ADD, BRANCH, MULTIPLY = 1, 1, 10  # the paper's cycles


class Twin(nnx.Module):
    def __init__(self, spiking: DiSNN, classes: int) -> None:
        self.pools, layers = spiking.network.pools, list(spiking.layers)
        convolutions, dense = layers[: len(self.pools)], layers[len(self.pools) :]
        start = {"kernel_init": nnx.initializers.he_normal(), "rngs": nnx.Rngs(0)}
        channels = [1, *(layer.out_features for layer in convolutions)]
        self.convolutions = nnx.List(
            nnx.Conv(inputs, c.out_features, c.kernel_size, c.strides, padding="VALID", **start)
            for inputs, c in zip(channels, convolutions, strict=False)
        )
        sizes = [*(layer.in_features for layer in dense), classes]
        self.dense = nnx.List(map(lambda a, b: nnx.Linear(a, b, **start), sizes, sizes[1:]))

    def __call__(self, x: jax.Array, side: jax.Array) -> jax.Array:
        x = (x - x.mean(1, keepdims=True))[..., None]
        for layer, pool in zip(self.convolutions, self.pools, strict=True):
            x = nnx.relu(layer(x))
            pooled = x.shape[1] // pool
            x = x[:, : pooled * pool].reshape(len(x), pooled, pool, -1).max(2)
        x = jax.numpy.concatenate([x.reshape(len(x), -1), side], -1)
        for layer in self.dense[:-1]:
            x = nnx.relu(layer(x))
        return self.dense[-1](x)


def weight_uses(model: DiSNN, length: int) -> int:
    """How often one pass uses a weight: each kernel once at each place."""
    uses, pools = 0, model.network.pools
    for layer, pool in zip(model.layers, pools, strict=False):
        places = (length - layer.kernel_size[0]) // layer.strides + 1
        uses, length = uses + places * layer.kernel.size, places // pool
    return uses + sum(layer.kernel.size for layer in model.layers[len(pools) :])


def fitted(model: Twin, recipe: Recipe, beats: Beats, steps: int) -> Twin:
    graph, weights = nnx.split(model)
    adam = optax.adam(optax.warmup_cosine_decay_schedule(0, RATE, steps // 20, steps))

    @jax.jit
    def update(weights: nnx.State, state: optax.OptState, batch: tuple) -> tuple:
        def loss(weights: nnx.State) -> jax.Array:
            logits = nnx.merge(graph, weights)(*batch[:2])
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[2]).mean()

        change, state = adam.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, change), state

    state = adam.init(weights)
    chances = class_weights(recipe, beats)[beats.label] / len(beats)
    for step in range(steps):
        random = np.random.default_rng([0, step])
        batch = beats.take(random.choice(len(beats), recipe.batch_size, p=chances))
        weights, state = update(
            weights, state, (*network_inputs(recipe.network, batch), batch.label)
        )
    return nnx.merge(graph, weights)


def main() -> None:
    study = open_study(__doc__)
    recipe, test = study.checkpoint.recipe, study.sample
    network, classes = recipe.network, len(test.classes)
    model, steps = study.checkpoint.model(), 100 if study.quick else STEPS
    twin = fitted(Twin(model, classes), recipe, study.split.train, steps)
    predicted = np.asarray(nnx.jit(Twin.__call__)(twin, *network_inputs(network, test))).argmax(-1)
    confusion = confusion_matrix(test.label, predicted, labels=range(classes))
    scores = Evaluation(confusion[None], test.classes)
    (spiking,) = study.scores(study.checkpoint, [CHIP])
    print("[the paper: the DiSNN is 4 points below the CNN]")
    rows = [("CNN", steps, scores), ("DiSNN", study.checkpoint.step, spiking)]
    study.table("mspan_cnn", [{"network": n, "steps": s, **figures(e)} for n, s, e in rows])

    # With kernels of 1 x K, Eq. 18 has K products and K sums at each place, and Eq. 19 K sums.
    uses = weight_uses(model, recipe.task.length)
    readings = {
        "one addition a spike": (32, ADD),
        "a branch and an addition": (32, BRANCH + ADD),
        "one addition, adaptive unit counted": (32, 2 * ADD),
        "one addition, 8-bit CNN": (8, ADD),
    }
    counts = []
    for reading, (bits, cycles) in readings.items():
        cnn, snn = uses * (MULTIPLY + ADD) * bits, uses * cycles * network.time_steps
        counts.append({"reading": reading, "eq_18": cnn, "eq_19": snn, "saving": 1 - snn / cnn})
    print(f"{uses} uses of a weight in one pass [the paper: a saving of over 92%]")
    study.table("mspan_operations", counts)


if __name__ == "__main__":
    main()
