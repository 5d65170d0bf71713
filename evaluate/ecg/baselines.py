"""Simple classifiers on the inputs and the split of each shipped model, in floating point.

Their settings are those with the best accuracy on the validation beats or, where a recipe holds
none out, over four folds of the training records. The test beats choose nothing.
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import confusion_matrix
from sklearn.model_selection import GroupKFold
from sklearn.neighbors import KNeighborsClassifier

from evaluate.ecg.inputs import channels, class_weights
from evaluate.ecg.shipped_models import HEADER, row
from hwaware.data import Beats, Split, Task, load_beats, split_beats
from hwaware.evaluation import Evaluation, network_inputs
from hwaware.training import Recipe, read_checkpoint

MODELS = ("mspan", "robust", "inter-patient")
WEIGHTED = "logistic regression with the class weights of the recipe"
RECTIFIED = "untuned logistic regression on the channels that are encoded"
PENALTIES = (0.001, 0.01, 0.1, 1, 10, 100)
LOGISTIC = functools.partial(LogisticRegression, solver="newton-cholesky")
# Each classifier, with the name of one setting and the values to try.
CLASSIFIERS: dict[str, tuple[Callable[..., Any], str, tuple[float, ...]]] = {
    "logistic regression": (LOGISTIC, "C", PENALTIES),
    "untuned logistic regression": (LOGISTIC, "C", (1,)),
    RECTIFIED: (LOGISTIC, "C", (1,)),
    WEIGHTED: (LOGISTIC, "C", PENALTIES),
    "nearest neighbours": (KNeighborsClassifier, "n_neighbors", (1, 3, 9)),
}
# A distance has to weigh the rhythm against the shape. A linear model learns that weight.
RHYTHM_WEIGHTS = {"nearest neighbours": (0.1, 0.3, 1.0)}


def folds(split: Split) -> Iterator[tuple[Beats, Beats]]:
    """Beats to fit, and beats to choose the settings on."""
    train = split.train
    if len(split.validation):
        yield train, split.validation
    else:
        for fitted, held in GroupKFold(4).split(train.label, groups=train.record):
            yield train.take(fitted), train.take(held)


def baseline(name: str, recipe: Recipe, split: Split) -> tuple[str, np.ndarray]:
    """The chosen settings in words, and the classes that they give the test beats."""
    network, (make, setting, values) = recipe.network, CLASSIFIERS[name]
    if name == WEIGHTED:
        make = functools.partial(
            make, class_weight=dict(enumerate(class_weights(recipe, split.train)))
        )
    weights = RHYTHM_WEIGHTS.get(name, (1.0,)) if network.side_inputs else (1.0,)

    def predict(value: float, weight: float, known: Beats, unknown: Beats) -> np.ndarray:
        def features(beats: Beats) -> np.ndarray:
            signal, side = network_inputs(network, beats)
            signal = (
                channels(network, signal).reshape(len(beats), -1) if name == RECTIFIED else signal
            )
            return np.hstack([signal, weight * side], dtype=float)

        fitted = make(**{setting: value}).fit(features(known), known.label)
        return fitted.predict(features(unknown))

    def right(choice: tuple[float, float]) -> int:
        return sum((predict(*choice, *fold) == fold[1].label).sum() for fold in folds(split))

    choices = list(itertools.product(values, weights))
    value, weight = max(choices, key=right) if len(choices) > 1 else choices[0]
    words = f"{name}, {setting} = {value}" + f", rhythm x {weight}" * (len(weights) > 1)
    return words, predict(value, weight, split.train, split.test)


def overlap(split: Split, task: Task) -> float:
    """The share of test windows that have a sample in common with a training window."""
    shared = 0
    for record in np.intersect1d(split.test.record, split.train.record):
        known, unknown = (part.sample[part.record == record] for part in (split.train, split.test))
        shared += np.sum(np.abs(unknown[:, None] - known).min(1) <= task.before + task.after)
    return shared / len(split.test)


def show(name: str, test: Beats, predicted: np.ndarray) -> None:
    counts = confusion_matrix(test.label, predicted, labels=range(len(test.classes)))
    row(name, Evaluation(counts[None], test.classes).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkpoints", nargs="*", default=MODELS)
    parser.add_argument("--data", default="mitdb", help="records at 360 Hz")
    parser.add_argument("--only", nargs="+", choices=CLASSIFIERS, default=CLASSIFIERS)
    options = parser.parse_args()
    for checkpoint in options.checkpoints:
        recipe = read_checkpoint(checkpoint).recipe
        split = split_beats(load_beats(options.data, recipe.task), recipe.task)
        test = split.test
        print(
            f"{checkpoint}: {len(test)} test beats, of which {overlap(split, recipe.task):.1%} "
            "share samples with a training beat"
        )
        print(HEADER)
        commonest = np.bincount(split.train.label).argmax()
        show(f"always {test.classes[commonest]}", test, np.full(len(test), commonest))
        for name in options.only:
            if name == RECTIFIED and checkpoint != "inter-patient":
                continue  # mspan encodes the signal itself, and robust's channels take too long
            words, predicted = baseline(name, recipe, split)
            show(words, test, predicted)


if __name__ == "__main__":
    main()
