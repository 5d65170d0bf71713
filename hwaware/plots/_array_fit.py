"""An array's fit beside its measured currents."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from hwaware.crossbar import ArrayFit
from hwaware.plots._figure import figure


def plot_array_fit(
    path: str | Path,
    ideal: np.ndarray,
    currents: np.ndarray,
    fit: ArrayFit,
    errors: Mapping[str, float],
) -> None:
    """Draw the held-out errors by current and by column, and the `errors` of several models."""
    columns = np.arange(currents.shape[1])
    with figure(path, 12, 3.8) as drawing:
        by_current, by_column, models = drawing.subplots(1, 3)
        for name, color, model in (("ideal product", "0.7", ideal), ("fit", "C0", fit.held_out)):
            error = 1e6 * (model - currents)
            dots = {"color": color, "markersize": 2, "rasterized": True}
            by_current.plot(1e6 * currents.ravel(), error.ravel(), ".", label=name, **dots)
            by_column.plot(columns, np.sqrt(np.mean(error**2, 0)), ".-", color=color)
        by_current.axhline(0, color="0.3", linewidth=0.5)
        by_current.set(xlabel="measured current (µA)", ylabel="predicted - measured (µA)")
        by_current.set_title("Held-out inputs")
        by_current.legend(markerscale=4)
        by_column.set(xlabel="column", ylabel="RMS error (µA)", ylim=(0, None), title="By column")
        by_column.locator_params(axis="x", integer=True)
        colors = ["C0" if error == fit.error else "0.7" for error in errors.values()]
        bars = models.barh(list(errors), [100 * error for error in errors.values()], color=colors)
        models.bar_label(bars, fmt="%.3g", padding=2)
        models.invert_yaxis()
        for axes in (by_current, by_column):
            axes.yaxis.set_major_formatter("{x:.3g}")
        models.set(xlabel="RMS error (% of the ideal currents' RMS)", title="Beside simpler models")
