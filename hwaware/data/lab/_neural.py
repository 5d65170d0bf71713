"""A synthetic local field potential with the statistics that Sbandati et al. (2024) report.

From the paper: events of about 80 uV that last about 1.7 s, start about 450 ms after a cue and
vary in amplitude, at a signal-to-noise ratio under 10 dB. The rest is our choice: the spreads, the
4-10 Hz rhythm of an event, the 1/f background and the spacing of the cues.
"""

from typing import NamedTuple

import jax
import numpy as np

from hwaware._parameters import check_number

_PEAK_V = 80e-6
_PEAK_LOG_SIGMA = 0.2
_LENGTH_S = (1.4, 2.0)
_DELAY_S = (0.40, 0.50)
_CUE_SPACING_S = (4.5, 7.5)
_RHYTHM_HZ = (4.0, 10.0)
_RAMP_S = 0.15
_BACKGROUND_HZ = (0.5, 200.0)


class SyntheticLfp(NamedTuple):
    """`samples` in volts at `fs` hertz, and each event's (start, end) and cue in seconds."""

    samples: np.ndarray
    fs: float
    windows: np.ndarray
    cues: np.ndarray


def synthetic_lfp(
    key: jax.Array,
    *,
    duration: float = 600.0,
    fs: float = 1000.0,
    snr_db: float = 9.0,
    one_sided: bool = False,
) -> SyntheticLfp:
    """`duration` seconds of cued events on a 1/f background.

    `snr_db` is the mean power of the events, inside their windows, over that of the background.
    With `one_sided`, the events lose their negative half-waves and the background stays as it is.

    >>> lfp = synthetic_lfp(jax.random.key(0), duration=30.0)
    >>> lfp.samples.shape, bool(np.all(lfp.windows[:, 0] - lfp.cues >= 0.4))
    ((30000,), True)
    """
    check_number("duration", duration, least=10, most=86_400)
    check_number("fs", fs, above=2 * _BACKGROUND_HZ[1], most=100_000)
    check_number("snr_db", snr_db, least=-40, most=80)
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    count = round(duration * fs)

    cues = np.cumsum(rng.uniform(*_CUE_SPACING_S, int(duration / _CUE_SPACING_S[0])))
    cues = cues[cues + _DELAY_S[1] + _LENGTH_S[1] <= duration]
    starts = cues + rng.uniform(*_DELAY_S, cues.size)
    ends = starts + rng.uniform(*_LENGTH_S, cues.size)

    events = np.zeros(count)
    for start, end in zip(starts, ends, strict=True):
        index = np.arange(int(np.ceil(start * fs)), int(end * fs))
        ramp = np.minimum(np.minimum(index / fs - start, end - index / fs) / _RAMP_S, 1)
        phase = 2 * np.pi * (rng.uniform(*_RHYTHM_HZ) * (index / fs - start) + rng.uniform())
        peak = _PEAK_V * rng.lognormal(0, _PEAK_LOG_SIGMA)
        events[index] = peak * np.sin(np.pi / 2 * ramp) ** 2 * np.sin(phase)

    event_power = np.sum(events**2) / (np.sum(ends - starts) * fs)
    background = _pink(rng, count, fs) * np.sqrt(event_power / 10 ** (snr_db / 10))
    samples = background + (np.maximum(events, 0) if one_sided else events)
    return SyntheticLfp(samples, float(fs), np.column_stack([starts, ends]), cues)


def _pink(rng: np.random.Generator, count: int, fs: float) -> np.ndarray:
    """Gaussian noise of unit variance whose power falls as 1/f across the band."""
    frequency = np.fft.rfftfreq(count, 1 / fs)
    inside = (frequency >= _BACKGROUND_HZ[0]) & (frequency <= _BACKGROUND_HZ[1])
    spectrum = np.zeros(frequency.size, complex)
    real, imaginary = rng.normal(size=(2, inside.sum()))
    spectrum[inside] = (real + 1j * imaginary) / np.sqrt(frequency[inside])
    noise = np.fft.irfft(spectrum, count)
    return noise / noise.std()
