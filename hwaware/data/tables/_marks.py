"""What people write around a number in a cell: a unit, brackets, a sign after it."""

import re

from hwaware.data.tables._units import is_unit

_DIGITS = r"[.,]?\d(?:[\d.,'\u2019 \xa0\u202f]*\d)?[.,]?(?:[eE][-+]?\d+)?"
_SIGN = r"[-+\N{MINUS SIGN}]"
_SYMBOL = r"[<>≤≥~≈±$€£]=?"
_WORD = r"(?:[^\W\d_]|[%°])(?:[^\W\d_]|[./])*"
_QUANTITY = re.compile(rf"({_SIGN}?{_DIGITS})\s*(?:({_WORD})|[(\[]({_WORD})[)\]])")
_OTHER_UNITS = re.compile(r"(?i)%|a\.?u\.?|nu|adu|counts?|mmhg|bpm|°c")
# Each form of a cell with why it is not read.
_CAUSES = {
    re.compile(rf"[(\[]\s*{_SIGN}?{_DIGITS}\s*(?:{_WORD})?[)\]]\s*(?:{_WORD})?"): (
        "brackets may or may not mean a negative number: leave them out, and write any minus sign"
    ),
    re.compile(rf"{_DIGITS}\s*(?:{_WORD})?{_SIGN}\s*(?:{_WORD})?"): (
        "a sign must come before the number"
    ),
    _QUANTITY: (
        "a unit in a cell must be a known one that fits the rest of its column: "
        "write plain numbers, with the unit in the heading"
    ),
    re.compile(rf"{_SIGN}?{_SYMBOL}\s*{_SIGN}?{_DIGITS}\s*(?:{_WORD})?|{_SIGN}?{_DIGITS}[*?]+"): (
        "write the number alone, without the symbol beside it"
    ),
}
_AROUND = re.compile(
    rf"(?:[(\[]|{_SYMBOL})(?={_SIGN}?[.,]?\d)"
    rf"|(?<=\d)(?:[ \xa0\u202f]?({_WORD}))?[)\]]?{_SIGN}?(?![^\s,;|\"])"
)


def is_cell_unit(word: str) -> bool:
    """Whether `word` is known as a unit, even one that cannot be converted."""
    return is_unit(word) or bool(_OTHER_UNITS.fullmatch(word))


def split_quantity(cell: str) -> tuple[str, str | None]:
    """A cell's number and its unit, if it is a number with a known unit.

    >>> split_quantity("0,5 mV"), split_quantity("2nd place")
    (('0,5', 'mV'), ('2nd place', None))
    """
    match = _QUANTITY.fullmatch(cell)
    if match and is_cell_unit(unit := match[2] or match[3]):
        return match[1], unit
    return cell, None


def why_marked(cell: str) -> str | None:
    """Why a number with something around it may not be read. None if the cell is no such thing."""
    return next((cause for form, cause in _CAUSES.items() if form.fullmatch(cell)), None)


def refusal(cell: str) -> str:
    """The end of a message that refuses a cell."""
    cause = why_marked(cell)
    return f"{cell!r} is not a " + (f"plain number: {cause}" if cause else "number")


def unmarked(line: str) -> str:
    """A line with its numbers bare, to tell what separates them.

    >>> unmarked("(0,5);1,5-;2,5 mV;3,5 N")
    '0,5;1,5;2,5;3,5 N'
    """
    return _AROUND.sub(lambda m: m[0] if m[1] and not is_cell_unit(m[1]) else "", line)
