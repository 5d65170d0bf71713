"""Technology files: the constants of the cost model, as TOML."""

import dataclasses
from pathlib import Path

from hwaware._output import replacing
from hwaware.crossbar import Technology
from hwaware.data.settings._toml import read_settings


def load_technology(path: str | Path) -> Technology:
    """The constants in a file. Those that it leaves out keep their defaults."""
    return read_settings(path, Technology, "technology")


def save_technology(path: str | Path, technology: Technology) -> None:
    """Write every constant, with its unit and, if it has its default, its source."""
    lines, values = (
        ['kind = "technology"', "format_version = 1"],
        technology.to_dict(),
    )
    for field in dataclasses.fields(technology):
        value, notes = values[field.name], field.metadata
        source = notes["source"] if value == field.default else "not the default"
        lines += ["", f"# {notes['meaning']} ({source})", f"{field.name} = {value!r}"]
    with replacing(path) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="utf-8")
