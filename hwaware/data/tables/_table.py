"""The one reader of numeric text tables."""

import dataclasses
import datetime
import itertools
import re
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data.tables._layout import MISSING, find_layout
from hwaware.data.tables._marks import refusal, split_quantity, why_marked
from hwaware.data.tables._numbers import is_number
from hwaware.data.tables._rows import parse_rows
from hwaware.data.tables._text import read_text
from hwaware.data.tables._units import si_factor

# The full-width digits, signs and point that East Asian keyboards type.
_WIDE_DIGIT = re.compile("[\uff10-\uff19]")
_WIDE_NUMBER = re.compile(r"(?<!\w)[\uff0b\uff0d\uff0e\uff10-\uff19]+")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    """The columns of a text file.

    Attributes:
        path: The file, for messages.
        names: The headings without their units, or None where there is no header.
        units: The unit of each column, or None where neither its heading nor its cells give one.
        values: (rows, columns) float64. Empty cells, and columns of words, are NaN.
        words: The cells of each column that holds words instead of numbers, by its index.
        empty_lines: The numbers of the empty lines between rows, which were passed over.
    """

    path: Path
    names: tuple[str, ...] | None
    units: tuple[str | None, ...]
    values: np.ndarray
    words: Mapping[int, Sequence[str]]
    empty_lines: tuple[int, ...] = ()

    def find(self, *names: str) -> int | None:
        """The index of the column with the first of these names that occurs, or None.

        Case, spaces and underscores do not count, and `start` also finds `start_ms`.
        """
        for name in names:
            found = [
                index
                for index, (own, unit) in enumerate(zip(self.names or (), self.units, strict=False))
                if plain(own) in (plain(name), plain(name + (unit or "")))
            ]
            if len(found) > 1:
                raise InputError(f"{self.path} has {len(found)} columns named {name!r}")
            if found:
                return found[0]
        return None

    def index(self, column: str | int) -> int:
        """The index of a column that must exist."""
        width = self.values.shape[1]
        found = self.find(column) if isinstance(column, str) else column
        if found is None or not 0 <= found < width:
            has = ", ".join(self.names) if self.names else f"{width} columns and no header"
            raise InputError(f"{self.path} has no column {column!r}: it has {has}")
        return found

    def column(self, column: str | int) -> np.ndarray:
        """The numbers of a column, as written."""
        index = self.index(column)
        if index in self.words:
            cells = [cell for cell in self.words[index] if cell.lower() not in MISSING]
            # The worst is named: a word before a number with a unit, and that before a number.
            word = max(cells, key=lambda c: (not is_number(split_quantity(c)[0]), not is_number(c)))
            raise InputError(f"{self.path}: in column {self._name(index)}, {refusal(word)}")
        return self.values[:, index]

    def is_marked(self, index: int) -> bool:
        """Whether a column of words is meant as numbers, such as `(0.5)`. `column` refuses it."""
        cells = (cell for cell in self.words.get(index, ()) if cell.lower() not in MISSING)
        numerals = [
            is_number(cell) or bool(why_marked(cell)) for cell in itertools.islice(cells, 999)
        ]
        return 2 * sum(numerals) > len(numerals)

    def si(self, column: str | int, base: str) -> np.ndarray:
        """A column in `base` (s, V, A, S, ohm or Hz). One with no unit is taken to be in it.

        Times may be clock readings: `01:30.5` is 90.5 s, and ISO dates count from the first.
        """
        index = self.index(column)
        if base == "s" and (seconds := clock_seconds(self.words.get(index, ()))) is not None:
            return seconds
        values, unit = self.column(index), self.units[index]
        factor = 1.0 if unit is None else si_factor(unit, base)
        if factor is None:
            raise InputError(
                f"{self.path}: column {self._name(index)} is in {unit!r}, "
                f"which is not a known multiple of {base}"
            )
        return values * factor

    def _name(self, index: int) -> str:
        return repr(self.names[index]) if self.names else str(index)


def plain(name: str) -> str:
    """A name without what people vary: case, spaces, underscores and hyphens."""
    return re.sub(r"[\s_-]", "", name).casefold()


def read_table(path: str | Path) -> Table:
    """Read a table of numbers, however it was saved, or say what makes it ambiguous."""
    text = read_text(path)
    if '""' in text:
        # How pandas and the csv module write a missing value in a table of one column. Above a
        # heading, it is an empty row.
        text = re.sub(r'(?mi)^""$(?!(\n""){0,9}\n"?(?!(nan?|n/a|null|none)\b)[^\W\d])', "nan", text)
    if not text.isascii() and _WIDE_DIGIT.search(text):
        text = _WIDE_NUMBER.sub(lambda number: unicodedata.normalize("NFKC", number[0]), text)
    try:
        layout = find_layout(text)
        values, words, units, empty = parse_rows(text, layout)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    width = values.shape[1]
    names = layout.names or ("",) * width
    # A spreadsheet's margin is a column with neither a name nor a value.
    kept = [
        at for at in range(width) if names[at] or at in words or np.any(~np.isnan(values[:, at]))
    ]
    if not kept:
        raise InputError(f"{path}: it holds no rows of numbers")
    return Table(
        path=Path(path),
        names=layout.names and tuple(names[at] for at in kept),
        units=tuple(units[at] for at in kept),
        values=values if len(kept) == width else values[:, kept],
        words={kept.index(at): cells for at, cells in words.items()},
        empty_lines=tuple(empty),
    )


def clock_seconds(cells: Sequence[str]) -> np.ndarray | None:
    """Seconds from `mm:ss`, `hh:mm:ss` or ISO 8601 cells; None if they are something else."""
    cells = [cell.strip("[]").replace(",", ".") for cell in cells]
    try:
        if cells and all(re.fullmatch(r"(\d+:\d\d(:\d\d)?(\.\d+)?)?", cell) for cell in cells):
            parts = ([float(part or "nan") for part in cell.split(":")] for cell in cells)
            return np.array([sum(x * 60**n for n, x in enumerate(p[::-1])) for p in parts])
        moments = [datetime.datetime.fromisoformat(cell) for cell in cells]
        return np.array([(at - moments[0]).total_seconds() for at in moments]) if cells else None
    except (ValueError, TypeError):
        return None
