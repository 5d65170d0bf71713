"""What a lab measures on one array, checked for slips of unit, sign and shape."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from hwaware._errors import InputError

MIN_INPUTS, MAX_LINES = 10, 1024
_MOST_SIEMENS, _MOST_VOLTS = 1.0, 20.0
_GAINS = (0.003, 100.0)  # beyond these, a prefix of a unit is likelier than a circuit
_RELATED = 0.3
_SILENT = 0.03  # of the gain of the whole array


class Measured(NamedTuple):
    """Siemens as (rows, columns), volts as (inputs, rows) and amperes as (inputs, columns)."""

    conductance: np.ndarray
    voltages: np.ndarray
    currents: np.ndarray

    @classmethod
    def checked(cls, conductance: ArrayLike, voltages: ArrayLike, currents: ArrayLike) -> Self:
        """In float64. Whatever no array could have given is refused."""
        measured = cls(*map(_matrix, cls._fields, (conductance, voltages, currents)))
        _check_shapes(*measured)
        _check_values(*measured)
        _check_agreement(*measured)
        return measured

    @property
    def ideal(self) -> np.ndarray:
        """The currents by Ohm's law alone."""
        return self.voltages @ self.conductance

    def flipped(self, axes: tuple[int, ...]) -> "Measured":
        """With the order of the rows (0) or of the columns (1) reversed."""
        rows, columns = (slice(None, None, -1 if axis in axes else 1) for axis in (0, 1))
        g, v, i = self
        return Measured(g[rows, columns], v[:, rows], i[:, columns])


def _matrix(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if array.ndim != 2:
        raise InputError(f"{name} must be a matrix, not an array of shape {array.shape}")
    if not (finite := np.isfinite(array)).all():
        row, column = np.argwhere(~finite)[0]
        raise InputError(f"{name}[{row}, {column}] is {array[row, column]}: it must be finite")
    return array.astype(float)


def _check_shapes(g: np.ndarray, v: np.ndarray, i: np.ndarray) -> None:
    if (v.shape[1], i.shape[1], len(v)) != (*g.shape, len(i)):
        raise InputError(
            "conductance must be (rows, columns), voltages (inputs, rows) and currents (inputs, "
            f"columns), but they are {g.shape}, {v.shape} and {i.shape}: is one transposed?"
        )
    if min(g.shape) < 2 or max(g.shape) > MAX_LINES:
        raise InputError(f"an array needs 2 to {MAX_LINES} rows and columns, not {g.shape}")
    if (count := len(np.unique(v, axis=0))) < MIN_INPUTS:
        raise InputError(f"a fit needs {MIN_INPUTS} different inputs at least, and has {count}")


def _check_values(g: np.ndarray, v: np.ndarray, i: np.ndarray) -> None:
    if g.min() < 0:
        row, column = np.argwhere(g < 0)[0]
        raise InputError(
            f"conductance[{row}, {column}] is negative, {g[row, column]:.3g}: "
            "if that is the noise of an open cell, set it to 0"
        )
    if not g.any():
        raise InputError("conductance is zero everywhere")
    if g.max() > _MOST_SIEMENS:
        raise InputError(f"conductance reaches {g.max():.3g}: give siemens, not uS or ohms")
    if (volts := np.abs(v).max()) > _MOST_VOLTS:
        raise InputError(f"voltages reach {volts:.3g}: give volts, not mV or a DAC's codes")
    if not np.ptp(i, axis=0).any():
        raise InputError("the currents are zero, or the same for every input")


def _check_agreement(g: np.ndarray, v: np.ndarray, i: np.ndarray) -> None:
    v, i = v - v.mean(0), i - i.mean(0)

    def likeness(ideal: np.ndarray) -> float:
        return np.vdot(ideal, i) / max(np.linalg.norm(ideal) * np.linalg.norm(i), 1e-300)

    ideal = v @ g
    found = likeness(ideal)
    if found < -_RELATED:
        raise InputError("the currents flow against the voltages: reverse their sign")
    slips = {"the transpose of conductance: give (rows, columns)": g.T}
    slips["conductance with its rows in reverse order"] = g[::-1]
    slips["conductance with its columns in reverse order"] = g[:, ::-1]
    for slip, other in slips.items():
        if other.shape == g.shape and 1 - likeness(v @ other) ** 2 < (1 - found**2) / 2 - 1e-9:
            raise InputError(f"the currents follow {slip}")
    if found < _RELATED:
        raise InputError(
            f"the currents do not follow voltages @ conductance (correlation {found:.2f}): "
            "are the inputs in the same order in both?"
        )
    gain = np.linalg.norm(i) / np.linalg.norm(ideal)
    if not _GAINS[0] < gain < _GAINS[1]:
        raise InputError(
            f"the currents are {gain:.3g} times voltages @ conductance: "
            "give amperes, volts and siemens, not uA, mA or mS"
        )
    power = np.sum(ideal**2, 0)
    silent = np.abs(np.sum(ideal * i, 0)) < _SILENT * gain * power
    if (dead := np.flatnonzero(silent & (power > np.median(power) / 4))).size:
        raise InputError(
            f"the currents of column {', '.join(map(str, dead))} do not follow its cells: if its "
            "line is open, set their conductance to 0"
        )
