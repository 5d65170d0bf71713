"""Training batches. Each depends on the seed and its step alone, so a run resumes exactly."""

import dataclasses

import numpy as np

from hwaware.data import Beats
from hwaware.evaluation import network_inputs
from hwaware.training._recipe import Augmentation, Recipe


class Batches:
    """Draws beats with replacement, rare classes more often, and augments them."""

    def __init__(self, recipe: Recipe, beats: Beats, seed: int) -> None:
        self._recipe, self._beats, self._seed = recipe, beats, seed
        self._augmented = recipe.augmentation != Augmentation()
        weight = np.bincount(beats.label)[beats.label] ** -recipe.balance
        if recipe.class_weights is not None:
            weight *= np.array(recipe.class_weights)[beats.label]
        self._cumulative = np.cumsum(weight) / weight.sum()

    def __getitem__(self, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signal, the side inputs and the labels."""
        random = np.random.default_rng([self._seed, step])
        chosen = np.searchsorted(self._cumulative[:-1], random.random(self._recipe.batch_size))
        beats = self._beats.take(chosen)
        if self._augmented:
            peak = self._recipe.task.before // self._recipe.task.stride
            beats = augment(beats, self._recipe.augmentation, peak, random)
        return *network_inputs(self._recipe.network, beats), beats.label


def augment(beats: Beats, spread: Augmentation, peak: int, random: np.random.Generator) -> Beats:
    """The beats, changed at random. `peak` is the index of the R peak."""
    count, length = beats.signal.shape
    shift, stretch, gain, *wander = random.standard_normal((6, count, 1))
    at = peak + (np.arange(length) - peak) * np.exp(spread.stretch * stretch) + spread.shift * shift
    at = np.clip(at, 0, length - 1)
    left = np.minimum(at.astype(int), length - 2)
    below, above = (np.take_along_axis(beats.signal, left + step, 1) for step in (0, 1))
    signal = below + (at - left) * (above - below)

    middle = np.median(signal, 1, keepdims=True)
    signal = middle + (signal - middle) * np.exp(spread.gain * gain)
    phase = np.linspace(0, np.pi, length)
    signal += (
        spread.wander * sum(size * np.cos(k * phase) for k, size in enumerate(wander)) / 2**0.5
    )
    if spread.noise:
        signal += spread.noise * random.standard_normal(signal.shape)
    rr = beats.rr * np.exp(spread.rhythm * random.standard_normal(beats.rr.shape))
    return dataclasses.replace(beats, signal=np.clip(signal, 0, 1).astype(np.float32), rr=rr)
