"""The network of train/spoken_digits.py over several seeds, beside its variants and linear models.

    python -m evaluate.spiking.spoken_digits RECORDINGS variants [--steps 1000] [--only NAME ...]
    python -m evaluate.spiking.spoken_digits RECORDINGS test [--steps 3000] [--only NAME ...]

`variants` scores the validation takes, and only `test` scores the test takes. Runs resume.
"""

import argparse
import functools
import itertools
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix

from hwaware import nn
from hwaware.evaluation import Dies, Evaluation, evaluate
from train.spoken_digits import (
    FRAMES,
    HARDWARE,
    INPUTS,
    Listener,
    Part,
    batches,
    encode,
    fit,
    load,
    synapses,
)

CHIPS = {
    "stuck cells": HARDWARE.replace(variation=0.0),
    "and variation": HARDWARE,
    "and mismatch": HARDWARE.replace(threshold_mismatch=0.1, decay_mismatch=0.2),
    "flawless": HARDWARE.replace(variation=0.0, stuck_lrs=0.0, stuck_hrs=0.0),
}
DELAY = 3  # steps


class Delayed(Listener):
    """Also hears a late copy of its input. With 94 neurons it has 99% as many cells."""

    def __init__(self, rngs: nnx.Rngs) -> None:
        neurons = nn.LIF(2.0, 0.5, surrogate="arctan", backward_leak=0.3)
        super().__init__(rngs, neurons, inputs=2 * INPUTS, width=94)

    def __call__(self, spikes: jax.Array) -> jax.Array:
        late = jnp.pad(spikes, ((0, 0), (DELAY, 0), (0, 0)))[:, :-DELAY]
        return super().__call__(jnp.concatenate([spikes, late], -1))


