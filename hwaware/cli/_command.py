"""What every command shares: its common options, its parser and its two forms of output."""

import contextlib
import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar

import numpy as np
import tyro
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hwaware._parameters import check_count

T = TypeVar("T")
File = Annotated[Path | None, tyro.conf.arg(metavar="FILE")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """Options of every command."""

    json: bool = False
    """Print one JSON object in place of the tables."""
    seed: int = 0
    """Seed of every random draw."""

    def __post_init__(self) -> None:
        check_count("--seed", self.seed, least=0, most=2**31 - 1)


@dataclasses.dataclass(frozen=True, kw_only=True)
class PlotOptions(Options):
    """Options of every command that has something to draw."""

    plot: File = None
    """Draw the result to this PNG, SVG or PDF file."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.plot is not None:
            from hwaware.plots._internal import check_plot_path

            check_plot_path(self.plot)


def parse(options: type[T], command: str, argv: Sequence[str]) -> T:
    """Fill the dataclass `options` from the arguments of `hwaware <command>`."""
    return tyro.cli(
        options,
        args=argv,
        prog=f"hwaware {command}",
        config=(tyro.conf.FlagCreatePairsOff, tyro.conf.DisallowNone),
    )


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> Table:
    """A table for people. Its cells are plain text, whatever they hold."""
    result = Table(title=Text(title), title_justify="left", box=box.SIMPLE_HEAD)
    result.show_header = any(header)
    result.min_width = len(title)
    for index, name in enumerate(header):
        result.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        result.add_row(*(Text(str(cell)) for cell in row))
    return result


def report(options: Options, result: Mapping[str, Any], *tables: Table | str) -> None:
    """Print `result` as JSON if that was asked for, and the tables otherwise."""
    if options.json:
        # The work is done, so a reader that has left is no failure.
        with contextlib.suppress(BrokenPipeError):
            print(json.dumps(result, allow_nan=False, default=_plain), flush=True)
        return
    console = _Console(markup=False, highlight=False)
    for item in tables:
        console.print(item, soft_wrap=isinstance(item, str))


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Print no more, where rich would exit with the status 1."""
        self.quiet = True


def _plain(value: object) -> Any:
    return str(value) if isinstance(value, Path) else np.asarray(value).tolist()
