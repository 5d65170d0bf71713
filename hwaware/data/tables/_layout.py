"""Finding the separator, the decimal mark and the header of a text table."""

import csv
import dataclasses
import itertools
import re

from hwaware._errors import InputError
from hwaware.data.tables._marks import is_cell_unit, split_quantity, unmarked, why_marked
from hwaware.data.tables._units import is_unit, si_factor, split_unit

# A row that starts with a spreadsheet's error value is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|##+[,;\t]-?\d)|%|//")
_OTHER_UNIT = re.compile(r"(?i)[(\[].*[)\]]|-+|hh?:mm.*")
MISSING = frozenset(("", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"))
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?([.,]?\d[\d.,' \xa0\u202f]*([eE][-+]?\d+)?|inf)", re.I)
_CLOCK = re.compile(r"\[?(\d{4}-\d\d-\d\d[T ])?\d+:\d\d(:\d\d)?([.,]\d+)?(Z|[-+]\d\d:?\d\d)?\]?")
# Below a heading, these are no second heading: an error value, or words before a decimal number.
_DAMAGED = re.compile(r"#[A-Z/0]+[!?]|\D+ [-+]?\d+[.,]\d+")
# A heading in a table that spaces separate: quoted, or a word with the unit that follows it.
_WORD = re.compile(r"""("[^"]*"|'[^']*'|[^\s(\[]+(?: ?[(\[][^)\]]*[)\]])?|\S+)""")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 2000, 2**22
# The separator of a table with one column: any that its lines do not contain.
_NO_SEPARATOR = "|"


@dataclasses.dataclass(frozen=True)
class Layout:
    """How a table is written. `separator` None means spaces; `start` is the first line of data.

    With `spaced_units`, a space between a number and a unit separates no cells.
    """

    separator: str | None
    start: int
    names: tuple[str, ...] | None
    units: tuple[str | None, ...]
    spaced_units: bool = False


def split_cells(line: str, separator: str | None, spaced_units: bool = False) -> list[str]:
    """The cells of a line, without their quotes, their padding and a comment after them."""
    if " # " in line and line[0] in "0123456789-":
        line = line.partition(" # ")[0]
    if separator is None:
        cells = _WORD.findall(line) if re.search(r"""["'(\[]""", line) else line.split()
        cells = [part for cell in cells for part in _unglued(cell)]
        for at in range(len(cells) - 1, 0, -1) if spaced_units else ():
            if _is_unit_of(cells, at):
                cells[at - 1 : at + 1] = [f"{cells[at - 1]} {cells[at]}"]
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    else:
        cells = line.split(separator)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _unglued(cell: str) -> list[str]:
    """A number has no unit attached: what follows it is another cell."""
    first, _, rest = cell.partition(" ")
    return [first, rest] if rest and (_NUMBER.fullmatch(first) or why_marked(first)) else [cell]


def _is_unit_of(cells: list[str], at: int) -> bool:
    """Whether a cell is a unit, and the one before it a number."""
    return (
        0 < at < len(cells) and is_cell_unit(cells[at].strip("()[]")) and _is_numeral(cells[at - 1])
    )


def is_blank(line: str) -> bool:
    """Whether a line holds no data: a comment, or nothing but separators."""
    bare = line.strip(' \t,;|"\xa0')
    return not bare or bool(_COMMENT.match(bare))


def find_layout(text: str) -> Layout:
    """Work out the layout from the first lines of a table."""
    lines = text[: text.find("\n", _SAMPLE_CHARACTERS) % (len(text) + 1)].split("\n")
    head = {}
    for index, line in enumerate(lines):
        if not is_blank(line):
            head[index] = line
            if len(head) == _SAMPLE_LINES:
                break
    if not head:
        raise InputError("it holds no data")
    separator = _separator(list(head.values()))
    layout = _layout(lines, head, separator, False)
    if separator is None and _has_spaced_units(head, layout):
        return _layout(lines, head, separator, True)
    return layout


def _has_spaced_units(head: dict[int, str], layout: Layout) -> bool:
    """Whether units follow the numbers, as against labels such as V in a column of their own."""
    rows = [split_cells(line, None) for index, line in head.items() if index >= layout.start]
    width = max(map(len, rows), default=0)
    names = layout.names if layout.names and len(layout.names) >= width else ("",) * width
    for at in range(1, width):
        units = {cells[at] for cells in rows if _is_unit_of(cells, at)}
        words = {cells[at] for cells in rows if at < len(cells) and cells[at].isalpha()} - units
        labels = any(word.lower() not in MISSING for word in words)
        letters = (names[at] or len(units) > 1) and all(len(unit) == 1 for unit in units)
        if units and not (labels or letters or names[at].lower() in ("unit", "units")):
            return True
    return False


def _layout(
    lines: list[str], head: dict[int, str], separator: str | None, spaced_units: bool
) -> Layout:
    """The layout with this separator. `head` holds the first lines that are not blank."""
    rows = {index: split_cells(line, separator, spaced_units) for index, line in head.items()}
    start = _first_data_line(rows, len(lines))
    width = max((_width(cells) for index, cells in rows.items() if index >= start), default=0)
    above = [cells for index, cells in rows.items() if index < start]
    if not above and start:
        above = _commented_header(lines[:start], separator, width)
    elif above and separator is None and len(above[-1]) > width:
        # Names with spaces in them can still be told apart by wider spaces or tabs.
        above[-1] = re.split(r"\s{2,}|\t", head[list(head)[len(above) - 1]].strip())
        if len(above[-1]) == 1:
            above[-1] = above[-1][0].split()
    return Layout(separator, start, *_header(above, width), spaced_units)


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _CLOCK.fullmatch(cell))


def _is_numeral(cell: str) -> bool:
    """A value, or a number with something around it. Either is data, to be read or refused."""
    return _is_value(cell) or bool(why_marked(cell))


def _width(cells: list[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)


def _separator(written: list[str]) -> str | None:
    # A line such as `360 Hz` is a title.
    lines = [line if line.rstrip().endswith("Hz") else unmarked(line) for line in written]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.I):
        return declared[1]
    numeric = [line for line in lines if not re.search(r"[^\W\deE]", line)]
    # A table with a column of words has no purely numeric line; its end is surely data.
    body = numeric if 2 * len(numeric) >= len(lines) else lines[len(lines) // 2 :]
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in body]
    heading = ["", *lines][lines.index(numeric[0] if numeric else body[0])]
    for separator in ";|\t":
        inside = [line.strip() if separator == "\t" else line for line in bare]
        padding = separator == "\t" and all(",\t" in line for line in inside)
        if any(separator in line for line in inside) and not padding:
            return separator
    with_comma = [line for line in bare if "," in line]
    if not with_comma:
        # Beside a label such as N, the letter V is a label too, and no unit.
        labelled = any(re.fullmatch(r"[\d.]+ +[A-Z]", line) for line in lines)
        if labelled or any(len(line.split()) > 1 and not _CLOCK.fullmatch(line) for line in bare):
            return None
        # One column, or ragged ones that have all ended but the first.
        return "\t" if any("\t" in line for line in bare) or "\t" in heading else _NO_SEPARATOR
    decimal = r"[-+\N{MINUS SIGN}]?\d+(,\d+)?([eE][-+]?\d+)?"
    if not all(re.fullmatch(decimal, word) for line in with_comma for word in line.split()):
        return ","
    if any(len(line.split()) > 1 for line in bare):
        return None
    paired = set(with_comma)
    marked = [
        own.strip()
        for own, line in zip(written, lines, strict=True)
        if own != line and line.strip() in paired
    ]
    return _NO_SEPARATOR if _is_decimal_comma(with_comma, heading, marked) else ","


def _is_decimal_comma(lines: list[str], heading: str, marked: list[str]) -> bool:
    """Whether lines such as `12,5` are one number each, or two whole numbers.

    `marked` are those that were written otherwise, such as `(12,5)` or `12 mV,5 mV`.
    """
    if not all(map(why_marked, marked)):
        return False
    cells = split_cells(heading, ",")
    if _width(cells) == 2 and not is_unit(cells[1]):
        return False
    firsts = [float(line.split(",")[0].replace("\N{MINUS SIGN}", "-")) for line in lines]
    steps = {after - before for before, after in itertools.pairwise(firsts)}
    counts = len(lines) > 2 and len(steps) == 1 and min(steps) > 0
    # A mark that is no unit is refused, with the whole of its cell.
    refused = any(split_quantity(line)[1] is None for line in marked)
    if refused or any(re.search(r",0\d|-0,", line) for line in lines):
        return True
    if (heading or marked) and not counts:
        return True
    if counts and not heading:
        return False
    raise InputError(
        f"{lines[0]!r} could be one number with a decimal comma, or two columns: "
        "add a header line that names each column"
    )


def _first_data_line(rows: dict[int, list[str]], end: int) -> int:
    """The first line with a value, and no word in a column that later holds values."""
    later = list(rows.values())[len(rows) // 2 :]
    width = max(map(_width, later))
    # Marked numbers count only where there are no plain ones: notes may start with a number too.
    for is_data in (_is_value, _is_numeral):
        worded = {
            column
            for column in range(width)
            if not any(is_data(cells[column]) for cells in later if column < len(cells))
        }
        if len(worded) < width:
            break
    marked = any(
        why_marked(cell) for cells in later for at, cell in enumerate(cells) if at not in worded
    )
    fractional = any("." in cell for cells in later for cell in cells)
    named, damaged = False, None
    for index, cells in rows.items():
        kept = [cell for column, cell in enumerate(cells) if column not in worded]
        values = [_is_numeral(cell) if marked else _is_value(cell) for cell in kept]
        # pandas names columns that have no names 0, 1, 2 ...
        numbered = [str(column) for column in range(len(cells))]
        unnamed = cells == ["", *numbered[:-1]] or (cells == numbered and width > 2 and fractional)
        if set(cells) <= {"-", "--", ""}:
            continue
        if unnamed and not named:
            named, damaged = True, None
        elif not marked and _are_headings(kept, width, named):
            named, damaged = _width(cells) >= width, None
        elif any(kept) and all(_is_numeral(cell) or cell.lower() in MISSING for cell in kept):
            return index if damaged is None else damaged
        else:
            # A damaged last line before the data is a row to be refused, and no header.
            if width == 1:
                broken = bool(_DAMAGED.fullmatch(cells[0])) and (named or "#" in cells[0])
            else:
                broken = _width(cells) == width and any(values) and (named or values[0])
            damaged = index if broken else None
            named = _width(cells) >= width and not any(values)
    return end


def _are_headings(cells: list[str], width: int, named: bool) -> bool:
    """Whether cells above plain numbers are such as `1.5 V,2 V`, `1st` or `360 Hz`, and no data."""
    if not any(cells) or not all(why_marked(cell) and cell[-1].isalpha() for cell in cells if cell):
        return False
    unit = split_quantity(cells[0])[1]
    word = unit is None and cells[0].isalnum()
    return bool(si_factor(unit, "Hz")) or (not named and (width > 1 or word))


def _commented_header(lines: list[str], separator: str | None, width: int) -> list[list[str]]:
    """The header that `numpy.savetxt` writes as a comment, if the last comment can be one."""
    comments = [line for line in lines if line.strip(" \t,;")]
    line = comments[-1].strip().lstrip("#%/ ") if comments else ""
    for cells in (split_cells(line, separator), split_cells(line, None)):
        headings = all(len(split_unit(cell)[0].split()) <= 2 for cell in cells)
        if _width(cells) == width and headings and not re.search("[:=]", line):
            return [cells]
    return []


def _header(
    above: list[list[str]], width: int
) -> tuple[tuple[str, ...] | None, tuple[str | None, ...]]:
    """Names and units from the lines above the data. Lines that are too short are titles."""
    above = [cells for cells in above if not re.fullmatch(r"[-=_ ]*|sep=", "".join(cells))]
    if not above:
        return None, ()
    last, units = above[-1], None
    if len(above) > 1 and _width(above[-2]) >= _width(last) and _are_units(last):
        last, units = above[-2], [cell.strip("()[]- ") or None for cell in last]
    if _width(last) == 1 < width:
        return None, ()
    headings = [split_unit(cell) for cell in last[: _width(last)]]
    found = [unit for _, unit in headings]
    for column, unit in enumerate((units or [])[: len(found)]):
        found[column] = unit or found[column]
    return tuple(name for name, _ in headings), tuple(found)


def _are_units(cells: list[str]) -> bool:
    """Whether a line gives units: all its cells do, or the first is surely a unit of time."""
    known = (is_cell_unit(cell) or _OTHER_UNIT.fullmatch(cell) for cell in cells if cell)
    return all(known) or bool(re.fullmatch(r"([\d.]+ )?m?s(ec(onds)?)?", cells[0]))
