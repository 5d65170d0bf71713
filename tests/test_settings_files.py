"""Settings files of every released format open whole, however people save them."""

import tomllib
from pathlib import Path

import pytest

from hwaware import Hardware, InputError
from hwaware.circuits.bandpass import BandPass
from hwaware.circuits.sensor import Sensor
from hwaware.crossbar import Technology
from hwaware.data import load_device, load_hardware
from hwaware.data.settings._toml import read_settings
from hwaware.devices import Device
from hwaware.training import Recipe, read_recipe

FORMATS = Path(__file__).parent / "formats"
KINDS = {
    "recipe": Recipe,
    "hardware": Hardware,
    "device": Device,
    "technology": Technology,
    "filter": BandPass,
    "sensor": Sensor,
}


def files(pattern):
    found = sorted(FORMATS.glob(pattern))
    return pytest.mark.parametrize("file", found, ids=[str(f.relative_to(FORMATS)) for f in found])


def assert_holds(settings, stored):
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_holds(settings[key], value)
        elif key not in ("kind", "format_version"):
            assert settings[key] == value, key


@files("1/[do]*/*.toml")
def test_a_released_file_opens_whole(file):
    stored = tomllib.loads(file.read_text())
    assert_holds(read_settings(file, KINDS[stored["kind"]], stored["kind"]).to_dict(), stored)


@files("*/defaults/*.toml")
def test_keys_that_are_left_out_keep_their_released_values(file, tmp_path):
    stored = tomllib.loads(file.read_text())
    header = (f"{key} = {stored[key]!r}" for key in ("format_version", "model") if key in stored)
    (bare := tmp_path / "bare.toml").write_text("\n".join(header))
    assert_holds(read_settings(bare, KINDS[stored["kind"]], stored["kind"]).to_dict(), stored)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_letter_case_and_encoding_do_not_count(tmp_path, encoding):
    text = """# réglage
KIND = "Recipe"
Steps = 7
[Hardware]
Preset = "MSPAN"
Mapping = "Differential"
[Hardware.Device]
Model = "VTEAM"
R_on = 2e3
"""
    (file := tmp_path / "a.toml").write_text(text, encoding, newline="\r\n")
    device = load_device("vteam").replace(r_on=2e3)
    hardware = Hardware.preset("mspan").replace(mapping="differential", device=device)
    assert read_recipe(file) == Recipe(steps=7, hardware=hardware)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("tile = 64\nTile = 32", "'tile' twice"),
        ("variation = 0,5", "line 1.*'variation = 0,5'"),
        ("# cut short", "is empty"),
        ('kind = "device"', "'device', but a hardware file"),
    ],
)
def test_a_file_in_doubt_is_refused(tmp_path, text, cause):
    (file := tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_hardware(file)
