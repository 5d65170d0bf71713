"""The synthetic field potential has the statistics that it claims."""

import jax
import numpy as np
import pytest
from scipy.signal import welch

from hwaware import InputError
from hwaware.data.lab._neural import synthetic_lfp

KEY = jax.random.key(0)


def inside(lfp):
    return np.searchsorted(lfp.windows.ravel(), np.arange(lfp.samples.size) / lfp.fs) % 2 == 1


def test_events_have_the_papers_size_and_timing():
    lfp = synthetic_lfp(KEY, snr_db=80)
    peaks = [np.abs(lfp.samples[slice(*(w * lfp.fs).astype(int))]).max() for w in lfp.windows]
    assert np.median(peaks) == pytest.approx(80e-6, rel=0.07)
    assert max(peaks) > 2 * min(peaks)
    assert np.diff(lfp.windows).mean() == pytest.approx(1.7, abs=0.05)
    assert np.mean(lfp.windows[:, 0] - lfp.cues) == pytest.approx(0.45, abs=0.01)


def test_the_signal_to_noise_ratio_is_under_10_db():
    lfp = synthetic_lfp(KEY)
    noise = lfp.samples[~inside(lfp)].var()
    assert 10 * np.log10(lfp.samples[inside(lfp)].var() / noise - 1) == pytest.approx(9, abs=0.3)


def test_the_background_falls_as_one_over_f():
    lfp = synthetic_lfp(KEY, snr_db=-40)
    frequency, power = welch(lfp.samples, lfp.fs, nperseg=4096)
    band = (frequency > 2) & (frequency < 150)
    slope = np.polyfit(np.log(frequency[band]), np.log(power[band]), 1)[0]
    assert slope == pytest.approx(-1, abs=0.05)


def test_one_sided_events_never_go_negative():
    samples = synthetic_lfp(KEY, duration=30, snr_db=80, one_sided=True).samples
    assert samples.min() > -1e-7 and samples.max() > 50e-6


def test_a_signal_too_short_for_an_event_is_refused():
    with pytest.raises(InputError, match="duration must be at least 10"):
        synthetic_lfp(KEY, duration=2)
