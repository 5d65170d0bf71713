"""What a lab measures: pulse trains, I-V sweeps and the relaxation of programmed cells."""

import dataclasses
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import check_number

MIN_SAMPLES = 5


def _as_columns(record: Any, *gapped: str) -> None:
    """Make every field a float column of one length. Only `gapped` fields may hold NaN."""
    given = {name: value for name, value in vars(record).items() if value is not None}
    try:
        columns = np.broadcast_arrays(*(np.asarray(value, float) for value in given.values()))
    except ValueError:
        raise InputError(f"{', '.join(given)} must be numbers of one length") from None
    for name, column in zip(given, columns, strict=True):
        known = column[~np.isnan(column)] if name in gapped else column
        if column.ndim != 1 or len(known) < MIN_SAMPLES:
            raise InputError(f"{name} must be one row of at least {MIN_SAMPLES} numbers")
        check_number(name, known)
        object.__setattr__(record, name, column)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class PulseTrain:
    """The conductance (siemens) read after each pulse of `amplitude` volts and `width` seconds.

    The first read is where the train starts, so its own pulse is ignored. A later read that is
    missing is NaN. One amplitude or width can stand for all.
    """

    amplitude: np.ndarray
    width: np.ndarray
    conductance: np.ndarray

    def __post_init__(self) -> None:
        _as_columns(self, "conductance")
        check_number("the first read", self.conductance[0])
        check_number("a conductance", self.conductance[~np.isnan(self.conductance)], above=0)
        check_number("a pulse's width", self.width, least=0)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Sweep:
    """The current (amperes) at each `time` (seconds), under a voltage held since the last one."""

    time: np.ndarray
    voltage: np.ndarray
    current: np.ndarray

    def __post_init__(self) -> None:
        _as_columns(self, "current")
        if (back := np.diff(self.time) <= 0).any():
            at = back.argmax()
            raise InputError(
                f"time must rise through a sweep, but {self.time[at + 1]:g} s follows "
                f"{self.time[at]:g} s: give each sweep its own number in a `cycle` column"
            )
        if np.nansum(self.voltage * self.current) <= 0:
            raise InputError("the current must flow with the voltage: is its sign reversed?")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Relaxation:
    """Reads of many cells: which `cell`, the `time` in seconds since it was programmed, its
    `conductance` and, if known, the `target` it was programmed to, both in siemens.
    """

    cell: np.ndarray
    time: np.ndarray
    conductance: np.ndarray
    target: np.ndarray | None = None

    def __post_init__(self) -> None:
        _as_columns(self)
        check_number("the time since programming", self.time, least=0)
