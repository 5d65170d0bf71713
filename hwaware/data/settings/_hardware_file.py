"""Hardware by name, as TOML files or from Python files."""

from pathlib import Path

from hwaware._errors import InputError, unknown
from hwaware.crossbar._internal import PRESETS, Hardware
from hwaware.data.settings._python import load_python, names_python
from hwaware.data.settings._toml import read_settings, write_settings


def load_hardware(name_or_path: str | Path) -> Hardware:
    """A preset, or the hardware in a TOML file.

    Given FILE.py:NAME, it runs that file. NAME is a design, or a function that makes one.
    """
    name, path = str(name_or_path), Path(name_or_path)
    if names_python(name):
        return load_python(name, Hardware)
    if name.lower() in PRESETS:
        return Hardware.preset(name)
    if not path.exists() and not path.suffix and path.name == name:
        raise InputError(f"{unknown('hardware', name, PRESETS)}, or give a hardware file")
    return read_settings(path, Hardware, "hardware")


def save_hardware(path: str | Path, hardware: Hardware) -> None:
    """Write a hardware file, which every command's `--hardware` accepts."""
    write_settings(path, hardware, "hardware")
