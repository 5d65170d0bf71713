"""Bringing a signal of any rate, with gaps, to the 360 Hz at which beats are cut."""

import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from hwaware.data.ecg._beats import BEAT_RATE

_BLOCK_S = 1800
_MARGIN_S = 10


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): the start and the stop of each stretch in which `mask` is true."""
    edges = np.flatnonzero(mask[1:] != mask[:-1]) + 1
    ends = np.array([0, len(mask)])
    return np.concatenate([ends[:1][mask[:1]], edges, ends[1:][mask[-1:]]]).reshape(-1, 2)


def in_gap(positions: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Whether each position is inside one of the sorted, disjoint `gaps`."""
    return np.searchsorted(gaps.ravel(), positions, side="right") % 2 == 1


def resample(
    samples: np.ndarray,
    fs: float,
    gaps: np.ndarray,
    clean: Callable[[np.ndarray, float], np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """The signal at 360 Hz as float32, and its new samples for each old one.

    Straight lines bridge the `gaps`, then `clean` filters at the old rate. The work is done in
    overlapping blocks, so that a day at 1 kHz needs no second copy.
    """
    ratio = Fraction(BEAT_RATE / fs).limit_denominator(max(1000, round(fs / 10)))
    up, down = ratio.as_integer_ratio()
    size, margin = (down * math.ceil(seconds * fs / down) for seconds in (_BLOCK_S, _MARGIN_S))
    shores = (gaps - [1, 0]).ravel()
    shores = shores[(shores >= 0) & (shores < len(samples))]
    # An offset would cost float32 its precision, and ripple through the resampling filter.
    level = samples[shores[0]] if len(shores) else np.median(samples[:: 1 + len(samples) // 10**6])
    signal = np.empty(math.ceil(len(samples) * ratio), np.float32)
    for start in range(0, len(samples), size):
        first = max(start - margin, 0)
        block = samples[first : start + size + margin] - level
        if len(gaps):
            lost = np.flatnonzero(in_gap(first + np.arange(len(block)), gaps))
            block[lost] = np.interp(first + lost, shores, samples[shores] - level)
        if clean is not None:
            block = clean(block, fs)
        if ratio != 1:
            import scipy.signal

            block = scipy.signal.resample_poly(block, up, down, padtype="edge")
        kept = block[(start - first) * up // down :][: size * up // down]
        signal[start * up // down :][: len(kept)] = kept
    return signal, float(ratio)
