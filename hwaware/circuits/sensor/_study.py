"""Studies of the sensor: held-out scores and the software baseline."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits.sensor import Detections, Sensor, detect_peaks, roc, score, sense
from hwaware.devices import Device, vary

BATCH_SIZES = tuple(range(70, 491, 70))


class Labelled(NamedTuple):
    """A signal at `fs` hertz, with its events' windows and perhaps their cues, in seconds."""

    samples: np.ndarray
    fs: float
    windows: np.ndarray
    cues: np.ndarray | None = None

    def until(self, time: float) -> Self:
        """The part before `time`, which lies between two events."""
        early = self.windows[:, 0] < time
        cues = None if self.cues is None else self.cues[early]
        samples = self.samples[: round(time * self.fs)]
        return self._replace(samples=samples, windows=self.windows[early], cues=cues)


def split_time(windows: np.ndarray, duration: float, share: float) -> float:
    """The midpoint between two events that is nearest to `share` of the duration."""
    check_number("the share to calibrate on", share, above=0, most=0.99)
    if len(windows) < 2:
        raise InputError("calibrating on one part and scoring on another takes at least two events")
    middles = (windows[:-1, 1] + windows[1:, 0]) / 2
    return float(middles[np.argmin(np.abs(middles - share * duration))])


def threshold_names(device: Device) -> list[str]:
    """The parameters of `device` that are switching thresholds."""
    return [name for name in ("v_threshold", "v_on", "v_off") if hasattr(device, name)]


def sample_devices(device: Device, key: jax.Array, spread: float, count: int) -> Device:
    """Devices whose switching thresholds are lognormal, with a relative deviation of `spread`."""
    names = threshold_names(device)
    if not names:
        raise InputError(f"the {device.model} model has no threshold voltage to spread")
    return vary(device, key, dict.fromkeys(names, spread), count, distribution="lognormal")


def summary(
    detections: Detections, windows: np.ndarray, cues: np.ndarray | None, *, after: float = 0.0
) -> dict[str, Any]:
    """One channel's scores on what follows `after` seconds, as plain values."""
    if after:
        late = windows[:, 0] >= after
        windows, cues = windows[late], None if cues is None else cues[late]
        detections = detections.between(after)
    result = score(detections, windows, cues=cues)
    rates = ("accuracy", "balanced_accuracy", "sensitivity", "specificity", "silent_accuracy")
    return {
        **{name: float(getattr(result, name)) for name in rates},
        "auc": roc(detections, windows).auc,
        "median_latency_s": result.median_latency,
        "false_alarms_per_minute": float(result.false_alarms_per_minute),
        **{name: int(getattr(result, name)) for name in result._fields[:4]},
    }


def peak_baseline(
    calibration: Labelled, test: Labelled, *, angle: float = 45.0, batch_size: int = 70
) -> Detections:
    """The peak detector on `test`, with its threshold from the secant method on `calibration`."""
    trial = detect_peaks(calibration.samples, calibration.fs, batch_size=batch_size)
    threshold = roc(trial, calibration.windows).secant(angle)
    return detect_peaks(test.samples, test.fs, threshold=threshold, batch_size=batch_size)


def with_secant(
    sensor: Sensor, calibration: Labelled, key: jax.Array, *, angle: float = 45.0
) -> Sensor:
    """`sensor` with its threshold chosen by the paper's secant method."""
    trial = sense(sensor, calibration.samples, calibration.fs, key=key).detections
    return sensor.replace(threshold=roc(trial, calibration.windows).secant(angle))
