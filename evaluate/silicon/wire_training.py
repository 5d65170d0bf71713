"""How much of what the wires cost does training through their exact solve win back?

    python -m evaluate.silicon.wire_training [--steps 400] [--seeds 3]

A 64-32-10 perceptron on scikit-learn's digits, with 4-bit weights in pairs of cells, on 64 x 64
tiles that are read whole. The resistance is the lowest at which the wire-blind models lose 10
points on the validation split. Every model has the same start and the same number of steps.
"""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits
from sklearn.metrics import recall_score
from sklearn.model_selection import train_test_split

from hwaware import Hardware, crossbar

DESIGN = Hardware(mapping="differential", cell_bits=3, tile=64, rows_per_read=0, columns_per_read=0)
OHMS = (1.0, 2.0, 5.0, 10.0, 15.0, 20.0, 30.0, 50.0, 100.0)
Layers = list[tuple[jax.Array, jax.Array]]


@jax.jit
def forward(layers: Layers, x: jax.Array, ohms: float | None) -> jax.Array:
    hardware = DESIGN if ohms is None else DESIGN.replace(r_row=ohms, r_col=ohms)
    for index, (weights, bias) in enumerate(layers):
        x = jax.nn.relu(x) if index else x
        x = crossbar.matmul(x, weights, hardware, jax.random.key(0)) + bias
    return x


@functools.partial(jax.jit, static_argnames="steps")
def fit(layers: Layers, x: jax.Array, labels: jax.Array, ohms: float | None, steps: int) -> Layers:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, steps))

    def loss(layers: Layers, batch: jax.Array) -> jax.Array:
        logits = forward(layers, x[batch], ohms)
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[batch]).mean()

    def step(carry: tuple, batch: jax.Array) -> tuple[tuple, None]:
        updates, state = optimizer.update(jax.grad(loss)(carry[0], batch), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    batches = np.random.default_rng(0).integers(len(x), size=(steps, 128))
    return jax.lax.scan(step, (layers, optimizer.init(layers)), batches)[0][0]


def start(seed: int) -> Layers:
    rng, shapes = np.random.default_rng(seed), ((64, 32), (32, 10))
    return [(jnp.asarray(rng.normal(0, n**-0.5, (n, m))), jnp.zeros(m)) for n, m in shapes]


def scores(
    models: list[Layers], x: np.ndarray, labels: np.ndarray, ohms: float | None
) -> np.ndarray:
    """Accuracy, balanced accuracy and the lowest sensitivity: means over the models."""
    each = []
    for layers in models:
        predicted = np.asarray(forward(layers, x, ohms)).argmax(-1)
        sensitivity = recall_score(labels, predicted, average=None)
        each.append([np.mean(predicted == labels), sensitivity.mean(), sensitivity.min()])
    return np.mean(each, 0)


def main(steps: int, seeds: int, validation_only: bool) -> None:
    pixels, digits = load_digits(return_X_y=True)
    x, x_test, y, y_test = train_test_split(pixels / 16, digits, stratify=digits, random_state=0)
    x, x_check, y, y_check = train_test_split(x, y, test_size=0.2, stratify=y, random_state=0)

    blind = [fit(start(seed), x, y, None, steps) for seed in range(seeds)]
    clean = scores(blind, x_check, y_check, None)[0]
    ohms = next(r for r in OHMS if clean - scores(blind, x_check, y_check, r)[0] >= 0.10)
    aware = [fit(start(seed), x, y, ohms, steps) for seed in range(seeds)]

    split = (x_check, y_check) if validation_only else (x_test, y_test)
    rows = {
        "wire-blind, no wires": scores(blind, *split, None),
        f"wire-blind, {ohms:g} ohm": scores(blind, *split, ohms),
        f"through the exact solve, {ohms:g} ohm": scores(aware, *split, ohms),
    }
    commonest = np.bincount(split[1]).max() / len(split[1])
    part = "validation" if validation_only else "test"
    print(f"{len(split[1])} {part} digits, mean of {seeds} seeds; the commonest is {commonest:.1%}")
    print(f"{'':<34}accuracy  balanced  lowest sensitivity")
    for name, row in rows.items():
        print(f"{name:<34}{row[0]:8.1%}{row[1]:10.1%}{row[2]:20.1%}")
    clean, hurt, healed = (row[0] for row in rows.values())
    print(
        f"lost {100 * (clean - hurt):.1f} points, won back {(healed - hurt) / (clean - hurt):.1%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--validation-only", action="store_true", help="leave the test split alone")
    main(**vars(parser.parse_args()))
