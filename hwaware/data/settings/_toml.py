"""Descriptions as TOML files that carry their kind and a format version."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

from hwaware._errors import InputError
from hwaware._output import replacing
from hwaware._parameters import Parameters
from hwaware.data.tables._text import read_text

_NEWEST = {"checkpoint": 2}  # format versions; all other kinds are at 1
P = TypeVar("P", bound=Parameters)


def read_values(path: str | Path, kind: str) -> dict[str, Any]:
    """The keys of a `kind` file, less its header. A file with no version is read as version 1."""
    text = read_text(path)
    try:
        values = _lower_keys(path, tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        # Escaped, since the cause may be a character that looks like another.
        line = ": " + ascii(text.split("\n")[int(place[1]) - 1][:200]) if place else ""
        raise InputError(f"{path} is not valid TOML: {error}{line}") from None
    if not values:
        raise InputError(f"{path} is empty: it holds no setting")
    found = str(values.pop("kind", kind)).lower()
    if found != kind:
        raise InputError(f"{path} has the kind {found!r}, but a {kind} file is needed here")
    check_version(path, values.pop("format_version", 1), _NEWEST.get(kind, 1))
    return values


def _lower_keys(path: str | Path, table: dict[str, Any]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in table.items():
        if key.lower() in values:
            raise InputError(f"{path} gives {key.lower()!r} twice: letter case does not count")
        values[key.lower()] = _lower_keys(path, value) if isinstance(value, dict) else value
    return values


def check_version(path: str | Path, version: object, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format_version must be a whole number from 1, not {version!r}")
    if version > newest:
        raise InputError(
            f"{path} has format version {version}, and this hwaware reads up to {newest}: "
            "upgrade hwaware"
        )


def read_settings(path: str | Path, cls: type[P], kind: str) -> P:
    """The description stored in a `kind` file."""
    values = read_values(path, kind)
    try:
        return cls.from_dict(values)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def write_settings(path: str | Path, settings: Parameters, kind: str, version: int = 1) -> None:
    """Store a description as a `kind` file."""
    values = {"kind": kind, "format_version": version, **settings.to_dict()}
    with replacing(path) as partial:
        partial.write_text(tomli_w.dumps(values), encoding="utf-8")
