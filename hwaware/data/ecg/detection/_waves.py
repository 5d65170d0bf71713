"""Filters and running measures of an ECG at 360 Hz, from which its beats are told."""

import functools

import numpy as np

from hwaware.data.ecg._beats import BEAT_RATE

STEP = 4  # samples for each value of an envelope
_PADDING = 720


def bands(signal: np.ndarray, *edges: tuple[float, float]) -> list[np.ndarray]:
    """The signal through Butterworth band-passes, forwards and backwards. Its ends are held."""
    import scipy.fft

    # One transform serves them all.
    size = scipy.fft.next_fast_len(len(signal) + 2 * _PADDING, real=True)
    padded = np.pad(signal, (_PADDING, size - len(signal) - _PADDING), mode="edge")
    spectrum, kept = scipy.fft.rfft(padded), slice(_PADDING, _PADDING + len(signal))
    return [scipy.fft.irfft(spectrum * _gain(*pair, size), size)[kept] for pair in edges]


@functools.lru_cache(16)
def _gain(low: float, high: float, size: int) -> np.ndarray:
    """The squared magnitude of a second-order design. With `low` at 0 it is a low-pass."""
    warped = np.tan(np.pi * np.fft.rfftfreq(size)) + 1e-9
    low, high = np.tan(np.pi * np.array([low, high]) / BEAT_RATE)
    return 1 / (1 + np.square(np.square((warped - low * high / warped) / (high - low))))


def envelope(signal: np.ndarray) -> np.ndarray:
    """The root mean square over 100 ms, at every `STEP`th sample. It is never zero."""
    steps = signal[: len(signal) // STEP * STEP].reshape(-1, STEP)
    # A running sum would carry the rounding error of one huge spike to the end.
    energy = np.convolve(np.vecdot(steps, steps), np.ones(9), "same")
    return np.sqrt(energy / (9 * STEP) + 1e-100)


def running_median(values: np.ndarray, size: int) -> np.ndarray:
    """The median of the `size` values around each, along the first axis."""
    import scipy.ndimage

    # SciPy's median is far quicker in one dimension.
    rows = values[np.pad(np.arange(len(values)), size, mode="symmetric")].T
    return scipy.ndimage.median_filter(rows.ravel(), size).reshape(rows.shape).T[size:-size]


def crest(values: np.ndarray, span: int, size: int) -> np.ndarray:
    """How high the peaks usually are, among `size` values, where one comes in every `span`.

    It passes over a spike, and follows a lasting change at once.
    """
    import scipy.ndimage

    return running_median(scipy.ndimage.grey_closing(values, span), size)
