"""The QRS complexes in a piece of ECG at 360 Hz. Each is judged by the seconds around it.

The weights are a logistic regression's, rounded. It was fitted to MIT-BIH's DS1 and paced records
and its Supraventricular Arrhythmia Database: as they are, with noise, and spliced into fast runs.
"""

import numpy as np

from hwaware.data.ecg._windows import around
from hwaware.data.ecg.detection._t_waves import t_waves
from hwaware.data.ecg.detection._waves import STEP, bands, crest, envelope, running_median

# What is known of a complex.
COMPLEX = np.dtype(
    [
        ("peak", np.int64),
        ("strength", float),  # its envelope from 6 to 30 Hz
        ("height", float),  # its strength over the usual beat's in the 15 s around
        ("contrast", float),  # its strength over the background in the 3 s around
        ("sharpness", float),  # its envelope from 15 to 40 Hz, over its strength
        (
            "likeness",
            float,
        ),  # to the second most like it of the 16 complexes around; of few, the most
        ("prominence", float),  # its strength over that of the whole signal in the 2 s around
        ("periodicity", float),  # how well those 2 s repeat, at 100 to 360 a minute
        ("buzz", float),  # and at 400 a minute or more; both are 0 if the contrast is `_CLEAR`
    ]
)
# In steps: waves closer than 130 ms are one, and nothing beats twice in 200 ms.
_APART, _REFRACTORY = 12, 18
# In samples.
_SEARCH, _RIM = 25, 7
# In tenths of a second: the longest interval of a rhythm, and of a pause.
_SLOWEST, _PAUSE = 31, 71
_LEAST_HEIGHT, _CLEAR = 0.08, 6
# The log odds that an interval costs for being shorter, or longer, than the usual one.
_SHORT, _LONG, _LONGEST = 2.0, 4.0, 0.7


def complexes(signal: np.ndarray) -> np.ndarray:
    """The complexes in order, as an array of `COMPLEX`. In noise they mean nothing."""
    qrs, edge, swing, wide, smooth = bands(signal, (6, 30), (15, 40), (3, 25), (2, 25), (0, 15))
    if not len(waves := _waves(qrs, edge, swing, smooth)):
        return waves
    waves = waves[_by_rhythm(waves["peak"], _log_odds(waves, qrs, swing))]
    peaks = waves["peak"]
    shapes = around(qrs, peaks, 72, 90, 3)
    pairs = np.zeros((8, 2, len(peaks)))
    for lag, pair in enumerate(pairs, start=1):
        pair[0, lag:] = pair[1, :-lag] = _alike(shapes[lag:], shapes[:-lag])
    waves["likeness"] = np.sort(pairs.reshape(16, len(peaks)), axis=0)[-2 if len(peaks) > 4 else -1]
    waves["prominence"] = waves["strength"] / (around(signal, peaks, 360, 360, 6).std(1) + 1e-50)
    crowded = waves["contrast"] < _CLEAR
    seconds = around(wide, peaks[crowded], 360, 360, 6)
    repeats = [_alike(seconds[:, lag:], seconds[:, :-lag]) for lag in range(6, 36)]
    waves["buzz"][crowded] = np.max(repeats[:4], axis=0)
    waves["periodicity"][crowded] = np.max(repeats[4:], axis=0)
    return waves


