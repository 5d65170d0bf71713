"""Numbers as spreadsheets spell them: decimal commas, grouped thousands, units, missing values."""

import re
from collections.abc import Sequence

import numpy as np

from hwaware._errors import InputError
from hwaware.data.tables._layout import MISSING, Layout
from hwaware.data.tables._marks import refusal, split_quantity
from hwaware.data.tables._units import unit_ratio

_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2019": "'"})
_NUMERIC = re.compile(r"[-+]?[\d.,' ]*\d[.,]?([eE][-+]?\d+)?")
# For each decimal mark, a number whose thousands are grouped.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}


def is_number(cell: str) -> bool:
    """Whether a cell is spelled as a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(cell.translate(_SPELLINGS)))


def parse_columns(
    columns: list[list[str]], lines: np.ndarray, layout: Layout
) -> tuple[np.ndarray, dict[int, Sequence[str]], list[str | None]]:
    """The values of the cells, the columns that hold words, and each column's unit.

    `lines` numbers the rows.
    """
    units = list(layout.units or [None] * len(columns))
    spelled, scales = [], []
    for index, column in enumerate(columns):
        cells = [cell if cell.isascii() else cell.translate(_SPELLINGS) for cell in column]
        cells, scale, units[index] = _in_one_unit(cells, units[index], units)
        spelled.append(cells)
        scales.append(scale)
    mark = _decimal_mark(spelled, lines, layout.separator)
    values = np.full((len(lines), len(columns)), np.nan)
    words: dict[int, Sequence[str]] = {}
    for index, column in enumerate(spelled):
        parsed = [_number(cell, mark) for cell in column]
        bad = [row for row, value in enumerate(parsed) if value is None]
        if not bad:
            values[:, index] = np.array(parsed) * scales[index]
        elif len(bad) >= sum(cell.lower() not in MISSING for cell in column) / 2 and not any(
            _NUMERIC.fullmatch(column[row]) for row in bad
        ):
            words[index] = columns[index]
        else:
            raise InputError(f"line {lines[bad[0]]}: {refusal(columns[index][bad[0]])}")
    return values, words, units


def _in_one_unit(
    cells: list[str], heading: str | None, others: Sequence[str | None]
) -> tuple[list[str], np.ndarray | float, str | None]:
    """The cells without their units, the factors to the column's unit, and that unit.

    It is the heading's, else the first among the table's `others` that fits, else the first cell's.
    The cells stay as they are unless all are then in it: a bare number is in the heading's alone.
    """
    parts = {
        row: split_quantity(cell)
        for row, cell in enumerate(cells)
        if not cell[-1:].isdigit() and cell.lower() not in MISSING
    }
    found = list(dict.fromkeys(unit for _, unit in parts.values()))
    if not found or None in found or (heading is None and any(c[-1:].isdigit() for c in cells)):
        return cells, 1.0, heading
    unit = heading or next(one for one in (*others, found[0]) if unit_ratio(found[0], one))
    ratios = {one: unit_ratio(one, unit) for one in found}
    if None in ratios.values():
        return cells, 1.0, heading
    bare, scale = list(cells), np.ones(len(cells))
    for row, (number, own) in parts.items():
        bare[row], scale[row] = number, ratios[own]
    return bare, scale, unit


def _decimal_mark(columns: list[list[str]], lines: np.ndarray, separator: str | None) -> str:
    """The file's one decimal mark. Only `1,234` with no other clue is in doubt."""
    doubtful = None
    for column in columns:
        for row, cell in enumerate(column):
            if "," in cell and _NUMERIC.fullmatch(cell):
                if not _GROUPED["."].fullmatch(cell):
                    return ","
                if "." in cell or cell.count(",") > 1:
                    return "."
                doubtful = doubtful or (lines[row], cell)
    pointed = (cell for column in columns for cell in column if "." in cell)
    if doubtful is None or any(_NUMERIC.fullmatch(cell) for cell in pointed):
        return "."
    # Spreadsheets separate with semicolons only where the comma is taken by decimals.
    if separator == ";":
        return ","
    raise InputError(
        f"line {doubtful[0]}: the comma in {doubtful[1]!r} could mark decimals or thousands: "
        "save the file with decimal points and no thousands separator"
    )


def _number(cell: str, mark: str) -> float | None:
    if mark == "," and "." in cell and not _GROUPED[","].fullmatch(cell):
        return None
    if mark == "." or "." not in cell:
        try:
            return None if "_" in cell else float(cell.replace(mark, "."))
        except ValueError:
            pass
    if _GROUPED[mark].fullmatch(cell):
        return float(re.sub(rf"[^-+\d{mark}]", "", cell).replace(mark, "."))
    return np.nan if cell.lower() in MISSING else None
