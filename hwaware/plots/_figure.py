"""One way to make and save every plot."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hwaware._errors import InputError
from hwaware._output import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "font.size": 9,
}


def check_plot_path(path: str | Path) -> None:
    """Refuse a name that cannot be drawn to, before any long work."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot draw to {path}: end its name with {', '.join(_SUFFIXES)}")


@contextlib.contextmanager
def figure(path: str | Path, width: float = 8, height: float = 4) -> Iterator["Figure"]:
    """Yield a figure of the given size in inches, and save it to `path`."""
    import matplotlib
    from matplotlib.figure import Figure

    check_plot_path(path)
    with matplotlib.rc_context(_STYLE):
        drawing = Figure(figsize=(width, height), dpi=110, layout="constrained")
        yield drawing
        with replacing(path) as partial:
            drawing.savefig(partial)
