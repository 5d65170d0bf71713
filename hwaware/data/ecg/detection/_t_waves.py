"""Telling a tall T wave from an early beat."""

import numpy as np

from hwaware.data.ecg._windows import around
from hwaware.data.ecg.detection._waves import STEP, crest, running_median

# In samples at 360 Hz after a beat: the latest T wave, and the earliest ventricular beats that
# repeat, if they have some edge and if they have none.
_LATEST, _EARLIEST, _EARLIEST_SMOOTH = 190, 110, 140
# Sharpness: no T wave has more than this, or this share of its beat's; a smooth wave has less.
_BLUNT, _BLUNTER, _SMOOTH = 0.27, 0.7, 0.13
_NEIGHBOURS = 9
# In steps: half of a wave, and how far to look before it for the baseline and after it for a T.
_HALF, _BEFORE, _AFTER = 9, 13, 26
# A T wave comes sooner or later as the rate changes.
_SHIFTS = (-6, -4, -2, 0, 2, 4, 6)


def t_waves(
    smooth: np.ndarray, peaks: np.ndarray, strength: np.ndarray, sharpness: np.ndarray
) -> np.ndarray:
    """Which waves are T waves: blunt, soon after a sharp one, and the same after those around.

    All that holds of bigeminy too, but a ventricular beat has a T wave of its own, of the other
    sign. `smooth` is the signal below 15 Hz.
    """
    result, edge = np.zeros(len(peaks), bool), strength * sharpness
    level = crest(edge, 7, 21)
    sharp = np.flatnonzero(edge > 0.4 * level)
    tails = around(smooth, peaks[sharp], 0, _LATEST + STEP * (_AFTER + _SHIFTS[-1]), STEP)
    tails = running_median(tails, _NEIGHBOURS)
    nearest = np.maximum(np.searchsorted(sharp, np.arange(len(peaks))) - 1, 0)
    limit = np.minimum(_BLUNT, _BLUNTER * running_median(sharpness[sharp], _NEIGHBOURS))
    blunt = np.flatnonzero(sharpness < limit[nearest])
    # Lesser waves may lie between a beat and its T.
    for lag in (1, 2, 3):
        waves = blunt[(blunt >= lag) & ~result[blunt]]
        beats = waves - lag
        delay = peaks[waves] - peaks[beats]
        # A wide beat is blunt too, and follows its P wave, but it has more edge than that.
        is_beat = (edge[beats] > np.maximum(edge[waves], 0.2 * level[beats])) & ~result[beats]
        close = is_beat & (delay < _LATEST)
        waves, beats, delay = waves[close], beats[close], delay[close]
        steps = np.maximum(delay[:, None] // STEP + np.arange(-_BEFORE, _AFTER + 1), 0)
        own = smooth.take(peaks[beats, None] + STEP * steps, mode="clip")
        rows = nearest[waves, None]
        unexplained = np.min([_bulge(own - tails[rows, abs(steps + by)]) for by in _SHIFTS], axis=0)
        late = delay > np.where(sharpness[waves] > _SMOOTH, _EARLIEST, _EARLIEST_SMOOTH)
        ventricular = late & _swings_back(tails[rows, steps])
        result[waves] = (unexplained < 0.4 * _bulge(own)) & ~ventricular
    return result


def _bulge(windows: np.ndarray) -> np.ndarray:
    """The power of each window's wave, above the slope that it sits on."""
    waves = windows[:, _BEFORE - _HALF : _BEFORE + _HALF + 1]
    return np.var(waves - np.outer(waves[:, -1] - waves[:, 0], np.linspace(0, 1, 2 * _HALF + 1)), 1)


def _swings_back(windows: np.ndarray) -> np.ndarray:
    """Whether each window's wave is followed by one of the other sign."""
    shoulders = windows[:, [_BEFORE - _HALF, _BEFORE + _HALF]].mean(axis=1)
    upright = windows * np.sign(windows[:, _BEFORE] - shoulders)[:, None]
    upright -= upright[:, :_HALF].min(axis=1, keepdims=True)
    return upright[:, _BEFORE:].min(axis=1) < -0.15 * upright[:, _BEFORE]
