"""MSPAN: the CNN twin of the DiSNN, and the operation counts of Eqs. 18-19.

The twin has the same layers and pools, with ReLUs, biases and float32 values, and no adaptive unit.
"""

import jax
import numpy as np
import optax
from flax import nnx

from evaluate.mspan.study import CHIP, figures, open_study
from hwaware.evaluation import Evaluation, network_inputs
from hwaware.evaluation._metrics import confusion_matrix
from hwaware.nn._network import Stage
from hwaware.training._batches import Batches

STEPS, RATE = 2000, 3e-3
ADD, BRANCH, MULTIPLY = 1, 1, 10  # the paper's cycles


class Twin(nnx.Module):
    def __init__(self, stages: tuple[Stage, ...], convolutions: int, classes: int) -> None:
        self.stages, rngs = stages[:convolutions], nnx.Rngs(0)
        start = {"kernel_init": nnx.initializers.he_normal(), "rngs": rngs}
        channels = [1, *(stage.outputs for stage in self.stages)]
        self.convolutions = nnx.List(
            nnx.Conv(inputs, s.outputs, s.kernel, s.stride, padding="VALID", **start)
            for inputs, s in zip(channels, self.stages, strict=False)
        )
        sizes = [*(stage.channels for stage in stages[convolutions:]), classes]
        self.dense = nnx.List(map(lambda a, b: nnx.Linear(a, b, **start), sizes, sizes[1:]))

    def __call__(self, x: jax.Array, side: jax.Array) -> jax.Array:
        x = (x - x.mean(1, keepdims=True))[..., None]
        for layer, stage in zip(self.convolutions, self.stages, strict=True):
            x = nnx.relu(layer(x))[:, : stage.positions]
            x = x.reshape(len(x), stage.pooled, stage.pool, -1).max(2)
        x = jax.numpy.concatenate([x.reshape(len(x), -1), side], -1)
        for layer in self.dense[:-1]:
            x = nnx.relu(layer(x))
        return self.dense[-1](x)


def fitted(model: Twin, batches: Batches, steps: int) -> Twin:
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
    for step in range(steps):
        weights, state = update(weights, state, batches[step])
    return nnx.merge(graph, weights)


def main() -> None:
    study = open_study(__doc__)
    recipe, test = study.checkpoint.recipe, study.sample
    network, classes = recipe.network, len(test.classes)
    stages, steps = network._stages(recipe.task.length, classes), 100 if study.quick else STEPS
    twin = Twin(stages, len(network.channels), classes)
    twin = fitted(twin, Batches(recipe, study.split.train, 0), steps)
    predicted = np.asarray(nnx.jit(Twin.__call__)(twin, *network_inputs(network, test))).argmax(-1)
    scores = Evaluation(confusion_matrix(test.label, predicted, classes)[None], test.classes)
    (spiking,) = study.scores(study.checkpoint, [CHIP])
    print("[the paper: the DiSNN is 4 points below the CNN]")
    rows = [("CNN", steps, scores), ("DiSNN", study.checkpoint.step, spiking)]
    study.table("mspan_cnn", [{"network": n, "steps": s, **figures(e)} for n, s, e in rows])

    # With kernels of 1 x K, Eq. 18 has K products and K sums at each place, and Eq. 19 K sums.
    uses = sum(
        ((s.length - s.kernel) // s.stride + 1) * s.kernel * s.channels * s.outputs for s in stages
    )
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
