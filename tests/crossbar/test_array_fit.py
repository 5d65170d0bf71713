"""`fit_array` and `hwaware fit ARRAY.npz`, on synthetic arrays and on NIST's."""

import warnings

import jax
import numpy as np
import pytest

from hwaware import Hardware, InputError
from hwaware._raising import unless
from hwaware.crossbar import cell_conductances, column_currents, fit_array, matmul
from hwaware.crossbar.fitting import _solver
from hwaware.crossbar.fitting._description import with_array
from hwaware.crossbar.fitting._measured import Measured
from hwaware.data import load_hardware
from hwaware.devices import Stanford

ROWS, COLUMNS, INPUTS = 14, 13, 60
CIRCUIT = Hardware(r_row=6.0, r_col=9.0, r_driver=120.0, r_sink=60.0)
SENSING = {"gain_error": 0.1, "offset_current": 4e-6}
KEY = jax.random.key(0)


def synthetic(hardware, noise=1e-7):
    rng = np.random.default_rng(0)
    g = rng.uniform(20e-6, 300e-6, (ROWS, COLUMNS))
    v = rng.uniform(-0.3, 0.3, (INPUTS, ROWS))
    currents = column_currents(g, v, hardware) + rng.normal(0, noise, (INPUTS, COLUMNS))
    return g, v, np.asarray(currents, float)


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(autouse=True)
def _no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        yield


def test_an_ohmic_circuit_is_recovered_and_its_file_gives_the_reported_error(cli, tmp_path):
    true = CIRCUIT.replace(r_access=500.0, **SENSING)
    g, v, currents = synthetic(true)
    np.savez(tmp_path / "a.npz", conductance=g, voltages=v, currents=currents)
    out, plot = tmp_path / "chip.toml", tmp_path / "fit.png"
    done = cli("fit", tmp_path / "a.npz", "--out", out, "--plot", plot, "--json")
    found, chip = done.json, load_hardware(out)
    assert found["fitted"] == pytest.approx({x: getattr(true, x) for x in found["fitted"]}, 0.05)
    assert (len(found["fitted"]), found["undetermined"]) == (7, [])
    assert (chip.read_back, chip.nonlinear) == (None, False)
    error = rms(column_currents(g, v, chip) - currents) / rms(v @ g)
    assert found["training_error"] == pytest.approx(error, rel=1e-4)
    assert error < found["held_out_error"] < min(found["baselines"].values()) / 5
    assert found["noise_floor"] == pytest.approx(1e-7 / rms(v @ g), rel=0.1)
    assert (chip.tile, chip.tile_columns) == (ROWS, COLUMNS)
    assert (chip.rows_per_read, chip.columns_per_read) == (0, 0)
    assert (chip.gain_mismatch, chip.offset_mismatch, chip.programming_noise) == (0, 0, 0)
    assert plot.stat().st_size > 10_000


def test_a_read_back_through_the_circuit_is_found_and_else_shows_as_a_false_gain():
    own, v, currents = synthetic(CIRCUIT)
    g = np.array([column_currents(own, [1.0], CIRCUIT, rows=[row]) for row in range(ROWS)])
    fit = fit_array(g, v, currents, KEY)
    assert (fit.hardware.read_back, fit.undetermined) == ("row", ("r_access",))
    assert fit.hardware.r_driver == pytest.approx(120, rel=0.05)
    assert fit.hardware.gain_error == pytest.approx(0, abs=0.005)
    blind = fit_array(g, v, currents, KEY, fixed=["read_back", "r_access"])
    assert blind.hardware.gain_error > 0.03
    assert blind.error > 3 * fit.error


def test_nonlinear_cells_are_recovered():
    true = CIRCUIT.replace(nonlinear=True, device=Stanford(v0=0.2), r_access=500.0, **SENSING)
    g, v, currents = synthetic(true)
    fit = fit_array(g, v, currents, KEY)
    expected = {x: getattr(true.device if x == "v0" else true, x) for x in fit.fitted}
    assert len(expected) == 8
    assert fit.fitted == pytest.approx(expected, rel=0.05)
    assert rms(fit.predicted - currents) < 1.1e-7
    known = fit_array(g, v, currents, KEY, hardware=true, fixed=["v0", "nonlinear", "read_back"])
    assert (known.hardware.device.v0, "v0" in known.fitted) == (0.2, False)
    assert rms(known.predicted - currents) < 1.1e-7


