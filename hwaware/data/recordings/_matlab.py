"""MATLAB files up to v7.

Strings, tables, dates and other objects are stored in a form that MATLAB does not document. They
are passed over, wherever in the file they are.
"""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._arrays import check_size, describes_signals, from_variables
from hwaware.data.recordings._source import Picker, Source

# Objects that may well hold the signal that is wanted.
_CONTAINERS = ("table", "timetable", "timeseries")
_ADVICE = "save numbers as plain arrays, as with table2array, and text with char or cellstr"


def open_mat(path: Path, pick: Picker) -> Source:
    """A signal of a MATLAB file, at its top level or in a struct."""
    variables: dict[str, Any] = {}
    objects: dict[str, str] = {}
    with path.open("rb") as file:
        for name, value in _variables(file):
            fields = getattr(value, "_fieldnames", None)
            for key in [name] if fields is None else fields:
                field = value if fields is None else getattr(value, key)
                if (found := _object(field)) is not None:
                    # At the top level, an object's name is stored inside it.
                    objects[found[0] or key] = found[1]
                else:
                    variables[f"{name}.{key}" if key in variables else key] = field
    unread = {name: f"{name} is a MATLAB {kind}" for name, kind in objects.items()}
    try:
        source = from_variables(variables, pick)
    except InputError as error:
        if not unread:
            raise
        raise InputError(f"{error}; {_unreadable(list(unread.values()))}") from None
    if missed := [unread[n] for n in unread if objects[n] in _CONTAINERS or describes_signals(n)]:
        warnings.warn(f"{path}: {source.channel} is read; {_unreadable(missed)}", stacklevel=2)
    return source


def _unreadable(objects: list[str]) -> str:
    return f"{', '.join(objects[:8])}, which only MATLAB can read: {_ADVICE}"


def _variables(file: IO[bytes]) -> Iterator[tuple[str, Any]]:
    """Each variable is loaded alone: SciPy cannot list objects, and gives them all one name."""
    from scipy.io import loadmat, matlab, whosmat

    version = matlab.matfile_version(file)[0]
    if version == 2:
        raise InputError("MATLAB's v7.3 format is not supported: save it with -v7")
    check_size(file.seek(0, 2))
    # The part with no name holds the contents of the objects.
    parts = [part for name, part in matlab.varmats_from_mat(file) if name] if version else [file]
    size = 0
    while parts:
        part = parts.pop(0)
        try:
            listed = whosmat(part)
        except TypeError:
            listed = []
        size += sum(8 * math.prod(shape) for _, shape, kind in listed if kind != "sparse")
        check_size(size)
        loaded = loadmat(part, squeeze_me=True, struct_as_record=False)
        yield from (item for item in loaded.items() if not item[0].startswith("__"))


def _object(value: object) -> tuple[str, str] | None:
    """The name, if it has one, and the class of an object. A cell of objects counts as one."""
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabOpaque):
        texts = [text for text in value.ravel()[0].item() if isinstance(text, bytes | str)]
        *name, _, kind = (t.decode("latin-1") if isinstance(t, bytes) else t for t in texts)
        return "".join(name), kind
    if type(value) is np.ndarray and value.dtype == object and value.size:
        return _object(value.flat[0])
    return None
