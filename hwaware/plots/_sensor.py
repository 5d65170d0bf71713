"""Pictures of the sensor at work, after Figs. 2 and 3 of its paper."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hwaware.circuits.sensor import Detections, Response
from hwaware.data._internal import Events
from hwaware.plots._figure import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVENTS_SHOWN = 8
_SECONDS_SHOWN = 60.0


def plot_run(
    path: str | Path, response: Response, events: Events, start: float, title: str
) -> None:
    """Signal, resistance and detections from `start` seconds on: eight events, or a minute."""
    end = start + _SECONDS_SHOWN
    if events.windows is not None:
        shown = events.windows[events.windows[:, 1] > start][:_EVENTS_SHOWN]
        lead = 2 * np.diff(shown).mean()
        start, end = max(start, shown[0, 0] - lead), shown[-1, 1] + lead
    span = start, min(end, response.detections.times[-1])
    with figure(path, 10, 6) as drawing:
        panels = drawing.subplots(3, 1, sharex=True)
        draw_trace(panels[0], panels[1], response, span)
        draw_detections(panels[2], response.detections.between(*span))
        draw_events(panels, events, span)
        panels[0].set_title(title, loc="left", parse_math=False)
        drawing.legend(loc="outside lower center", ncols=4)


def draw_trace(upper: "Axes", lower: "Axes", response: Response, span: tuple[float, float]) -> None:
    """The pulses' voltage and the device's resistance over `span` seconds."""
    voltage, ohms = np.asarray(response.voltage), np.asarray(response.trajectory)
    times = np.linspace(0, response.detections.times[-1], voltage.size, endpoint=False)
    shown = slice(*np.searchsorted(times, span))
    upper.plot(times[shown], voltage[shown], linewidth=0.4)
    upper.set_ylabel("amplified signal (V)")
    lower.plot(times[shown], ohms[shown] / 1e3, color="tab:red", linewidth=1)
    lower.set_ylabel("resistance (k\u03a9)")


def draw_detections(axes: "Axes", found: Detections, *, label: bool = True) -> None:
    """Each batch's feature, the threshold, and the batches that pass it."""
    percent, flags = 100 * np.asarray(found.feature), np.asarray(found.flags)
    hide = "" if label else "_"
    axes.vlines(found.times, 0, percent, color="0.6", linewidth=0.8)
    axes.axhline(
        100 * float(found.threshold), color="black", linewidth=0.8, label=f"{hide}threshold"
    )
    axes.plot(found.times[flags], percent[flags], ".", color="tab:green", label=f"{hide}detection")
    axes.set_ylabel("change in a batch (%)")


def draw_events(panels: Sequence["Axes"], events: Events, span: tuple[float, float]) -> None:
    """Shade the windows and mark the cues, on panels that share their time axis."""
    windows = () if events.windows is None else events.windows
    cues = () if events.cues is None else events.cues
    for row, axes in enumerate(panels):
        for at, window in enumerate(w for w in windows if w[1] > span[0] and w[0] < span[1]):
            name = None if row or at else "event"
            axes.axvspan(*window, color="tab:cyan", alpha=0.15, linewidth=0, label=name)
        for at, cue in enumerate(cue for cue in cues if span[0] <= cue <= span[1]):
            name = None if row or at else "cue"
            axes.axvline(cue, color="tab:red", linestyle="--", linewidth=0.7, label=name)
    panels[-1].set(xlabel="time (s)", xlim=span)
