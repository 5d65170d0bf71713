"""A filter's gain as measured from a signal that has passed through it."""

import math
from typing import NamedTuple

import numpy as np

from hwaware.circuits.bandpass import BandPass, response

_BINS = 8  # Across the band, or below it, whichever is narrower.
_FEWEST_SEGMENTS = 4


class MeasuredGain(NamedTuple):
    """The gain at each frequency, and its largest distance from the prediction in the band."""

    frequency_hz: np.ndarray
    gain_db: np.ndarray
    error_db: float


def measure_gain(
    bandpass: BandPass, signal: np.ndarray, output: np.ndarray, fs: float
) -> MeasuredGain | None:
    """The ratio of the two Welch spectra, or None if the signal is too short or flat to give it."""
    band = response(bandpass)
    low, high = float(band.low_hz), float(band.high_hz)
    segment = math.ceil(_BINS * fs / min(low, high - low))
    if len(signal) < _FEWEST_SEGMENTS * segment:
        return None
    from scipy.signal import welch

    (hertz, before), (_, after) = (welch(x, fs, nperseg=segment) for x in (signal, output))
    seen = (hertz > 0) & (before > 0) & (after > 0)
    hertz, gain = hertz[seen], 10 * np.log10(after[seen] / before[seen])
    inside = (hertz >= low) & (hertz <= high)
    if not inside.any():
        return None
    error = gain[inside] - predicted_db(bandpass, hertz[inside])
    return MeasuredGain(hertz, gain, float(np.abs(error).max()))


def predicted_db(bandpass: BandPass, hertz: np.ndarray) -> np.ndarray:
    """The small-signal gain in decibels."""
    return 20 * np.log10(np.abs(bandpass.transfer(hertz)))
