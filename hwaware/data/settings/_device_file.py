"""Devices by name, as TOML files or from Python files."""

from pathlib import Path

from hwaware._errors import InputError, unknown
from hwaware.data.settings._python import load_python, names_python
from hwaware.data.settings._toml import read_settings, write_settings
from hwaware.devices import PRESETS, Device
from hwaware.devices._internal import MODELS


def load_device(name_or_path: str | Path) -> Device:
    """A preset, a model with its default parameters, or the device in a TOML file.

    Given FILE.py:NAME, it runs that file. NAME is a device, or a class or function that makes one.
    """
    name = str(name_or_path)
    if names_python(name):
        return load_python(name, Device)
    if name.lower() in PRESETS:
        return PRESETS[name.lower()]
    if name.lower() in MODELS:
        return Device.from_dict({"model": name})
    path = Path(name)
    if not path.exists() and not path.suffix and path.name == name:
        raise InputError(f"{unknown('device', name, [*PRESETS, *MODELS])}, or give a device file")
    return read_settings(path, Device, "device")  # type: ignore[type-abstract]


def save_device(path: str | Path, device: Device) -> None:
    """Write a device file, which every command's `--device` accepts."""
    write_settings(path, device, "device")
