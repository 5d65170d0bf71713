"""WFDB headers, read strictly.

The wfdb package's parser passes over what it does not expect: it reads the unit `µV` as `V`, the
gain `1E3` as 1, and loses the baseline after a unit such as `a.u.`.
"""

import contextlib
import dataclasses
import math
import os
import re
import unicodedata
from pathlib import Path

from hwaware._errors import InputError
from hwaware.data.tables._text import read_text

# For each format: the bits of a sample, and the bytes of a block with the samples in it. Blocks of
# no bytes are compressed, or not stored.
FORMATS = {
    **{8: (8, 1, 1), 16: (16, 2, 1), 24: (24, 3, 1), 32: (32, 4, 1), 61: (16, 2, 1)},
    **{80: (8, 1, 1), 160: (16, 2, 1), 212: (12, 3, 2), 310: (10, 4, 3), 311: (10, 4, 3)},
    **{508: (8, 0, 0), 516: (16, 0, 0), 524: (24, 0, 0), 0: (0, 0, 0)},
}
# These split a field at its marks, whatever lies between them, so that an error can name the part.
_RATES = re.compile(r"([^/]*)(?:/([^(]*)(?:\((.*)\))?)?")
_STORAGE = re.compile(r"([^x:+]*)(?:x([^:+]*))?(?::([^+]*))?(?:\+(.*))?")
_CALIBRATION = re.compile(r"([^(/]*)(\([^/]*)?(?:/(.*))?")
# Each pattern with what it asks for.
_COUNT = r"\+?\d{1,18}", "a whole number from 0"
_INTEGER = r"[-+]?\d{1,18}", "a whole number"
_REAL = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", "a number, with a point for any decimals"
# Databases write these in many ways and in either order. They are checked only because a field
# that was split in two moves into them.
_MOMENT = r"\d\d?(\.\d*)?|.*\d[-:/.].+", "a time or a date"


@dataclasses.dataclass(frozen=True)
class Signal:
    """A signal's line in a header. Its physical value is (digital - baseline) / gain."""

    file: Path
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    baseline: int
    initial: int
    unit: str
    name: str


