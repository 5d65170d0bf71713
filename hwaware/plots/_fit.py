"""A fit beside its measurements."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hwaware.devices import DeviceFit, NoiseFit, PulseTrain, Sweep
from hwaware.devices._internal import mean_and_sigma, time_slot
from hwaware.plots._figure import figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_fit(
    path: str | Path,
    traces: Sequence[PulseTrain | Sweep],
    switching: DeviceFit | None,
    noise: NoiseFit | None,
) -> None:
    """Draw a row for each kind of measurement: the held-out data, the model and its error."""
    kinds = [kind for kind in (PulseTrain, Sweep) if any(isinstance(t, kind) for t in traces)]
    count = len(kinds) + (noise is not None)
    with figure(path, 9, 3.6 * count) as drawing:
        rows = drawing.subplots(count, 2, squeeze=False)
        if switching is not None:
            for row, kind in zip(rows, kinds, strict=False):
                _draw_traces(row, kind, traces, switching)
        if noise is not None:
            _draw_noise(rows[-1], noise)


def _draw_traces(
    row: Sequence["Axes"], kind: type, traces: Sequence[PulseTrain | Sweep], fit: DeviceFit
) -> None:
    from matplotlib.lines import Line2D

    values, errors = row
    for trace, model, held in zip(traces, fit.predicted, fit.held_out, strict=True):
        if not isinstance(trace, kind):
            continue
        if isinstance(trace, Sweep):
            x, y = trace.voltage, trace.current
        else:
            x, y = np.arange(len(model)), trace.conductance
        values.plot(x[~held], 1e6 * y[~held], ".", color="0.8", markersize=2, zorder=1)
        if held.any():
            values.plot(x[held], 1e6 * y[held], ".", color="C0", markersize=2, zorder=2)
            values.plot(x, 1e6 * model, color="C1", linewidth=0.7, zorder=3)
            errors.plot(x[held], 1e6 * (model - y)[held], ".", color="C0", markersize=2)
    across, name = ("voltage (V)", "current (µA)")
    if kind is PulseTrain:
        across, name = ("pulse", "conductance (µS)")
    values.set(xlabel=across, ylabel=name, title=f"{fit.device.model} model")
    keys = [Line2D([], [], color=color) for color in ("0.8", "C0", "C1")]
    values.legend(keys, ["fitted data", "held-out data", "model"])
    errors.axhline(0, color="0.5", linewidth=0.5)
    title = f"Held-out error: {fit.error:.1%} of the range, RMS"
    errors.set(xlabel=across, ylabel=f"error in {name}", title=title)


def _draw_noise(row: Sequence["Axes"], fit: NoiseFit) -> None:
    groups, slots = fit.held_out, time_slot(fit.held_out.time)
    siemens = np.linspace(fit.g_off, fit.g_on, 100)
    for index, slot in enumerate(np.unique(slots)):
        own = slots == slot
        time, color = float(np.median(groups.time[own])), f"C{index}"
        curves = mean_and_sigma(fit.noise, siemens, time)
        for axes, points, curve in zip(row, (groups.mean, groups.sigma), curves, strict=True):
            axes.plot(1e6 * groups.conductance[own], 1e6 * points[own], ".", color=color)
            axes.plot(1e6 * siemens, 1e6 * curve, color=color, label=f"{time:.2g} s")
    for axes, name in zip(row, ("mean change", "standard deviation"), strict=True):
        axes.set(xlabel="programmed conductance (µS)", ylabel=f"{name} (µS)")
        axes.set_title("Held-out cells (dots) and the model (lines)")
    row[0].legend()
