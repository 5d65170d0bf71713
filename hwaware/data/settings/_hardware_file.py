"""Hardware by name or as TOML files."""

from pathlib import Path

from hwaware._errors import InputError, unknown
from hwaware.crossbar._internal import PRESETS, Hardware
from hwaware.data.settings._toml import read_settings, write_settings


def load_hardware(name_or_path: str | Path) -> Hardware:
    """A preset, or the hardware in a TOML file."""
    name, path = str(name_or_path), Path(name_or_path)
    if name.lower() in PRESETS:
        return Hardware.preset(name)
    if not path.exists() and not path.suffix and path.name == name:
        raise InputError(f"{unknown('hardware', name, PRESETS)}, or give a hardware file")
    return read_settings(path, Hardware, "hardware")


def save_hardware(path: str | Path, hardware: Hardware) -> None:
    """Write a hardware file, which every command's `--hardware` accepts."""
    write_settings(path, hardware, "hardware")
