"""What every recording format provides: named signals that can be read in parts."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np

from hwaware._errors import InputError
from hwaware.data.tables._table import plain
from hwaware.data.tables._units import split_unit

# Chooses a signal, given the names of all.
Picker: TypeAlias = Callable[[Sequence[str]], int]


@dataclasses.dataclass(frozen=True)
class Source:
    """One signal of a file, not yet read.

    `read(start, stop)` gives its samples in physical units. `fs` is None where the file has no
    rate, and `fs_tolerance` is the relative doubt in a rate that came from rounded times.
    """

    channel: str
    unit: str | None
    fs: float | None
    length: int
    read: Callable[[int, int], np.ndarray]
    fs_tolerance: float = 1e-6


def by_channel(channel: str | int | None) -> Picker:
    """Pick by name, else by index from 0. None picks the first signal."""

    def pick(names: Sequence[str]) -> int:
        if channel is None:
            return 0
        if isinstance(channel, str):
            for spell in (str, plain, lambda name: plain(split_unit(name)[0])):
                found = [at for at, name in enumerate(names) if spell(name) == spell(channel)]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise InputError(f"signals {found} are all named {channel!r}: give an index")
        if str(channel).isdecimal() and int(channel) < len(names):
            return int(channel)
        raise InputError(f"there is no channel {channel!r}: it has {listed(names)}")

    return pick


def listed(names: Sequence[str]) -> str:
    """The first signals' indices and names, for a message."""
    shown = [name if name == str(at) else f"{at}: {name}" for at, name in enumerate(names[:32])]
    return ", ".join(shown) + (", ..." if len(names) > 32 else "")


@contextlib.contextmanager
def reading(path: str | Path, what: str) -> Iterator[None]:
    """Name the file in errors. Format libraries raise anything at all on a damaged file."""
    try:
        yield
    except InputError as error:
        if str(path) in str(error):
            raise
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(f"cannot read {path} as {what}: {error}") from error
