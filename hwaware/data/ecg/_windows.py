"""From a signal and its R peaks to a network's input, alike for training and for classifying."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hwaware.data.ecg._beats import Task

# An RR interval is cut off at the first of these, and is no interval at all beyond the second.
_LONGEST_RR_S = 3.0
_GAP_S = 10.0
_IRREGULAR_BEATS = 31
_QRS_S = 0.08
_QRS_HALF_WIDTH = 36
_BATCH = 300  # beats that share a template


def baseline(signal: np.ndarray) -> np.ndarray:
    """Baseline wander at 360 Hz: a median over 200 ms drops QRS and P, one over 600 ms drops T."""
    import scipy.ndimage

    # Wander is slow, so the medians run on means of four samples.
    coarse = np.pad(signal, (0, -len(signal) % 4), mode="edge").reshape(-1, 4).mean(axis=1)
    for size in (19, 55):
        coarse = scipy.ndimage.median_filter(coarse, size, mode="nearest")
    return scipy.ndimage.uniform_filter1d(np.repeat(coarse, 4), 5, mode="nearest")[: len(signal)]


def cut_windows(signal: np.ndarray, peaks: np.ndarray, task: Task) -> np.ndarray:
    """(peaks, task.length) float32 in [0, 1], from a signal at 360 Hz."""
    peaks = np.clip(peaks, 0, len(signal) - 1)
    if task.baseline:
        signal = signal - baseline(signal)
    if task.scaling == "record":
        complexes = around(signal, peaks, _QRS_HALF_WIDTH, _QRS_HALF_WIDTH)
        height = np.median(np.ptp(complexes, axis=1))
    if task.stride > 1:
        signal = _low_pass(signal, task.stride)
    before, after = (side - side % task.stride for side in (task.before, task.after))
    windows = around(signal, peaks, before, after, task.stride)
    for batch in np.array_split(windows, max(1, round(len(windows) / _BATCH))):
        if task.scaling == "record":
            batch -= 0 if task.baseline else np.median(batch, axis=1, keepdims=True)
            batch -= np.median(batch, axis=0) if task.template else 0
            np.clip(0.5 + batch / (3 * height or 1), 0, 1, out=batch)
        else:
            batch -= batch.min(axis=1, keepdims=True)
            top = batch.max(axis=1, keepdims=True)
            batch /= np.where(top > 0, top, 1)
    return windows


def rr_intervals(times: np.ndarray, gaps: np.ndarray, window: int) -> np.ndarray:
    """(beats, 4): the previous, next and local mean interval, and the irregularity, in seconds.

    An interval that is unknown, at either end or across one of the `gaps` (start, stop), takes the
    value of the local mean.
    """
    intervals = np.diff(times)
    # A dropout of a few samples cannot hide a beat.
    edges = gaps[np.diff(gaps)[:, 0] >= _QRS_S].ravel()
    known = (intervals <= _GAP_S) & (np.diff(np.searchsorted(edges, times)) == 0)
    intervals = np.minimum(intervals, _LONGEST_RR_S)
    totals = np.concatenate([[0], np.cumsum(intervals[known])])
    passed = np.concatenate([[0], np.cumsum(known)])
    first = np.maximum(passed - window // 2, 0)
    last = np.minimum(passed + (window + 1) // 2, known.sum())
    mean = (totals[last] - totals[first]) / (last - first) if known.any() else np.ones(len(times))
    sides = np.concatenate([[np.nan], np.where(known, intervals, np.nan), [np.nan]])
    rr = np.stack([sides[:-1], sides[1:], mean], axis=1)
    rr = np.where(np.isnan(rr), mean[:, None], rr)
    return np.column_stack([rr, _irregularity(rr[:, 0])]).astype(np.float32)


def _irregularity(intervals: np.ndarray) -> np.ndarray:
    """The local median change from the interval 1, 2, 3 or 4 beats before, whichever is least.

    It is high in atrial fibrillation, where an early beat means little, and low in a rhythm that
    repeats, such as bigeminy.
    """
    changes = np.abs([intervals - np.roll(intervals, lag) for lag in (1, 2, 3, 4)])
    half = _IRREGULAR_BEATS // 2
    mirrored = np.pad(changes, ((0, 0), (half, _IRREGULAR_BEATS - 1 - half)), mode="symmetric")
    windows = (sliding_window_view(own, _IRREGULAR_BEATS) for own in mirrored)
    return np.min([np.partition(own, half)[:, half] for own in windows], axis=0)


def around(
    signal: np.ndarray, peaks: np.ndarray, before: int, after: int, stride: int = 1
) -> np.ndarray:
    """(peaks, samples): a copy of the window around each peak. The signal's ends are held."""
    offsets = np.arange(-before, after + 1, stride)
    inside = (peaks >= before) & (peaks + after < len(signal))
    if not inside.any():
        return signal.take(peaks[:, None] + offsets, mode="clip")
    view = sliding_window_view(signal, before + after + 1)[:, ::stride]
    windows = view[np.where(inside, peaks - before, 0)]
    windows[~inside] = signal.take(peaks[~inside, None] + offsets, mode="clip")
    return windows


def _low_pass(signal: np.ndarray, stride: int) -> np.ndarray:
    """A Hamming-windowed sinc that cuts off at the Nyquist frequency after striding."""
    half = 6 * stride
    taps = np.sinc(np.arange(-half, half + 1) / stride) * np.hamming(2 * half + 1)
    taps = (taps / taps.sum()).astype(np.float32)
    return np.convolve(np.pad(signal, half, mode="edge"), taps, mode="valid")
