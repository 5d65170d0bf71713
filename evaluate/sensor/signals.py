"""Signals with known events, and how a picture marks those events."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes


class Labelled(NamedTuple):
    """Volts at `fs` hertz, and each event's (start, end) and cue in seconds."""

    samples: np.ndarray
    fs: float
    windows: np.ndarray
    cues: np.ndarray | None = None


def mark_events(panels: Sequence[Axes], windows: np.ndarray, cues: np.ndarray) -> None:
    """Shade the events in every panel. The first panel names the marks, for a legend."""
    for axes in panels:
        shades = [axes.axvspan(*window, color="tab:cyan", alpha=0.15, lw=0) for window in windows]
        lines = [axes.axvline(cue, color="tab:red", ls="--", lw=0.7) for cue in cues]
        if axes is panels[0]:
            shades[0].set_label("event")
            lines[0].set_label("cue")
