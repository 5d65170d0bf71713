"""Units as people write them in headers."""

import re
import unicodedata

_BASES = {
    "s": ("s", "sec", "secs", "second", "seconds"),
    "V": ("v", "volt", "volts"),
    "A": ("a", "amp", "amps", "ampere", "amperes"),
    "S": ("s", "siemens"),
    "ohm": ("ohm", "ohms", "\N{GREEK SMALL LETTER OMEGA}"),
    "Hz": ("hz",),
}
_PREFIXES = {
    **{"": 1.0, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "k": 1e3, "g": 1e9},
    **{"pico": 1e-12, "nano": 1e-9, "micro": 1e-6, "milli": 1e-3, "kilo": 1e3, "mega": 1e6},
    **{"\N{GREEK SMALL LETTER MU}": 1e-6, "meg": 1e6},
}
_LONG_TIMES = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), 86400.0),
}
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d", "()[]")


def si_factor(unit: str | None, base: str) -> float | None:
    """How many of `base` (s, V, A, S, ohm or Hz) one `unit` is; None if it is no such unit.

    >>> si_factor("ms", "s"), si_factor("MOhm", "ohm"), si_factor("mmHg", "V")
    (0.001, 1000000.0, None)
    """
    written = unicodedata.normalize("NFKC", unit or "").replace(" ", "").rstrip(".")
    lower = written.lower()
    if base == "s" and lower in _LONG_TIMES:
        return _LONG_TIMES[lower]
    for name in _BASES[base]:
        prefix = lower.removesuffix(name)
        if lower.endswith(name) and prefix in _PREFIXES:
            # Nobody records megavolts or megaseconds, so only for these does the case of M count.
            if prefix == "m" and base in ("ohm", "Hz"):
                if written == f"m{name}" and written.isascii():
                    return None
                return 1e6 if written[0] == "M" else 1e-3
            return _PREFIXES[prefix]
    return None


def unit_ratio(unit: str | None, wanted: str | None) -> float | None:
    """How many of `wanted` one `unit` is; None if they are not known to measure the same.

    >>> unit_ratio("V", "mV"), unit_ratio("mmHg", "mmHg"), unit_ratio("ms", "mV")
    (1000.0, 1.0, None)
    """
    if unit == wanted:
        return 1.0
    factors = ((si_factor(unit, base), si_factor(wanted, base)) for base in _BASES)
    return next((own / other for own, other in factors if own and other), None)


def is_unit(word: str) -> bool:
    """Whether `word` is a unit that `si_factor` knows."""
    return any(si_factor(word, base) for base in _BASES)


def split_unit(heading: str) -> tuple[str, str | None]:
    """The name and the unit in a column's heading. A name such as `start_s` keeps its ending.

    >>> [split_unit(heading) for heading in ("ECG (mV)", "t/ms", "start_s", "lead_a")]
    [('ECG', 'mV'), ('t', 'ms'), ('start_s', 's'), ('lead_a', None)]
    """
    heading = " ".join(heading.translate(_WIDE_BRACKETS).split())
    if match := re.fullmatch(r"(.+?)[ _]?[(\[] ?([^()\[\]]*?) ?[)\]]", heading):
        return match[1], match[2] or None
    if (match := re.fullmatch(r"(.+?)(?: ?/ ?| in |, ?)(\w+)", heading)) and is_unit(match[2]):
        return match[1], match[2]
    match = re.fullmatch(r".+[ _](\w+?)", heading)
    # "Lead V" and "ramp_a" end in a letter that is part of the name.
    if match and is_unit(match[1]) and (len(match[1]) > 1 or _ends_in_symbol(heading)):
        return heading, match[1]
    return heading, None


def _ends_in_symbol(heading: str) -> bool:
    return bool(re.search(r"(?i)([ _]s|(?<!lead)_v)$", heading))
