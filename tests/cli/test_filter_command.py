"""`hwaware filter`, as a user runs it."""

import numpy as np
import pytest
from scipy import signal

from hwaware.circuits._ngspice import printed_tables
from hwaware.data import read_recording
from hwaware.devices import preset


@pytest.fixture
def noise(tmp_path, monkeypatch):
    """A minute of noise at 256 Hz, as in.npz in the working folder."""
    monkeypatch.chdir(tmp_path)
    samples = np.random.default_rng(0).normal(size=256 * 60)
    np.savez("in.npz", data=samples, fs=256, unit="mV")
    return samples


def test_an_unstable_response_is_reported(cli):
    done = cli("filter", "response", "--memristance", 14600, "--json")
    assert done.json["stable"] is False
    assert done.json["center_hz"] == pytest.approx(7.03, abs=0.01)
    assert "below 13228 ohm" in done.err


def test_tolerances_plot_and_netlist(cli, ngspice, tmp_path):
    arguments = ("filter", "response", "--memristance", 12500, "--capacitor-tolerance", 0.1)
    done = cli(*arguments, "--plot", tmp_path / "a.png", "--netlist", tmp_path / "a.cir", "--json")
    spread = done.json["tolerance"]
    # It oscillates where C1 / C2 < 0.89: a triangle in the square of the two capacitors.
    assert spread["oscillating"] == pytest.approx(0.088, abs=0.01)
    assert spread["center_hz"]["p5"] < done.json["center_hz"] < spread["center_hz"]["p95"]
    assert f"{spread['oscillating']:.2%} oscillate" in cli(*arguments).out
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    (_, decibels, _), _ = printed_tables(ngspice((tmp_path / "a.cir").read_text()))
    assert decibels.max() == pytest.approx(done.json["peak_gain_db"], abs=1.5)


def test_a_design_can_be_programmed_saved_and_applied(cli, noise):
    made = cli("filter", "design", "--low", 8, "--high", 13, "--save", "f.toml", "--json").json
    device, pulse = preset("filter"), made["pulse"]
    programmed = device.resistance(device.step(0.0, pulse["amplitude_v"], pulse["width_s"]))
    assert programmed == pytest.approx(made["components"]["memristance"], rel=1e-3)
    flags = [f"--{name}={value}" for name, value in made["components"].items()]
    again = cli("filter", "response", *flags, "--json").json
    assert (again["low_hz"], again["high_hz"]) == pytest.approx((8, 13), rel=1e-3)
    applied = cli("filter", "apply", "in.npz", "--settings", "f.toml", "--out", "o.npy", "--json")
    assert applied.json["components"] == made["components"]
    assert applied.json["spectrum_error_db"] < 1


@pytest.mark.parametrize("name", ["o.csv", "o.npz"])
def test_the_output_reads_back_with_its_rate_and_unit(cli, noise, name):
    assert cli("filter", "apply", "in.npz", "--out", name, "--plot", "o.svg").code == 0
    cli("filter", "apply", "in.npz", "--out", "o.npy")
    written = read_recording(name)
    assert (written.fs, written.unit) == (pytest.approx(256), "mV")
    np.testing.assert_allclose(written.samples, np.load("o.npy"), atol=1e-6)


def test_gaps_clipping_and_reprogramming_bring_warnings(cli, noise):
    noise[100:103] = np.nan
    np.savez("in.npz", data=noise, fs=256)
    done = cli("filter", "apply", "in.npz", "--volts-per-unit", 100, "--out", "o.npy")
    for words in ("3 missing samples", "clips at the +-0.25 V rails", "reprograms the memristor"):
        assert words in done.err
    assert np.abs(np.load("o.npy")).max() == pytest.approx(0.0025)


@pytest.mark.parametrize("options", [("--channel", 0), ("--channel", 1, "--volts-per-unit", 1e-6)])
def test_real_eog_follows_the_predicted_response(cli, real_data, tmp_path, options):
    (path,), out = (real_data / "eog").glob("*.npz"), tmp_path / "o.npy"
    done = cli("filter", "apply", path, *options, "--memristance", 7000, "--out", out, "--json")
    hertz, before = signal.welch(np.load(path)["data"][options[1]], 256, nperseg=2048)
    _, after = signal.welch(np.load(out), 256, nperseg=2048)
    band, center = (hertz > 6) & (hertz < 16.2), done.json["center_hz"]
    detuning = done.json["q"] * (hertz[band] / center - center / hertz[band])
    predicted = done.json["peak_gain_db"] - 10 * np.log10(1 + detuning**2)
    assert np.abs(10 * np.log10(after / before)[band] - predicted).max() < 0.3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "needs a command"),
        ("respond", "did you mean 'response'"),
        ("response --memristance -5", "memristance must be at least"),
        ("response --r1 1e-3 --r2 1e-3 --c1 1e-15 --r4 1e12 --r5 1e-3", "too extreme"),
        ("response --c1 nan", "c1 must be finite"),
        ("response --op-amp-rail 0", "op-amp's rail must be above 0"),
        ("response --parts 10", "--parts needs a tolerance"),
        ("response --resistor-tolerance 5", "0.05 for 5%"),
        ("response --circuit fixed --device tiox", "has no memristor"),
        ("response --settings in.npz", "in.npz"),
        ("design", "in one way"),
        ("design --center 9 --band eog", "in one way"),
        ("design --low 6", "--high for every --low"),
        ("design --low 16 --high 6", "must be below"),
        ("design --band emg", "unknown band"),
        ("design --center 3 --tune-only", "The nearest is 8.1"),
        ("design --center 9 10 --memristance 7000", "free to change"),
        ("apply in.npz --memristance 14600 --out o.csv", "below 13228 ohm"),
        ("apply in.npz --memristance 1100 --out o.csv", "256 Hz is too low"),
        ("apply in.npz --out in.npz", "is an input"),
        ("apply in.npz --out o.wav", "end its name with"),
        ("apply in.npz --volts-per-unit 0 --out o.csv", "must be above 0"),
        ("apply absent.csv --out o.csv", "absent.csv"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, noise, tmp_path, arguments, message):
    done = cli("filter", *arguments.split())
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert [path.name for path in tmp_path.iterdir()] == ["in.npz"]
    np.testing.assert_array_equal(np.load("in.npz")["data"], noise)
