"""Where the samples of an ECG are no signal at all, as seen before any filter."""

import numpy as np

from hwaware.data.ecg._resample import runs
from hwaware.data.ecg.detection._waves import crest

_FLAT_S, _SATURATED_S = 1.5, 0.2
# What is lost on either side of a spike or of saturation.
_RECOVERY_S = 0.5
# A swing of this many usual beats is a spike. Left in, it would ring through the filters.
_SPIKE = 10
# Some recorders write a missing sample as the largest float.
_LARGEST = 1e30


def find_gaps(samples: np.ndarray, fs: float) -> np.ndarray:
    """(gaps, 2): where the signal is missing, flat as when a lead is off, saturated or a spike."""
    valid = (samples > -_LARGEST) & (samples < _LARGEST)
    if not valid.any():
        return runs(~valid)
    held = _held(samples, round(_SATURATED_S * fs))
    is_flat = np.diff(held)[:, 0] > round(_FLAT_S * fs)
    saturated = _saturated(samples, valid, held[~is_flat])
    for start, stop in held[is_flat]:
        valid[start:stop] = False
    faults = np.vstack([saturated, _spikes(samples, valid, fs)])
    margin = round(_RECOVERY_S * fs)
    widened = np.clip(faults + np.array([-margin, margin]), 0, len(samples))
    return union(runs(~valid), widened)


def union(*stretches: np.ndarray) -> np.ndarray:
    """(stretches, 2), sorted and apart: all that any of some (start, stop) rows cover."""
    starts, stops = np.sort(np.vstack(stretches), axis=0).T
    apart = np.flatnonzero(starts[1:] > stops[:-1])
    return np.column_stack([np.r_[starts[:1], starts[apart + 1]], np.r_[stops[apart], stops[-1:]]])


def _held(samples: np.ndarray, least: int) -> np.ndarray:
    """The runs of more than `least` equal samples."""
    size, parts = 2**22, []
    for first in range(0, len(samples), size):
        block = samples[first : first + size + least + 1]
        same = first + runs(block[1:] == block[:-1])
        parts.append(same[np.diff(same)[:, 0] >= least])
    return union(*parts) + np.array([0, 1])


def _saturated(samples: np.ndarray, valid: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Those `held` at the highest or lowest value of all, unless that is the baseline."""
    low, high = samples.min(initial=np.inf, where=valid), samples.max(initial=-np.inf, where=valid)
    every = 1 + len(samples) // 10**6
    middle = np.median(np.r_[samples[::every][valid[::every]], low, high])
    rails = [rail for rail in (low, high) if abs(rail - middle) > 0.1 * (high - low)]
    return held[np.isin(samples[held[:, 0]], rails)]


def _spikes(samples: np.ndarray, valid: np.ndarray, fs: float) -> np.ndarray:
    """Where the signal swings far more than both the beats around and the recording's usual one."""
    size = round(fs / 4)
    parts = []
    for first in range(0, len(samples), size * 2**12):
        block = slice(first, first + size * 2**12)
        known = np.where(valid[block], samples[block], np.nan)
        starts = np.arange(0, len(known), size)
        parts.append(np.fmax.reduceat(known, starts) - np.fmin.reduceat(known, starts))
    swings = np.nan_to_num(np.concatenate(parts))
    usual = crest(swings, 13, 61)
    least = np.median(usual[usual > 0]) if usual.any() else np.inf
    return size * runs(swings > _SPIKE * np.maximum(usual, least))