def test_a_nonlinear_solve_that_fails_leaves_the_ohmic_fit(monkeypatch):
    data = synthetic(CIRCUIT.replace(nonlinear=True, device=Stanford(v0=0.2)))
    solve, fail = _solver.currents_and_slopes, jax.jit(lambda flag: unless(flag, "stuck", 0.0))
    monkeypatch.setattr(
        _solver, "currents_and_slopes", lambda *x: [fail(x[-1]) + y for y in solve(*x[:-1], False)]
    )
    ohmic = fit_array(*data, KEY, fixed=["read_back", "nonlinear"])
    with pytest.warns(UserWarning, match="did not converge"):
        fit = fit_array(*data, KEY, fixed=["read_back"])
    assert (fit.hardware, fit.error) == (ohmic.hardware, ohmic.error)
    curved = Hardware(nonlinear=True, device=Stanford())
    with pytest.raises(InputError, match="no nonlinear circuit converged"):
        fit_array(*data, KEY, hardware=curved, fixed=["read_back", "nonlinear"])


def test_an_input_has_no_say_in_its_own_held_out_prediction():
    g, v, currents = synthetic(CIRCUIT, noise=1e-6)
    spoilt = currents + 1e-4 * (np.arange(INPUTS) == 0)[:, None]
    before, after = (fit_array(g, v, i, KEY, fixed=["read_back"]) for i in (currents, spoilt))
    assert rms(after.held_out[0] - before.held_out[0]) < 1e-7
    assert rms(after.predicted[0] - before.predicted[0]) > 1e-6


def test_noise_hides_the_wires_and_they_are_named():
    fit = fit_array(*synthetic(Hardware(r_row=0.5, r_col=0.5), noise=2e-5), KEY)
    assert {"r_row", "r_col", "read_back"} <= set(fit.undetermined)
    assert "offset_current" not in fit.undetermined
    assert not fit.hardware.nonlinear


def test_the_scatter_of_columns_cells_and_reads_is_told_apart():
    g, v, _ = synthetic(Hardware())
    rng = np.random.default_rng(1)
    gains, offsets = rng.normal(0, 0.05, COLUMNS), rng.normal(0, 5e-6, COLUMNS)
    currents = v @ (g + rng.normal(0, 3e-6, g.shape)) * (1 + gains) + offsets
    currents += rng.normal(0, 1e-6, currents.shape)
    fixed = ["r_row", "r_col", "r_driver", "r_sink", "r_access", "read_back"]
    chip = fit_array(g, v, currents, KEY, hardware=Hardware(adc_bits=6), fixed=fixed).hardware
    g_on = chip.device.g_on
    found = chip.gain_mismatch, chip.offset_mismatch, chip.programming_noise * g_on
    assert found == pytest.approx((gains.std(), offsets.std(), 3e-6), rel=0.2)
    assert chip.output_noise * g_on * chip.read_voltage == pytest.approx(1e-6, rel=0.1)
    assert (chip.adc_bits, chip.r_row) == (6, 0)


@pytest.mark.parametrize("rows, columns", [(3, 12), (12, 4)])
def test_a_layer_meets_arrays_of_the_measured_shape(nodal, once, rows, columns):
    rng, start = np.random.default_rng(0), CIRCUIT.replace(mapping="differential", analog=True)
    measured = Measured(rng.uniform(2e-5, 3e-4, (rows, columns)), np.full((1, rows), 0.3), None)
    chip, weights = with_array(start, measured, ()), rng.uniform(-1, 1, (rows, columns)).astype("f")
    g = np.asarray(cell_conductances(weights, chip, KEY), float)
    currents = np.hstack([nodal(half, np.ones(rows), chip)[0] for half in np.hsplit(g, 2)])
    scale = np.abs(weights).max() / (chip.device.g_on - chip.device.g_off)
    found = once(lambda: matmul(np.ones(rows, "f"), weights, chip, KEY))
    np.testing.assert_allclose(found, scale * (currents[::2] - currents[1::2]), atol=1e-4)


@pytest.mark.parametrize("preset", ["pcm", "neurram"])
def test_a_presets_noise_keeps_its_share_of_the_measured_range(preset):
    start = Hardware.preset(preset)
    devices = start.device, with_array(start, Measured(*synthetic(Hardware())), ()).device
    shares = [np.array(d.noise.moments(d.g_on * np.r_[0.3, 1], 60.0)) / d.g_on for d in devices]
    assert shares[0].max() > 0.02
    np.testing.assert_allclose(*shares, rtol=1e-4)