@dataclasses.dataclass(frozen=True)
class Header:
    """A record. It has either signals or segments: their headers (None is a gap) and frames."""

    path: Path
    frame_rate: float
    frames: int | None
    signals: tuple[Signal, ...]
    segments: tuple[tuple[Path | None, int], ...]

    def sharing(self, signal: Signal) -> list[Signal]:
        """The signals in the file of `signal`, in the order of their samples in a frame."""
        group = [other for other in self.signals if other.file == signal.file]
        # It is enough for a file's first signal to give the offset.
        for field, values in (
            ("format", {other.format for other in group}),
            ("byte offset", {other.offset or group[0].offset for other in group}),
        ):
            if len(values) > 1:
                raise InputError(f"{self.path} gives {signal.file.name} more than one {field}")
        return group

    def stored_frames(self, signal: Signal) -> int:
        """The record's length, checked against the size of the file that holds `signal`."""
        file, group = signal.file, self.sharing(signal)
        if signal.format and not file.is_file():
            raise InputError(f"{self.path} needs the signal file {file.name}, which is missing")
        _, size, count = FORMATS[signal.format]
        if not size:
            if self.frames is None:
                raise InputError(
                    f"{self.path} needs a number of samples for format {signal.format}"
                )
            return self.frames
        blocks, rest = divmod(max(file.stat().st_size - group[0].offset, 0), size)
        # A last block may be short. In format 310 its second sample needs all of it.
        samples = blocks * count + min(rest * count // size, 1 if signal.format == 310 else count)
        held = samples // sum(other.per_frame for other in group)
        if self.frames is not None and held < self.frames:
            raise InputError(
                f"{file} is shorter than {self.path.name} says: it holds {held:,} of "
                f"{self.frames:,} samples a signal. It is cut short, or the header's number of "
                "samples, format or byte offset is wrong"
            )
        return held if self.frames is None else self.frames


def read_header(path: Path) -> Header:
    """Parse a `.hea` file."""
    lines = [line.strip() for line in read_text(path, limit=2**24).split("\n")]
    lines = [line for line in lines if line and (line[0] != "#" or line.startswith(path.stem))]
    if not lines:
        raise InputError(f"{path} is not a valid WFDB header: it has no record line")
    # Spaces part the fields, but not within the record's own name, if its files carry that.
    stem = path.stem if lines[-1].startswith((path.stem, "~")) else ""
    line = lines[0]
    try:
        name, count, rates, length, time, date = _fields(line, stem, 6)
        segmented = "/" in name
        expected = int(_field("number of signals", count, _COUNT))
        if segmented:
            expected = int(_field("number of segments", name.partition("/")[2], _COUNT))
        rate = _frame_rate(rates or "250")
        frames = int(_field("number of samples", length or "0", _COUNT))
        _field("base time", time or "0", _MOMENT)
        _field("base date", date or "0", _MOMENT)
        signals: list[Signal] = []
        segments = []
        for line in lines[1:]:
            if segmented:
                segment, length = _fields(line, stem, 2)
                file = None if segment == "~" else _beside(path, "segment name", f"{segment}.hea")
                segments.append((file, int(_field("segment length", length, _COUNT))))
            else:
                signals.append(_signal(path, _fields(line, stem, 9), len(signals)))
    except InputError as error:
        raise InputError(f"{path} is not a valid WFDB header: {error}, in {line[:200]!r}") from None
    if len(lines) - 1 != expected or not expected:
        what = "segments" if segmented else "signals"
        raise InputError(
            f"{path} announces {expected} {what} and describes {len(lines) - 1}: "
            f"check its number of {what}"
        )
    if segments and frames not in (0, total := sum(length for _, length in segments)):
        raise InputError(
            f"{path}: its number of samples is {frames:,}, but its segment lengths sum to {total:,}"
        )
    return Header(path, rate, frames or None, tuple(signals), tuple(segments))


def _fields(line: str, stem: str, count: int) -> list[str]:
    """`count` fields, of which the last takes the rest of the line. Absent ones are empty."""
    kept = stem if line.startswith(stem) else ""
    first, *others = f"_{line[len(kept) :]}".split(maxsplit=count - 1)
    return [kept + first[1:], *others, *[""] * count][:count]


def _field(name: str, text: str, kind: tuple[str, str]) -> str:
    if not re.fullmatch(kind[0], text, re.ASCII):
        raise InputError(
            f"the {name} " + (f"{text[:40]!r} is not {kind[1]}" if text else "is missing")
        )
    return text


def _real(name: str, text: str) -> float:
    if not math.isfinite(value := float(_field(name, text, _REAL))):
        raise InputError(f"the {name} {text[:40]!r} is too large")
    return value


def _parts(name: str, text: str, marks: re.Pattern[str]) -> tuple[str, ...]:
    if not (match := marks.fullmatch(text)):
        raise InputError(f"the {name} in {text[:40]!r} lacks a bracket")
    return match.groups()


def _frame_rate(field: str) -> float:
    rate, counter, base = _parts("base counter value", field, _RATES)
    for name, text in (("counter frequency", counter), ("base counter value", base)):
        if text is not None:
            _real(name, text)
    if _real("sampling frequency", rate) <= 0:
        raise InputError(f"the sampling frequency {rate!r} is not above 0")
    return float(rate)


def _signal(header: Path, fields: list[str], index: int) -> Signal:
    file, storage, calibration, resolution, zero, initial, checksum, block, name = fields
    format, *layout = _parts("format", storage, _STORAGE)
    if int(_field("format", format, _COUNT)) not in FORMATS:
        raise InputError(f"the format {format} is none of {', '.join(map(str, sorted(FORMATS)))}")
    per_frame, skew, offset = (
        0 if text is None else int(_field(what, text, _COUNT))
        for what, text in zip(("samples per frame", "skew", "byte offset"), layout, strict=True)
    )
    gain, baseline, unit = _parts("gain", calibration or "0", _CALIBRATION)
    # The format's defaults: 200 steps a unit, and millivolts.
    steps, unit = _real("gain", gain) or 200.0, unit or "mV"
    if baseline is not None:
        _field("baseline", baseline, (rf"\({_INTEGER[0]}\)", "a whole number in brackets"))
    if re.search(r"\([-+]?\d+\)$", unit):
        raise InputError(f"the baseline must come before the units, not after them as in {unit!r}")
    _field("ADC resolution", resolution or "0", _COUNT)
    middle = int(_field("ADC zero", zero or "0", _INTEGER))
    first = int(_field("initial value", initial, _INTEGER)) if initial else middle
    _field("checksum", checksum or "0", _INTEGER)
    _field("block size", block or "0", _INTEGER)
    return Signal(
        file=_beside(header, "file name", file),
        format=int(format),
        per_frame=per_frame or 1,
        skew=skew,
        offset=offset,
        gain=steps,
        baseline=middle if baseline is None else int(baseline[1:-1]),
        initial=first,
        unit=unit,
        name=name or str(index),
    )


def _beside(header: Path, field: str, name: str) -> Path:
    """A header may name only files beside it."""
    if Path(name).name != name or "\\" in name:
        raise InputError(f"the {field} {name!r} is not that of a file beside the header")
    if name.isascii():
        return header.with_name(name)
    # macOS may have stored accents apart, and an old archive may have kept a legacy code page.
    spellings = [name, *(unicodedata.normalize(form, name) for form in ("NFC", "NFD"))]
    with contextlib.suppress(UnicodeError):
        spellings.append(os.fsdecode(name.encode("cp1252")))
    spellings.sort(key=lambda spelling: not spelling.startswith(header.stem))
    files = (header.with_name(spelling) for spelling in spellings)
    return next((file for file in files if file.is_file()), header.with_name(name))
