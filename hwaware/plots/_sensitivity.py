"""Where a chip loses its accuracy."""

from pathlib import Path
from typing import Any

import numpy as np

from hwaware.plots._figure import figure


def plot_sensitivity(path: Path, result: dict[str, Any], title: str) -> None:
    """The points that each layer loses, and the gradients of the loss, from the command's JSON."""
    layers = result["layers"]
    with figure(
        path, 2.4 + 2.4 * len(result["gradient"]), max(3.4, 1 + 0.22 * len(layers))
    ) as drawing:
        drawing.suptitle(title, parse_math=False)
        lost, *panels = drawing.subplots(1, 1 + len(result["gradient"]), sharey=True)
        points = [result["flawless"]["accuracy"] - layer["accuracy"] for layer in layers.values()]
        lost.barh(list(layers), 100 * np.array(points), color="C3")
        lost.set_title("points lost with flaws here alone")
        lost.invert_yaxis()
        for axes, knob in zip(panels, result["gradient"], strict=True):
            axes.barh(list(layers), [layer["gradient"][knob] for layer in layers.values()])
            axes.set_title(f"d loss / d {knob}")
            axes.locator_params("x", nbins=3)
