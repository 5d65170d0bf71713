"""Random changes to training beats."""

import dataclasses

import numpy as np

from hwaware._parameters import Parameters, number
from hwaware.data import Beats


class Augmentation(Parameters):
    """Random changes to each training beat. Each field is a standard deviation.

    Attributes:
        shift: Of the R peak's position, in samples.
        stretch: Of the logarithm of the time scale.
        gain: Of the logarithm of the amplitude, about the beat's median.
        wander: Of a smooth baseline, as a share of the input range.
        noise: Of white noise, as a share of the input range.
        rhythm: Of the logarithm of each RR interval.
    """

    shift: float = number(0.0, least=0)
    stretch: float = number(0.0, least=0, most=1)
    gain: float = number(0.0, least=0, most=1)
    wander: float = number(0.0, least=0, most=1)
    noise: float = number(0.0, least=0, most=1)
    rhythm: float = number(0.0, least=0, most=1)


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
