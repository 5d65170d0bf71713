"""The saves of a run: named arrays with their digest, stored by Orbax under `steps/`."""

import hashlib
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware._runtime import anywhere, is_leader
from hwaware.training._orbax import read_arrays, write_arrays

Arrays = dict[str, np.ndarray]
_KEPT = 2


def saved_steps(folder: Path) -> list[int]:
    """The saves that are complete. One gets its final name last of all."""
    return sorted(int(path.name) for path in folder.glob("steps/*") if path.name.isdecimal())


def save(folder: Path, step: int, parts: Mapping[str, Mapping[str, Any]]) -> None:
    """Add a save, read it back, and only then drop the oldest. Every process must call this."""
    arrays = {
        f"{part}.{name}": np.asarray(array)
        for part, named in parts.items()
        for name, array in named.items()
    }
    arrays["digest"] = np.frombuffer(bytes.fromhex(digest(arrays)), np.uint8)
    cause = None
    if is_leader():
        try:
            _add(folder, step, arrays)
        except Exception as error:  # Orbax and TensorStore raise many kinds, plain Exception too
            cause = _first_line(error)
    if anywhere(cause is not None)[0]:
        raise OSError(f"cannot save step {step} in {folder}: {cause or 'see the first process'}")


def _add(folder: Path, step: int, arrays: Arrays) -> None:
    steps = folder / "steps"
    new = steps / f"{step}.new"
    shutil.rmtree(new, ignore_errors=True)
    write_arrays(new, arrays)
    _verified(new)
    new.rename(steps / str(step))
    for old in saved_steps(folder)[:-_KEPT]:
        # Renamed first, so that half a deleted save is never taken for a whole one.
        (steps / str(old)).rename(steps / f"{old}.old")
    for path in steps.glob("*.*"):
        shutil.rmtree(path, ignore_errors=True)


def restore(folder: Path, step: int) -> Arrays:
    """The arrays of one save, checked against their digest."""
    path = folder.resolve() / "steps" / str(step)
    try:
        return _verified(path)
    except Exception as error:
        earlier = [other for other in saved_steps(folder) if other < step]
        hint = f"; delete that folder to fall back to step {earlier[-1]}" if earlier else ""
        message = f"the checkpoint {path} is damaged or cut short ({_first_line(error)}){hint}"
        raise InputError(message) from None


def _verified(path: Path) -> Arrays:
    arrays = read_arrays(path)
    if arrays.pop("digest").tobytes().hex() != digest(arrays):
        raise ValueError("its digest does not match")
    return arrays


def digest(arrays: Mapping[str, Any]) -> str:
    """SHA-256 over the names and bytes of some arrays."""
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(name.encode())
        total.update(np.ascontiguousarray(arrays[name]).reshape(-1).view(np.uint8).data)
    return total.hexdigest()


def select(arrays: Arrays, part: str) -> Arrays:
    """The arrays of one part of a save, under their own names."""
    prefix = f"{part}."
    return {name[len(prefix) :]: array for name, array in arrays.items() if name.startswith(prefix)}


def _first_line(error: Exception) -> str:
    return (str(error.__cause__ or error).splitlines() or [type(error).__name__])[0][:200]
