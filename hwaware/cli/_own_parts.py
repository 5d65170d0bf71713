"""Flags that name a device, a flaw or a design in a user's file, as FILE.py:NAME."""

from collections.abc import Sequence
from pathlib import Path

from hwaware._errors import InputError
from hwaware.crossbar import Flaw
from hwaware.crossbar._internal import Hardware, check_loaded, standing_in
from hwaware.data import load_device
from hwaware.data._internal import load_python, names_python, python_file
from hwaware.devices import Device


def file_of(text: str | None) -> str | Path | None:
    """The file that a flag may name."""
    return python_file(text) if text and names_python(text) else text


def run_files(*texts: str | None) -> None:
    """Run the Python files among these, so that settings which hold their classes can be read."""
    for text in texts:
        if text and names_python(text):
            load_python(text, object)


def device_or_class(text: str) -> Device | type[Device]:
    """What `--device` names. A class is left as it is, since a stored device of it would stay."""
    found = load_python(text, object) if names_python(text) else None
    return found if isinstance(found, type) and issubclass(found, Device) else load_device(text)


def with_flaws(hardware: Hardware, texts: Sequence[str]) -> Hardware:
    """The design with the flaws that `--flaw` names.

    A class leaves a flaw of it as stored. An instance, or a function's result, takes its place.
    """
    flaws, given = {flaw.name: flaw for flaw in hardware.flaws}, set()
    for text in texts:
        if not names_python(text):
            raise InputError(f"--flaw takes FILE.py:NAME, not {text!r}")
        found = load_python(text, object)
        held = [flaw for flaw in hardware.flaws if type(flaw) is found]
        flaw = held[0] if held else load_python(text, Flaw)
        if flaw.name in given:
            raise InputError(f"--flaw gives {flaw.name!r} twice")
        given.add(flaw.name)
        flaws[flaw.name] = flaw
    return hardware.replace(flaws=list(flaws.values())) if texts else hardware


def reread(hardware: Hardware) -> Hardware:
    """The design with real parts for those stand-ins whose classes have been defined since."""
    try:
        check_loaded(hardware)
    except InputError:
        with standing_in():
            return Hardware.from_dict(hardware.to_dict())
    return hardware
