"""EDF and BDF headers, checked field by field.

edfio decodes the samples, but it trusts the header: it returns raw steps where it cannot read a
signal's range, and starts wherever the header says that it ends.
"""

import dataclasses
import math
import re
from pathlib import Path

from hwaware._errors import InputError

# The fields in order, with their widths. The names are those of the specification.
_FILE_FIELDS = {
    **{"version": 8, "patient": 80, "recording": 80, "start date": 8, "start time": 8},
    **{"number of bytes in the header": 8, "reserved": 44, "number of data records": 8},
    **{"duration of a data record": 8, "number of signals": 4},
}
_SIGNAL_FIELDS = {
    **{"label": 16, "transducer": 80, "physical dimension": 8},
    **{"physical minimum": 8, "physical maximum": 8, "digital minimum": 8, "digital maximum": 8},
    **{"prefiltering": 80, "number of samples in a data record": 8, "reserved": 32},
}
_BLOCK = 256


@dataclasses.dataclass(frozen=True)
class Fields:
    """The fields of a file or of one signal, as written. `owner` names it in errors."""

    owner: str
    raw: dict[str, bytes]

    def text(self, name: str) -> str:
        """The format says ASCII, but recorders write µV in Latin-1 or UTF-8."""
        try:
            return self.raw[name].decode("utf-8").strip().strip("\0")
        except UnicodeError:
            return self.raw[name].decode("latin-1").strip().strip("\0")

    def error(self, name: str, problem: str) -> InputError:
        """The error for one field."""
        written = self.raw[name].decode("latin-1").strip()
        return InputError(f"the {name} of {self.owner} is {written!r}, {problem}")

    def whole(self, name: str, least: int, most: float = math.inf) -> int:
        """A field that must be a whole number in a range."""
        raw = self.raw[name]
        if not re.fullmatch(rb" *[-+]?\d+ *", raw) or not least <= int(raw) <= most:
            span = f"from {least}" + (f" to {most}" if most < math.inf else "")
            raise self.error(name, f"not a whole number {span}")
        return int(raw)

    def real(self, name: str) -> float:
        """A field that must be a finite number."""
        raw = self.raw[name]
        spelled = re.fullmatch(rb" *[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)? *", raw)
        if not spelled or math.isinf(float(raw)):
            raise self.error(name, "not a finite number, with a point for any decimals")
        return float(raw)


@dataclasses.dataclass(frozen=True)
class Header:
    """A file's signals without its annotations, and the data records that it holds."""

    is_bdf: bool
    signals: tuple[Fields, ...]
    records: int

    def check_signal(self, index: int) -> None:
        """Refuse a signal with no samples or no calibration. Others do not hinder reading it."""
        signal, top = self.signals[index], 2 ** (23 if self.is_bdf else 15)
        signal.whole("number of samples in a data record", 1)
        if signal.real("physical minimum") == signal.real("physical maximum"):
            raise signal.error("physical maximum", "as is the physical minimum: no calibration")
        if signal.whole("digital minimum", -top, top) >= signal.whole("digital maximum", -top, top):
            raise signal.error("digital maximum", "not above the digital minimum: no calibration")


def read_header(path: Path) -> Header:
    """The header of a file, checked against the file's size."""
    with path.open("rb") as file:
        start = file.read(_BLOCK)
        is_bdf = start.startswith(b"\xffBIOSEMI")
        if not (is_bdf or start.startswith(b"0 ")):
            raise InputError(f"it does not start with an EDF header: its version is {start[:8]!r}")
        if len(start) < _BLOCK:
            raise InputError("it is cut short, inside its header")
        whole = Fields("the file", _split(start, _FILE_FIELDS, 1)[0])
        count = whole.whole("number of signals", 1)
        if whole.whole("number of bytes in the header", 0) != _BLOCK * (count + 1):
            problem = f"but its number of signals, {count}, takes {_BLOCK * (count + 1)}"
            raise whole.error("number of bytes in the header", problem)
        rest = file.read(_BLOCK * count)
    if len(rest) < _BLOCK * count:
        raise InputError("it is cut short, inside its header")
    every = [
        Fields(f"signal {Fields('', raw).text('label') or at}", raw)
        for at, raw in enumerate(_split(rest, _SIGNAL_FIELDS, count))
    ]
    notes = b"BDF Annotations" if is_bdf else b"EDF Annotations"
    signals = tuple(signal for signal in every if signal.raw["label"].rstrip() != notes)
    if not signals:
        raise InputError("it holds no signals")
    if whole.real("duration of a data record") <= 0:
        raise whole.error("duration of a data record", "not above 0")
    samples = sum(signal.whole("number of samples in a data record", 0) for signal in every)
    if not samples:
        raise signals[0].error("number of samples in a data record", "so it holds none")
    announced = whole.whole("number of data records", -1)
    records = _records(path, _BLOCK * (count + 1), samples * (3 if is_bdf else 2), announced)
    return Header(is_bdf, signals, records)


def _split(data: bytes, widths: dict[str, int], count: int) -> list[dict[str, bytes]]:
    """The fields of `count` owners. Each field is written for all of them before the next."""
    owners: list[dict[str, bytes]] = [{} for _ in range(count)]
    at = 0
    for name, width in widths.items():
        for owner in owners:
            owner[name], at = data[at : at + width], at + width
    return owners


def _records(path: Path, start: int, size: int, announced: int) -> int:
    """How many data records of `size` bytes follow the header."""
    held, spare = divmod(path.stat().st_size - start, size)
    with path.open("rb") as file:
        file.seek(start + held * size)
        is_padding = not file.read(min(spare, 2**20)).strip(b"\0 \r\n\x1a")
    # -1 stands for a recording that was not closed, whose length is that of the file.
    if announced != -1 and (announced != held or not is_padding):
        raise InputError(
            f"its header announces {announced:,} data records, and it holds {held:,}"
            + (f" and {spare:,} bytes" if spare else "")
            + ": it is cut short, or the number of data records or a signal's number of samples "
            "in a data record is wrong"
        )
    if not held:
        raise InputError("it holds no samples: its number of data records is 0")
    return held
