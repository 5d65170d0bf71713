"""Devices, flaws and designs from a user's Python file, in the commands."""

import tomllib
from pathlib import Path

import pytest

from hwaware import Hardware
from hwaware.cli._hardware import HardwareOptions
from hwaware.crossbar._internal import standing_in

EXAMPLES = Path(__file__).parents[2] / "train"
FLAW, DEVICE = f"{EXAMPLES}/own_flaw.py:Temperature", f"{EXAMPLES}/own_device.py:Hopping"
BOTH = "--flaw", FLAW, "--device", DEVICE
FEW = "--data", "synthetic", "--limit", 32, "--chips", 1, "--json"
# Small reads keep the wires' programs quick to compile.
SMALL = "--hardware", "ideal", "--set", "rows_per_read=1", "--set", "columns_per_read=1"

PARTS = """
from hwaware import Hardware
from hwaware.crossbar import Flaw
from hwaware.devices import Threshold

class Gain{id}(Flaw):
    factor: float = 2.0
    def apply(self, g, cells):
        return g * self.factor

class Cell{id}(Threshold):
    Area: float = 1.0

Gain, Cell = Gain{id}, Cell{id}
triple, wide = Gain(factor=3), Cell(Area=3)

def chip():
    return Hardware(tile=32, flaws=[triple])

def broken():
    raise KeyError("lost")
"""


@pytest.fixture
def parts(tmp_path, monkeypatch):
    """Writes parts.py, with classes that no other test has defined, and returns their names."""
    monkeypatch.chdir(tmp_path)
    own = f"{abs(hash(tmp_path))}"
    Path("parts.py").write_text(PARTS.format(id=own))
    return f"gain{own}", f"cell{own}"


def design(default=None, **flags):
    return HardwareOptions(**flags).hardware_from(default)


def test_a_name_may_be_a_class_an_instance_or_a_function(parts):
    assert design(flaw=["parts.py:Gain", FLAW], set=[f"{parts[0]}.factor=5"]).flaws[0].factor == 5
    assert design(device="parts.py:Cell", set=["device.Area=5"]).device.Area == 5
    chip = design(hardware="parts.py:chip", device="parts.py:wide", flaw=[FLAW])
    assert (chip.tile, chip.device.Area, chip.flaws[0].factor) == (32, 3, 3)
    assert [flaw.name for flaw in chip.flaws] == [parts[0], "temperature"]


@pytest.mark.parametrize("source", ["file", "checkpoint"])
def test_a_class_keeps_the_stored_values_and_an_instance_replaces_them(parts, source):
    text = (
        f'device = {{model = "{parts[1]}", area = 7}}\n[[flaws]]\nname = "{parts[0]}"\nfactor = 7'
    )
    Path("chip.toml").write_text(text)
    with standing_in():
        stored = Hardware.from_dict(tomllib.loads(text))
    base = {"hardware": "chip.toml"} if source == "file" else {"default": stored}
    kept = design(**base, device="parts.py:Cell", flaw=["parts.py:Gain"])
    assert (kept.device.Area, [flaw.factor for flaw in kept.flaws]) == (7, [7])
    new = design(**base, device="parts.py:wide", flaw=["parts.py:triple"])
    assert (new.device.Area, [flaw.factor for flaw in new.flaws]) == (3, [3])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--flaw parts.py:Gian", "did you mean 'Gain'"),
        ("--flaw parts.py", "give parts.py:NAME"),
        ("--flaw temperature", "--flaw takes FILE.py:NAME"),
        ("--flaw parts.py:Cell", "a Flaw is needed"),
        ("--flaw parts.py:Gain --flaw parts.py:triple", "twice"),
        ("--device parts.py:broken", "raised KeyError at line"),
        ("--hardware absent.py:chip", "no file absent.py"),
        ("--hardware chip.toml", "pass --flaw FILE.py:NAME"),
        ("--flaw parts.py:Gain --out parts.py", "would destroy"),
        ("--device parts.py:Cell --out parts.py", "would destroy"),
        ("--hardware parts.py:chip --out parts.py", "would destroy"),
    ],
)
def test_bad_flags_exit_2(cli, trained, parts, flags, cause):
    Path("chip.toml").write_text(f'[[flaws]]\nname = "{parts[0]}"')
    done = cli("sweep", trained, *FEW, "--grid", "variation=0,1", *flags.split())
    assert done.code == 2 and cause in done.err


@pytest.mark.parametrize(
    "command", ["device", "sense synthetic --device", "filter design --center 20 --device"]
)
def test_no_circuit_command_writes_over_the_file(cli, parts, command):
    done = cli(*command.split(), "parts.py:Cell", "--save", "parts.py")
    assert done.code == 2 and "would destroy" in done.err


def test_the_examples_train(cli, tiny_recipe, tmp_path):
    run = "train", tiny_recipe, "--data", "synthetic", "--steps", 2, "--out", tmp_path, "--json"
    assert cli(*run, *SMALL, *BOTH, "--set", "temperature.kelvin=330").code == 0
    stored = tomllib.loads((tmp_path / "run.toml").read_text())["recipe"]["hardware"]
    assert (stored["device"]["model"], stored["flaws"][0]["kelvin"]) == ("hopping", 330)


def test_the_examples_are_swept(cli, trained):
    done = cli("sweep", trained, *FEW, *SMALL, *BOTH, "--grid", "temperature.kelvin=300,1e5")
    cool, hot = (point["balanced_accuracy"] for point in done.json["points"])
    assert cool > 0.9 and hot <= 0.5


def test_sensitivity_gives_the_slope_in_kelvin(cli, trained):
    result = cli("sensitivity", trained, *FEW, *SMALL, *BOTH).json
    assert result["gradient"]["temperature.kelvin"] != 0
    assert result["hardware"]["device"]["model"] == "hopping"


def test_the_device_tunes_a_filter_and_keeps_its_saved_values(cli, tmp_path):
    file = tmp_path / "filter.toml"
    assert cli("filter", "design", "--center", 20, "--device", DEVICE, "--save", file).code == 0
    stored = "--settings", file, "--device", DEVICE, "--json"
    assert cli("filter", "response", *stored).json["center_hz"] == pytest.approx(20, rel=1e-3)
    file.write_text(file.read_text().replace("r_on = 6800.0", "r_on = 2000.0"))
    assert '"start_ohm": 2000.0' in cli("filter", "design", "--center", 20, *stored).out


def test_the_device_senses(cli, tmp_path):
    done = cli("sense", "synthetic", "--device", DEVICE, "--save", tmp_path / "a.toml", "--json")
    assert done.json["auc"] > 0.95
    assert tomllib.loads((tmp_path / "a.toml").read_text())["device"]["model"] == "hopping"


def test_the_device_is_fitted_to_its_own_sweep(cli, tmp_path):
    sweep, out = tmp_path / "sweep.csv", tmp_path / "fitted.toml"
    assert cli("device", DEVICE, "--sweep", sweep).code == 0
    fitted = cli("fit", sweep, "--model", DEVICE, "--out", out, "--json").json["device"]
    assert fitted["model"] == "hopping" and fitted["v0"] == pytest.approx(0.2, rel=0.05)
