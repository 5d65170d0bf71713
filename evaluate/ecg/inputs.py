"""What a DiSNN is shown, for the classifiers and probes that must be shown the same."""

import numpy as np

from hwaware.data import Beats
from hwaware.nn import Network
from hwaware.training import Recipe


def channels(network: Network, signal: np.ndarray) -> np.ndarray:
    """The rate of each of the network's input spike trains, as (beats, length, channels)."""
    level, slope = signal - signal.mean(1, keepdims=True), np.diff(signal, prepend=signal[:, :1])
    gained = [g * level for g in network.level_gains] + [g * slope for g in network.slope_gains]
    signed = [sign * channel for channel in gained for sign in (1, -1)]
    return np.stack([signal] * network.amplitude + signed, -1).clip(0, 1)


def class_weights(recipe: Recipe, train: Beats) -> np.ndarray:
    """How much more often than its share the recipe draws each class."""
    counts = np.bincount(train.label, minlength=len(train.classes))
    weights = counts.clip(1) ** -recipe.balance * np.array(recipe.class_weights or 1.0)
    return weights / np.average(weights, weights=counts)