def test_a_few_on_cells_are_not_silently_taken_for_shorts():
    sparse = Measured(np.where(np.eye(30), 1e-4, 1e-6), np.ones((1, 30)), None)
    with pytest.warns(UserWarning, match="30 taken as stuck on"):
        with_array(Hardware(), sparse, ())
    kept = with_array(Hardware(), sparse, ["r_on", "r_off"])
    assert (kept.device, kept.stuck_lrs) == (Hardware().device, 0)


def test_lines_that_are_connected_at_their_other_ends_get_a_warning():
    g, v, currents = synthetic(CIRCUIT)
    with pytest.warns(UserWarning, match="order of the columns would"):
        fit_array(g[:, ::-1], v, currents[:, ::-1], KEY, fixed=["read_back", "nonlinear"])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda g, v, i: (g.T, v, i), "transposed"),
        (lambda g, v, i: (g[1:].T, v[:, 1:], v[:, 1:] @ g[1:]), "follow the transpose"),
        (lambda g, v, i: (g, v[0], i[0]), "must be a matrix"),
        (lambda g, v, i: (g, v[:5], i[:5]), "10 different inputs"),
        (lambda g, v, i: (g, v, np.where(i > 0, i, np.nan)), "is nan"),
        (lambda g, v, i: (g - 1e-4, v, i), "negative"),
        (lambda g, v, i: (1e6 * g, v, i), "not uS"),
        (lambda g, v, i: (1e3 * g, v, i), "or mS"),
        (lambda g, v, i: (g, 1e3 * v, i), "not mV"),
        (lambda g, v, i: (g, v, 1e6 * i), "not uA"),
        (lambda g, v, i: (g, v, 0 * i), "currents are zero"),
        (lambda g, v, i: (g, v, i[:, ::-1]), "columns in reverse order"),
        (lambda g, v, i: (g, v[:, ::-1], i), "rows in reverse order"),
        (lambda g, v, i: (g, v, i * (np.arange(COLUMNS) != 4)), "column 4 do not follow"),
        (lambda g, v, i: (g, v, -i), "reverse their sign"),
        (lambda g, v, i: (g, v, np.roll(i, 1, 0)), "same order"),
        (lambda g, v, i: (g, v, i.astype(complex)), "real numbers"),
        (lambda g, v, i: (g, v, i.astype(object)), "Python objects"),
        (lambda g, v, i: (g, v), "currents is missing"),
    ],
)
def test_a_bad_file_is_refused_and_nothing_is_written(spoil, message, cli, tmp_path):
    arrays = zip(("conductance", "voltages", "currents"), spoil(*synthetic(CIRCUIT)), strict=False)
    np.savez(tmp_path / "a.npz", **dict(arrays))
    (out := tmp_path / "chip.toml").write_text("kept")
    done = cli("fit", tmp_path / "a.npz", "--out", out)
    assert (done.code, out.read_text()) == (2, "kept")
    assert message in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.npz --model vteam", "--model applies to a device"),
        ("a.npz --read-voltage 0.1", "--read-voltage applies to a device"),
        ("a.npz b.csv", "on its own"),
        ("a.npz --fix tile", "tile"),
        ("a.npz --fix v0", "only for the device stanford"),
        ("a.npz --hardware out.toml", "is an input"),
        ("b.csv --hardware mspan", "applies to an array"),
    ],
)
def test_flags_of_the_other_kind_of_fit_are_refused(arguments, message, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    g, v, currents = synthetic(CIRCUIT)
    np.savez("a.npz", conductance=g, voltages=v, currents=currents)
    (tmp_path / "out.toml").touch()
    done = cli("fit", *arguments.split(), "--out", "out.toml")
    assert done.code == 2
    assert message in done.err


def test_fixed_resistances_that_forbid_the_readings_are_refused():
    start = Hardware(r_driver=1e4, read_back="row")
    with pytest.raises(InputError, match="no cells could"):
        fit_array(*synthetic(CIRCUIT), KEY, hardware=start, fixed=["r_driver", "read_back"])


def test_nists_array_is_predicted_better_than_by_a_line_for_each_column(real_data):
    with np.load(real_data / "chips" / "nist_array.npz") as file:
        g, v, currents = file["conductance"], file["voltages"], file["currents"]
    fit = fit_array(g, v, currents, KEY)
    assert len(fit.fitted) <= 8
    assert rms(fit.held_out - currents) < 0.063 * min(rms(currents), rms(v @ g))
    assert fit.error < fit.baselines["column_lines"] < fit.baselines["wires"]
    assert abs(fit.hardware.gain_error) < 0.15
    assert 200e-6 < fit.hardware.device.g_on < 250e-6  # A few cells are shorted, at up to 1.2 mS.