class Linear(nnx.Module):
    """Logistic regression on a crossbar, with rows of its own for each bin of time.

    Each digit has so many outputs that the cells are at least as many as the network's.
    """

    def __init__(self, rngs: nnx.Rngs, bins: int, gain: float) -> None:
        self.bins, self.gain = bins, gain
        copies = -(-weights_in(Listener(rngs)) // (10 * bins * INPUTS))
        self.output = synapses(bins * INPUTS, 10 * copies, rngs)

    def __call__(self, spikes: jax.Array) -> jax.Array:
        rows = spikes.reshape(len(spikes), self.bins, -1, INPUTS).swapaxes(1, 2)
        currents = self.output(rows.reshape(*rows.shape[:2], -1))
        return self.gain * currents.mean(1).reshape(len(spikes), 10, -1).mean(-1)


def weights_in(model: nnx.Module) -> int:
    return sum(layer.kernel.size for layer in nn.crossbar_layers(model).values())


def without_feedback(rngs: nnx.Rngs) -> Listener:
    model = Listener(rngs)
    model.hidden = model.hidden.neurons
    return model


def with_neurons(
    kind: type[nn.LIF], threshold: float, rngs: nnx.Rngs, rectify: bool = True, learn: bool = False
) -> Listener:
    decay = nnx.Param(jnp.full(128, 0.5)) if learn else 0.5
    options = {"rectify": rectify, "backward_leak": 0.3 * rectify, "surrogate": "arctan"}
    return Listener(rngs, kind(threshold, decay, **options))


Build = Callable[[nnx.Rngs], nnx.Module]
TESTED: dict[str, Build] = {
    "recurrent": Listener,
    "no-feedback": without_feedback,
    # Each gain is the best of three on the validation takes.
    "linear-binned": functools.partial(Linear, bins=5, gain=128.0),
    "linear-averaged": functools.partial(Linear, bins=1, gain=256.0),
}
VARIANTS: dict[str, Build] = {
    "lif": functools.partial(with_neurons, nn.LIF, 2.0),
    "unrectified": functools.partial(with_neurons, nn.LIF, 2.0, rectify=False),
    "learned-decay": functools.partial(with_neurons, nn.LIF, 2.0, learn=True),
    "delays": Delayed,
    # The synapse doubles a steady current, and a spike in every fourth step doubles an adaptive
    # threshold. These thresholds make up for that.
    "cuba": functools.partial(with_neurons, nn.CubaLIF, 4.0),
    "adaptive": functools.partial(with_neurons, nn.AdaptiveLIF, 1.0),
}


def show(name: str, seeds: list[np.ndarray]) -> None:
    """From the (chips, true, predicted) counts of each seed."""
    scores = Evaluation(np.concatenate(seeds), tuple("0123456789"))
    by_seed = 100 * scores.accuracy.reshape(len(seeds), -1).mean(1)
    by_digit = 100 * np.array(list(scores.to_dict()["sensitivity"].values()))
    print(
        f"{name}: {scores.accuracy.mean():.2%}, balanced {scores.balanced_accuracy.mean():.2%}, "
        f"worst chip {scores.accuracy.min():.1%}, seeds {by_seed.round(1)}, "
        f"digits {by_digit.round(1)}",
        flush=True,
    )


def logistic(train: Part, validation: Part, test: Part, bins: int) -> None:
    """In floating point. Validation picks the penalty, and whether to vary the sounds."""

    def binned(spikes: np.ndarray, digits: np.ndarray) -> Part:
        means = spikes.reshape(len(spikes), bins, FRAMES // bins, -1).mean(2)
        return means.reshape(len(spikes), -1), digits

    plain, held, tested = (binned(encode(x), digits) for x, digits in (train, validation, test))
    drawn = itertools.starmap(binned, itertools.islice(batches(train, 0), 300))
    varied = [np.concatenate(each) for each in zip(*drawn, strict=True)]
    fits = {
        f"{name} sounds, C = {c:g}": LogisticRegression(C=c, max_iter=1000).fit(*data)
        for name, data in (("plain", plain), ("varied", varied))
        for c in (0.1, 1, 10, 100, 1000)
    }
    best = max(fits, key=lambda name: fits[name].score(*held))
    counts = confusion_matrix(tested[1], fits[best].predict(tested[0]))
    show(f"logistic in floating point, {bins} bins, {best}", [counts[None]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path)
    parser.add_argument("study", choices=("variants", "test"))
    parser.add_argument("--steps", type=int)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--only", nargs="+", choices=TESTED | VARIANTS)
    parser.add_argument("--out", type=Path, default=Path("runs/spoken_digits"))
    options = parser.parse_args()

    train, validation, test = load(options.recordings)
    testing = options.study == "test"
    steps = options.steps or (3000 if testing else 1000)
    levels, digits = test if testing else validation
    scored = encode(levels), digits
    print(f"{len(digits)} digits; the commonest is {np.bincount(digits).max() / len(digits):.1%}")
    for bins in (1, 5) if testing and not options.only else ():
        logistic(train, validation, test, bins)

    for name in options.only or (TESTED if testing else VARIANTS):
        build, models, began = (TESTED | VARIANTS)[name], [], time.process_time()
        for seed in range(options.seeds):
            out = options.out / f"{name}-{steps}-{seed}"
            models.append(fit(build(nnx.Rngs(seed)), train, out, steps, seed))
        seconds = (time.process_time() - began) / options.seeds
        print(f"{name}: {weights_in(models[0])} weights, {seconds:.0f} s of CPU time a seed")
        designs = list(CHIPS)[: 4 if name == "recurrent" else 2] if testing else ["and variation"]
        for design in designs:
            # The chips of validation are not those of the test.
            dies = [Dies(seed=seed + 1000 * (not testing)) for seed in range(options.seeds)]
            chips = 1 if design == "flawless" else 10
            each = [
                evaluate(model, scored, CHIPS[design], chips=chips, dies=own).confusions
                for model, own in zip(models, dies, strict=True)
            ]
            show(f"  {design}", each)


if __name__ == "__main__":
    main()
