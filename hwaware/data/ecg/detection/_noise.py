"""Telling the stretches of an ECG that can be read from those that are noise."""

import numpy as np

from hwaware.data.ecg._resample import runs

# The evidence that a complex must pass, the most that one counts either way, and what it takes to
# begin or end a stretch of noise.
_ENOUGH, _MOST, _SWITCH = 2.8, 2.0, 5.0
# Electrode motion can pass for beats for a while. So where the complexes on both sides, so many of
# them, are noise, it takes so much more.
_AROUND, _MORE = 100, 1.5
# The periodicity of flutter, the buzz of a tremor, and the least likeness and contrast that
# leave no doubt.
_PERIODIC, _BUZZ, _ALIKE, _LEAST_CONTRAST = 0.6, 0.7, 0.85, 2.5
# A complex this many times as strong as a usual one is an artefact.
_WILD = 5.0
# In samples at 360 Hz: how much of the signal on either side belongs to a beat.
_OWN = 108


def is_noise(found: np.ndarray) -> np.ndarray:
    """Which of an array of `COMPLEX` are noise. A heart's stand out, and resemble one another."""
    import scipy.ndimage

    # Nothing stands out in ventricular flutter, but it keeps time. So does a tremor, faster.
    evidence = np.maximum(_evidence(found), 10 * (found["periodicity"] - _PERIODIC))
    evidence[found["buzz"] > _BUZZ] = -_MOST
    noisy = np.zeros(len(found), bool)
    if not len(good := found[evidence > 0]):
        return ~noisy
    size = found["strength"] / np.median(good["strength"])
    wild = np.minimum(found["height"], size) > _WILD
    # While the ventricles stand still, P waves are all that there is, and they are alike too.
    blunt = found["sharpness"] < 0.6 * np.median(good["sharpness"])
    evidence[blunt & (size < 0.2)] = -_MOST
    for _ in range(3):
        counted = np.clip(evidence - _MORE * _hemmed_in(noisy), -_MOST, _MOST)
        before, noisy = noisy, _lasting(np.where(wild, -np.inf, counted))
        if (noisy == before).all():
            break
    # The first and the last of the noise stand out from the quiet beside them.
    unsure = blunt | (found["likeness"] < _ALIKE) | (found["contrast"] < _LEAST_CONTRAST)
    return scipy.ndimage.binary_dilation(noisy, iterations=2, mask=unsure)


def is_doubtful(found: np.ndarray) -> bool:
    """Whether most complexes only just pass, or are a mere oscillation."""
    return bool(np.mean((_evidence(found) < _MORE) | (found["contrast"] < _LEAST_CONTRAST)) > 0.5)


def _evidence(found: np.ndarray) -> np.ndarray:
    """For each complex being a beat. A clean ECG has 3 or more, and white noise -2."""
    unlike = np.maximum(1 - found["likeness"], 0.01)
    prominence = np.clip(found["prominence"], 0.5, 1.2)
    return np.log(found["contrast"] * prominence**2 / unlike) - _ENOUGH


def _hemmed_in(noisy: np.ndarray) -> np.ndarray:
    """The share of noise before each complex, or after it, whichever is less."""
    totals = np.cumsum(np.pad(noisy, _AROUND, mode="symmetric"))
    shares = (totals[_AROUND:] - totals[:-_AROUND]) / _AROUND
    return np.minimum(shares[:-_AROUND], shares[_AROUND:])


def _lasting(evidence: np.ndarray) -> np.ndarray:
    """Where the evidence is against: Viterbi's path through two states, with a cost to switch."""
    leads = evidence.tolist()
    for at in range(1, len(leads)):
        lead = leads[at - 1]
        leads[at] += _SWITCH if lead > _SWITCH else -_SWITCH if lead < -_SWITCH else lead
    # Each complex takes the side of the next one that is settled.
    settled = np.r_[np.flatnonzero(np.abs(leads) >= _SWITCH), len(leads) - 1]
    return np.array(leads)[settled[np.searchsorted(settled, np.arange(len(leads)))]] < 0


def noisy_stretches(peaks: np.ndarray, noisy: np.ndarray, length: int) -> np.ndarray:
    """(stretches, 2): each run of `noisy` peaks, out to the beats beside it or to the ends."""
    own = np.minimum(np.diff(peaks) // 2, _OWN)
    starts, stops = np.r_[0, peaks[:-1] + own], np.r_[peaks[1:] - own, length]
    first, last = runs(noisy).T
    return np.column_stack([starts[first], stops[last - 1]])
