"""A built-in synthetic ECG, for trying the tools. Results on it say nothing about patients.

Each beat is a sum of Gaussian waves. Patients differ in their waves, rate, noise and arrhythmias.
"""

import numpy as np

from hwaware._parameters import check_count
from hwaware.data.ecg._beats import BEAT_RATE
from hwaware.data.recordings._annotations import Annotations
from hwaware.data.recordings._recording import Recording

PATIENTS = 16
# The P, Q, R, S and T waves of each kind of beat: (time from R in ms, width in ms, height in mV).
_WAVES = {
    "N": [(-170, 22, 0.14), (-28, 8, -0.12), (0, 10, 1.2), (28, 9, -0.25), (250, 45, 0.3)],
    "L": [(-190, 22, 0.12), (-30, 16, 0.35), (0, 20, 0.95), (40, 18, 0.4), (270, 55, -0.3)],
    "R": [(-170, 22, 0.14), (-28, 8, -0.1), (0, 10, 0.95), (55, 22, -0.5), (270, 45, 0.25)],
    "A": [(-130, 18, -0.08), (-28, 8, -0.12), (0, 10, 1.15), (28, 9, -0.25), (230, 45, 0.27)],
    "V": [(-170, 22, 0.0), (-40, 20, 0.1), (0, 28, 1.5), (70, 30, -0.45), (270, 65, -0.55)],
}
# The intervals before and after a beat, in sinus periods: ectopic beats come early, then pause.
_TIMING = {"A": (0.7, 1.1), "V": (0.65, 1.35), "F": (0.94, 1.04)}
_HALF = 180


def synthetic_name(patient: int) -> str:
    """The record name of a synthetic patient."""
    return f"synthetic-{patient:02d}"


def synthetic_ecg(patient: int = 0, *, beats: int = 400) -> tuple[Recording, Annotations]:
    """Lead MLII of a synthetic patient at 360 Hz, and its beats. It is the same on every call.

    >>> recording, annotations = synthetic_ecg(beats=100)
    >>> recording.fs, recording.unit, len(annotations.sample)
    (360.0, 'mV', 100)
    """
    check_count("patient", patient, least=0, most=2**32 - 1)
    check_count("beats", beats, most=10**6)
    # NumPy promises that RandomState's streams never change, and does not for Generator's.
    random = np.random.RandomState(patient)
    usual = "NNLRNNLR"[patient // 2 % 8]
    shapes = {kind: _varied(np.array(waves), random, 0.15) for kind, waves in _WAVES.items()}
    shapes["A"][1:4] = shapes[usual][1:4]
    if patient % 3 == 2:
        shapes["V"][:, 2] *= -1
    symbols = _rhythm(usual, beats, random)
    peaks = _peaks(symbols, random)

    waves = np.stack([shapes[usual if kind == "F" else kind] for kind in symbols])
    pulses = _pulses(_varied(waves, random, 0.06))
    # A fusion beat is a usual and a ventricular one at once.
    fused = symbols == "F"
    share = random.uniform(0.3, 0.65, (fused.sum(), 1))
    pulses[fused] = (1 - share) * pulses[fused] + share * _pulses(shapes["V"][None])
    places = peaks[:, None] + np.arange(-_HALF, _HALF + 1)
    samples = np.bincount(places.ravel(), pulses.ravel(), peaks[-1] + 2 * _HALF).astype(float)

    time = np.arange(len(samples)) / BEAT_RATE
    breath = np.sin(2 * np.pi * random.uniform(0.2, 0.3) * time)
    samples *= random.uniform(0.7, 1.4) * (1 + 0.06 * breath)
    samples += random.uniform(0.03, 0.12) * (breath + np.sin(2 * np.pi * 0.07 * time))
    samples += random.uniform(0.01, 0.03) * random.standard_normal(len(samples))
    return Recording(samples, BEAT_RATE, "mV", "MLII"), Annotations(peaks, symbols)


def _varied(waves: np.ndarray, random: np.random.RandomState, spread: float) -> np.ndarray:
    return waves * np.exp(spread * np.array([0.5, 0.7, 1.3]) * random.standard_normal(waves.shape))


def _pulses(waves: np.ndarray) -> np.ndarray:
    time = (1000 * np.arange(-_HALF, _HALF + 1) / BEAT_RATE).astype(np.float32)
    centre, width, height = np.moveaxis(waves.astype(np.float32), -1, 0)[..., None]
    return (height * np.exp(-0.5 * np.minimum(((time - centre) / width) ** 2, 100))).sum(axis=1)


def _rhythm(usual: str, beats: int, random: np.random.RandomState) -> np.ndarray:
    shares = np.array([0.045, 0.08, 0.02]) * random.uniform(0.5, 1.5, 3)
    return np.array(["A", "V", "F", usual])[np.searchsorted(shares.cumsum(), random.rand(beats))]


def _peaks(symbols: np.ndarray, random: np.random.RandomState) -> np.ndarray:
    early, pause = np.array([_TIMING.get(kind, (1.0, 1.0)) for kind in symbols]).T
    periods = np.where(early < 1, early, np.roll(pause, 1))
    drift = 1 + 0.06 * np.sin(np.arange(len(symbols)) / random.uniform(4, 12))
    jitter = np.exp(0.04 * random.standard_normal(len(symbols)))
    seconds = random.uniform(0.68, 1.0) * periods * drift * jitter
    return _HALF + np.rint(np.cumsum(seconds) * BEAT_RATE).astype(np.int64)
