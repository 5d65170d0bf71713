"""Event windows: checking them, finding them from cues, and matching them to batches."""

import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits.sensor._front_end import condition
from hwaware.circuits.sensor._sensor import Sensor

_SLACK_S = 1e-9


class Spans(NamedTuple):
    """Batches `first[e]` up to `last[e]` end inside event e. Those `outside` end in none."""

    first: np.ndarray
    last: np.ndarray
    outside: np.ndarray


def check_windows(windows: ArrayLike, start: float, end: float) -> np.ndarray:
    """Return (start, end) rows in seconds, if they are apart and each meets the recording."""
    rows = np.asarray(windows, dtype=float)
    if rows.size == 0:
        raise InputError("there are no events")
    if rows.ndim != 2 or rows.shape[1] != 2 or not np.isfinite(rows).all():
        raise InputError("event windows must be rows of two finite numbers, start and end")

    def name(row: np.ndarray) -> str:
        return f"the event from {row[0]:g} to {row[1]:g} s"

    for row in rows[rows[:, 1] <= rows[:, 0]]:
        raise InputError(f"{name(row)} does not end after it starts")
    for row in rows[(rows[:, 1] <= start) | (rows[:, 0] >= end)]:
        raise InputError(
            f"{name(row)} lies outside the recording, which runs from {start:g} to {end:g} s: "
            "check the events' unit and the sampling rate"
        )
    ordered = rows[np.argsort(rows[:, 0])]
    for index in np.flatnonzero(ordered[1:, 0] < ordered[:-1, 1] - _SLACK_S):
        raise InputError(
            f"{name(ordered[index])} overlaps {name(ordered[index + 1])}: merge them into one"
        )
    return rows


def match(times: np.ndarray, interval: float, windows: ArrayLike) -> Spans:
    """Place each batch by its end, the moment of its flag: inside if start < time <= end."""
    if not times.size:
        raise InputError("there is no batch to score")
    # The recording may run on for up to one batch after the last decision.
    rows = check_windows(windows, times[0] - interval, times[-1] + interval)
    first, last = np.searchsorted(times, rows.T + _SLACK_S, side="right")
    outside = np.ones(times.size, bool)
    for begin, stop in zip(first, last, strict=True):
        outside[begin:stop] = False
    if not outside.any():
        raise InputError("the events cover the whole recording: nothing is left to tell them from")
    if unseen := int(np.sum(first == last)):
        warnings.warn(
            f"no batch ends inside {unseen} of the {len(rows)} events, so they count as missed: "
            f"widen the windows or shorten the batches ({interval:g} s)",
            stacklevel=2,
        )
    return Spans(first, last, outside)


def windows_from_cues(
    samples: Float[ArrayLike, " time"],
    fs: float,
    cues: Float[ArrayLike, " events"],
    *,
    search: float = 3.0,
    prominence: float = 0.6,
) -> Float[np.ndarray, "events 2"]:
    """The paper's windows: from half height of the first prominent peak to that of the last.

    Peaks of either sign are sought in the low-passed signal for `search` seconds after each cue,
    or until the next. The paper does not define "prominent": here it is at least `prominence`
    times the tallest peak after that cue. Heights count from the signal's median. The windows
    have no gradient.

    >>> time = np.arange(2000) / 500
    >>> bump = np.exp(-(((time - 2) / 0.3) ** 2))
    >>> windows_from_cues(bump, 500.0, [1.0]).round(1).tolist()
    [[1.8, 2.3]]
    """
    check_number("search", search, above=0)
    check_number("prominence", prominence, above=0, most=1)
    signal, rate = centred(samples, fs)
    height, times = np.nan_to_num(np.abs(signal)), np.asarray(cues, dtype=float).ravel()
    rows = []
    for cue in times:
        if not 0 <= cue < height.size / rate:
            raise InputError(
                f"the cue at {cue:g} s lies outside the recording, which lasts "
                f"{height.size / rate:g} s: check the cues' unit and the sampling rate"
            )
        begin, end = int(np.ceil(cue * rate)), min([cue + search, *times[times > cue]])
        part = height[begin : int(end * rate)]
        if not part.any():
            raise InputError(f"the signal is flat or missing after the cue at {cue:g} s")
        tall = np.flatnonzero(part >= prominence * part.max())
        start = tall[0] - _flank(part[tall[0] :], part[: tall[0]][::-1], prominence * part.max())
        stop = (
            tall[-1]
            + 1
            + _flank(part[tall[-1] :: -1], part[tall[-1] + 1 :], prominence * part.max())
        )
        rows.append(((begin + start) / rate, (begin + stop) / rate))
    return np.array(rows).reshape(-1, 2)


def _flank(inward: np.ndarray, outward: np.ndarray, level: float) -> int:
    """How far the half height of the peak at the head of `inward` lies along `outward`."""
    half = inward[: _run(inward >= level)].max() / 2
    return _run(outward >= half) - _run(inward < half)


def _run(mask: np.ndarray) -> int:
    """The number of leading Trues."""
    return int(np.argmin(np.append(mask, False)))


def centred(samples: ArrayLike, fs: float) -> tuple[np.ndarray, int]:
    """One channel after the paper's low-pass, less its median, and the rate that it then has."""
    if np.ndim(samples) != 1:
        raise InputError(f"one channel is needed, of shape (time,), not {np.shape(samples)}")
    sensor = Sensor()
    signal = np.asarray(condition(sensor, samples, fs)[0], dtype=float)
    if np.isnan(signal).all():
        raise InputError("the recording holds only gaps")
    return signal - np.nanmedian(signal), sensor.pulse_rate