def _waves(qrs: np.ndarray, edge: np.ndarray, swing: np.ndarray, smooth: np.ndarray) -> np.ndarray:
    """Whatever may be a complex: the envelope's peaks, but for faint ones and T waves."""
    import scipy.ndimage

    strength = envelope(qrs)
    steps = _peaks(strength, _APART)
    steps = steps[_heights(strength, steps, _SLOWEST) > _LEAST_HEIGHT]
    waves = np.zeros(len(steps), COMPLEX)
    if not len(waves):
        return waves
    # MIT-BIH's annotations sit on the largest swing, up or down, in this band.
    largest = np.abs(around(swing, STEP * steps, _SEARCH, _SEARCH)).argmax(axis=1)
    waves["peak"] = np.clip(STEP * steps - _SEARCH + largest, 0, len(qrs) - 1)
    waves["strength"] = strength[steps]
    background = scipy.ndimage.percentile_filter(strength[::3], 40, 91)
    waves["contrast"] = strength[steps] / background[steps // 3]
    waves["sharpness"] = envelope(edge)[steps] / strength[steps]

    rest = np.zeros(len(strength))
    rest[steps] = strength[steps]
    rest[steps[t_waves(smooth, waves["peak"], waves["strength"], waves["sharpness"])]] = 0
    lower = np.maximum(rest, background.repeat(3)[: len(rest)])
    waves["height"] = _heights(lower, steps, _SLOWEST)
    rest[steps[_in_pause(waves, _heights(lower, steps, _PAUSE))]] = 0
    waves = waves[np.searchsorted(steps, _peaks(rest, _REFRACTORY))]
    # What is left of a complex whose peak is beyond an end would be placed wrongly.
    return waves[(waves["peak"] >= _RIM) & (waves["peak"] < len(qrs) - _RIM)]


def _in_pause(waves: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which waves are the background of a pause, or P waves that no beat follows."""
    if not (strong := heights > 0.5).any():
        return strong
    usual = running_median(waves["sharpness"][strong], 15)
    blunt = waves["sharpness"] < 0.7 * np.interp(waves["peak"], waves["peak"][strong], usual)
    return (heights < 0.2) & (blunt | (waves["contrast"] < 3))


def _heights(strength: np.ndarray, steps: np.ndarray, span: int) -> np.ndarray:
    """An envelope at some steps, over its usual peak in the 15 s around."""
    tenths = np.maximum.reduceat(strength, np.arange(0, len(strength), 9))
    return strength[steps] / crest(tenths, span, 151)[steps // 9]


def _peaks(values: np.ndarray, distance: int) -> np.ndarray:
    """The highest values that are so far apart. The first and the last may be among them."""
    import scipy.signal

    return scipy.signal.find_peaks(np.pad(values, 1), distance=distance)[0] - 1


def _log_odds(waves: np.ndarray, qrs: np.ndarray, swing: np.ndarray) -> np.ndarray:
    """That each wave is a beat, by its size and shape and those of the waves around."""
    import scipy.ndimage

    peaks, strength, height = waves["peak"], waves["strength"], np.minimum(waves["height"], 1)
    shapes = _unit(around(qrs, peaks, 36, 36, 3))
    usual = _unit(scipy.ndimage.uniform_filter1d(shapes * height[:, None] ** 4, 81, axis=0))
    typical = np.maximum(np.vecdot(shapes, usual), 0)

    # A wave just after a stronger one may be its T, and just before one its P. But in a fast run,
    # where nothing stands out, a wave has a twin close by.
    before, after, twin = strength.copy(), strength.copy(), np.zeros(len(peaks))
    shapes = around(swing, peaks, 48, 72, STEP)
    for lag in (1, 2):
        apart = peaks[lag:] - peaks[:-lag]
        before[lag:] = np.maximum(before[lag:], strength[:-lag] * (apart < 146))
        after[:-lag] = np.maximum(after[:-lag], strength[lag:] * (apart < 114))
        alike = _alike(shapes[lag:], shapes[:-lag]) * (apart < 170)
        twin[lag:] = np.maximum(twin[lag:], alike)
        twin[:-lag] = np.maximum(twin[:-lag], alike)
    return (
        2.7 * np.log(height)
        + 2.5 * np.log(np.minimum(waves["contrast"], 12))
        - 3.4 * np.log(before / strength)
        - 4.3 * np.log(after / strength)
        + 1.3 * typical**4
        + 3.2 * twin**4
        - 0.5
    )


def _alike(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Row by row: 1 for the same shape and size, and 0 for nothing in common."""
    power = np.vecdot(first, first) + np.vecdot(second, second)
    return 2 * np.vecdot(first, second) / (power + 1e-100)


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-100)


def _by_rhythm(peaks: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """The indices of the beats. A doubtful wave stays if it fills a gap, and goes if it crowds."""
    likely = np.flatnonzero(odds > 0)
    if len(likely) < 3:
        return likely
    usual = np.interp(peaks, peaks[likely[1:]], running_median(np.diff(peaks[likely]), 15))
    kept = np.flatnonzero(odds > -_LONG * _LONGEST)
    while len(kept) > 2:
        intervals, inner = np.diff(peaks[kept]), usual[kept[1:-1]]
        before, after = intervals[:-1] / inner, intervals[1:] / inner
        worth = odds[kept] + np.pad(_cost(before + after) - _cost(before) - _cost(after), 1)
        # Of two neighbours only the worse goes, since that may save the other.
        others = np.pad(worth, 1, constant_values=np.inf)
        worst = (worth < 0) & (worth < others[:-2]) & (worth <= others[2:])
        if not worst.any():
            break
        kept = kept[~worst]
    return kept


def _cost(intervals: np.ndarray) -> np.ndarray:
    """Of intervals, in usual ones."""
    log = np.log(np.maximum(intervals, 0.01))
    return np.where(log < 0, _SHORT * log**2, _LONG * np.minimum(log, _LONGEST))
