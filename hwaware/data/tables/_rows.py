"""The rows of a text table as numbers: quickly where they are plain, else cell by cell."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from hwaware._errors import InputError
from hwaware.data.tables._layout import Layout, is_blank, split_cells
from hwaware.data.tables._numbers import parse_columns

MAX_CELLS = 2**28
_PIECE = 2**21
_NUMBER_STARTS = frozenset("0123456789-")
_DECIMAL_COMMA = re.compile(r"(?<!\d)0,\d|,\d{1,2}(?!\d)|,\d{4}")


def parse_rows(
    text: str, layout: Layout
) -> tuple[np.ndarray, dict[int, Sequence[str]], Sequence[str | None], list[int]]:
    """The values, the columns of words, the units, and the numbers of empty lines between rows."""
    empty: list[int] = []
    words: dict[int, Sequence[str]] = {}
    blocks, last = [], 0
    try:
        for rows, lines in _pieces(text, layout.start, empty):
            blocks.append(_plain(rows, layout.separator))
            last = lines[-1]
        values = np.concatenate([block for block, _ in blocks])
        if len({comma for _, comma in blocks}) > 1 or _misfits(values.shape[1], layout):
            raise ValueError
        units = list(layout.units or [None] * values.shape[1])
    except ValueError:
        empty.clear()
        pieces = list(_pieces(text, layout.start, empty))
        if not pieces:
            raise InputError("it holds no rows of numbers") from None
        lines = np.concatenate([lines for _, lines in pieces])
        columns = _columns([row for rows, _ in pieces for row in rows], lines, layout)
        (values, words, units), last = parse_columns(columns, lines, layout), lines[-1]
    return values, words, units, [line for line in empty if line < last]


def _pieces(text: str, start: int, empty: list[int]) -> Iterator[tuple[list[str], np.ndarray]]:
    """Rows with their line numbers, a few at a time: as strings they take ten times the text."""
    at, first = 0, 1
    while at < len(text):
        end = text.find("\n", at + _PIECE) % (len(text) + 1)
        lines = text[at:end].split("\n")
        numbers = first + np.arange(len(lines))
        keep = numbers > start
        for index in [n for n, line in enumerate(lines) if line[:1] not in _NUMBER_STARTS]:
            if keep[index] and is_blank(lines[index]):
                keep[index] = False
                if not lines[index].strip(' \t,;|"'):
                    empty.append(first + index)
        if keep.any():
            yield lines if keep.all() else [lines[n] for n in np.flatnonzero(keep)], numbers[keep]
        at, first = end + 1, first + len(lines)


def _plain(rows: list[str], separator: str | None) -> tuple[np.ndarray, bool]:
    """Full rows of numbers, and whether they have decimal commas. Anything else is a ValueError."""
    joined = "\n".join(rows) if separator != "," else ""
    comma = "," in joined and "." not in joined and bool(_DECIMAL_COMMA.search(joined))
    if comma:
        rows = joined.replace(",", ".").split("\n")
    return np.loadtxt(rows, delimiter=separator, comments=None, ndmin=2), comma


def _misfits(width: int, layout: Layout) -> bool:
    return layout.names is not None and width != len(layout.names)


def _columns(rows: list[str], lines: np.ndarray, layout: Layout) -> list[list[str]]:
    cells = [split_cells(row, layout.separator, layout.spaced_units) for row in rows]
    for row in cells:
        while row and not row[-1]:
            row.pop()
    counts = np.array([len(row) for row in cells])
    width = counts.max() if layout.names is None else len(layout.names)
    # Spaces cannot show which cell of a short row is the empty one.
    wrong = counts != width if layout.separator is None else counts > width
    if wrong.any():
        at = int(np.argmax(wrong))
        header = f"the header has {width} ({', '.join(layout.names)})" if layout.names else None
        raise InputError(
            f"line {lines[at]} has {counts[at]} cells, but {header or f'others have {width}'}: "
            "separate the cells with semicolons or tabs, and name every column"
        )
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{len(rows):,} rows of {width:,} cells pass the limit of {MAX_CELLS:,}")
    return [[row[at] if at < len(row) else "" for row in cells] for at in range(width)]
