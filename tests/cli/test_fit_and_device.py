"""`hwaware fit` and `hwaware device`."""

import pytest

from hwaware.data.settings._device_file import load_device


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_simulated_sweep_fits_back_to_its_device(cli, tmp_path):
    assert cli("device", "sensor", "--sweep", "iv.csv", "--plot", "iv.png").code == 0
    start = ("--device", "sensor", "--fix", "r_on", "r_off")
    done = cli("fit", "iv.csv", *start, "--out", "fit.toml", "--plot", "fit.png", "--json")
    assert done.json["held_out_error"] < 1e-4
    fitted = load_device("fit.toml")
    assert (fitted.beta, fitted.v_threshold) == pytest.approx((2e6, 1.0), rel=1e-3)
    assert all((tmp_path / name).stat().st_size > 10_000 for name in ("iv.png", "fit.png"))


def test_the_programming_pulse_is_reported(cli):
    pulse = cli("device", "filter", "--target", 9e3, "--width", 1e-8, "--json").json["pulse"]
    assert pulse["amplitude_v"] == pytest.approx(4.68)
    assert pulse["reached_ohms"] == pytest.approx(9e3, rel=1e-4)


def test_a_device_shows_its_noise(cli):
    wan = cli("device", "wan2022", "--json").json["noise"]
    assert [each["time_s"] for each in wan] == [0, 3600, 86400]
    assert wan[-1]["conductance_siemens"][-1] == pytest.approx(40e-6)
    assert wan[-1]["sigma_siemens"][-1] == pytest.approx(2.651e-6, rel=1e-3)
    rows = [line.split() for line in cli("device", "falcone2025").out.splitlines()]
    assert ["0", "s", "sigma", "0.00936", "0.0313", "0.0532", "0.0751", "0.097"] in rows
    assert ["1", "day", "mean", "shift", *["-1.01"] * 5] in rows
    assert cli("device", "tiox", "--json").json["noise"] == []


@pytest.mark.parametrize(
    "name, made_up",
    [
        *((name, ["beta", "v_threshold"]) for name in ("wan2022", "milo2021", "falcone2025")),
        ("mspan", ["beta", "v_threshold"]),
        ("sensor", ["beta"]),
        ("filter", []),
        ("tiox", []),
    ],
)
def test_placeholder_switching_is_named_in_a_preset_and_in_its_file(cli, name, made_up):
    assert ("placeholder" in cli("device", name, "--save", "own.toml").out) == bool(made_up)
    assert cli("device", "own.toml", "--json").json["placeholders"] == made_up


def test_the_plot_shows_the_noise_and_names_the_placeholder(cli, tmp_path):
    assert cli("device", "falcone2025", "--plot", "cells.svg").code == 0
    drawn = (tmp_path / "cells.svg").read_text()
    for words in ("is a placeholder", "standard deviation", "mean shift", "0 s", "1 day"):
        assert words in drawn


def test_real_ramps_are_predicted_within_5_percent(cli, real_data):
    files = [real_data / "pulse_response" / name for name in ("set.csv", "reset.csv")]
    done = cli("fit", *files, "--read-voltage", 0.1, "--out", "ramps.toml", "--json")
    assert done.json["held_out_error"] < 0.05
    assert {"v_on", "v_off", "alpha_on", "alpha_off"} <= set(done.json["undetermined"])
    device = load_device("ramps.toml")
    assert (device.r_on, device.r_off) == pytest.approx((402, 623), rel=0.01)


def test_real_cells_give_noise(cli, real_data):
    file = real_data / "relaxation" / "relaxdata.tsv.gz"
    columns = ("--columns", "cell,time,-,conductance")
    done = cli("fit", file, *columns, "--out", "cells.toml", "--plot", "cells.png", "--json")
    assert done.json["sigma_error_siemens"] < 0.5e-6
    assert "noise.programming" in done.json["undetermined"]
    assert (
        "does not hold" in cli("fit", file, *columns, "--device", "filter", "--out", "x.toml").err
    )


@pytest.mark.parametrize(
    "arguments, message",
    [
        ("fit none.csv --out d.toml", "none.csv"),
        ("fit mine.toml --out mine.toml", "is an input"),
        ("fit a.csv --out b.csv", "ends with .toml"),
        ("fit a.csv --out d.toml --fix r_on", "needs a --device"),
        ("device mine.toml --save mine.toml", "is an input"),
        ("device mine.toml", "did you mean 'v_on'"),
        ("device filter --width 1e-8", "--width needs --target or --plot"),
        ("device filter --target 100", "outside the device's range"),
    ],
)
def test_bad_input_exits_2(cli, tmp_path, arguments, message):
    (tmp_path / "mine.toml").write_text('model = "vteam"\nvon = 1\n')
    done = cli(*arguments.split())
    assert done.code == 2
    assert message in done.err
