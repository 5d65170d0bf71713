"""One whole array, against nodal analysis and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwaware import Hardware, InputError
from hwaware.crossbar import column_currents, effective_conductance
from hwaware.devices import Stanford, Threshold

OHMS = {"r_row": 20.0, "r_col": 35.0, "r_driver": 300.0, "r_sink": 150.0, "r_access": 900.0}
CELL = Stanford(r_on=5e3, r_off=5e5, v0=0.1)
CIRCUIT = Hardware(device=CELL, read_voltage=0.4, **OHMS)
ROWS, COLUMNS = np.array([4, 0, 2]), np.array([1, 2])


def sinh(g, volts):
    return g * 0.1 * np.sinh(volts / 0.1)


def case(shape, rows=None, vectors=2):
    random = np.random.default_rng(0)
    g = np.exp(random.uniform(np.log(1e-6), np.log(3e-4), shape))
    return g, random.uniform(-0.4, 0.4, (vectors, shape[0] if rows is None else len(rows)))


def assert_near(found, expected, share=1e-4):
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("passive", [None, "grounded", "floating", "half", "third"])
def test_every_scheme_matches_nodal_analysis(nodal, passive, nonlinear):
    hardware = CIRCUIT.replace(passive=passive, nonlinear=nonlinear)
    g, v = case((5, 14), ROWS)
    law = sinh if nonlinear else np.multiply
    expected = [nodal(g, each, hardware, ROWS, COLUMNS, law)[0] for each in v]
    assert_near(column_currents(g, v, hardware, rows=ROWS, columns=COLUMNS), expected)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("alone", [None, "r_col", "r_driver", "r_access"])
def test_any_resistance_may_be_zero(nodal, alone, nonlinear):
    ohms = {} if alone is None else {alone: OHMS[alone]}
    hardware, (g, v) = Hardware(device=CELL, nonlinear=nonlinear, **ohms), case((3, 20))
    g[1, 2] = g[:, 5] = 0
    expected = [nodal(g, each, hardware, law=sinh if nonlinear else np.multiply)[0] for each in v]
    assert_near(column_currents(g, v, hardware), expected)


def test_a_steep_cell_behind_a_heavy_load_converges(nodal):
    hardware = CIRCUIT.replace(nonlinear=True, r_driver=2e4, r_sink=1e4, read_voltage=2.8)
    g, v = case((5, 14))
    found = column_currents(g, 7 * v, hardware)
    assert_near(found, [nodal(g, each, hardware, law=sinh)[0] for each in 7 * v], 1e-3)


def test_with_only_wires_it_is_the_effective_conductance_and_draws_no_flaw():
    g, v = case((7, 3))
    hardware = Hardware(r_row=20.0, r_col=35.0, variation=1.0, offset_mismatch=1e-3, adc_bits=2)
    expected = v @ effective_conductance(g, 20.0, 35.0)
    assert_near(column_currents(g, v, hardware), expected, 1e-6)
    sensed = hardware.replace(gain_error=-0.25, offset_current=2e-6)
    assert_near(column_currents(g, v[0], sensed), 0.75 * expected[0] + 2e-6, 1e-6)


class Diode(Threshold):
    """The nearer to off, the more it rectifies."""

    def current(self, state, voltage):
        volts = 0.5 - 0.4 * jnp.asarray(state)
        return volts * jnp.expm1(voltage / volts) / self.resistance(state)


def test_each_cell_conducts_by_the_curve_of_its_own_state(nodal):
    def law(g, v):
        state = (1 / np.clip(g, 2e-6, 2e-4) - 5e3) / 495e3
        return g * (0.5 - 0.4 * state) * np.expm1(v / (0.5 - 0.4 * state))

    hardware, (g, v) = CIRCUIT.replace(device=Diode(r_on=5e3, r_off=5e5)), case((5, 14))
    found = column_currents(g, v, hardware.replace(nonlinear=True))
    assert_near(found, [nodal(g, each, hardware, law=law)[0] for each in v])


@pytest.mark.parametrize(
    "passive, nonlinear", [("floating", False), ("floating", True), ("third", True)]
)
def test_gradients_match_finite_differences(nodal, passive, nonlinear):
    g, (v,) = case((5, 3), ROWS, 1)
    design, weights = CIRCUIT.replace(passive=passive, nonlinear=nonlinear), np.array([1.0, -0.4])
    point = {"g": g, "v": v, "v0": 0.1, "read_voltage": 0.4, **OHMS}

    def ours(point):
        fields = {name: point[name] for name in ("read_voltage", *OHMS)}
        hardware = design.replace(device=CELL.replace(v0=point["v0"]), **fields)
        found = column_currents(point["g"], point["v"], hardware, rows=ROWS, columns=COLUMNS)
        return found @ weights

    def theirs(point):
        def law(g, volts):
            return g * (point["v0"] * np.sinh(volts / point["v0"]) if nonlinear else volts)

        hardware = design.replace(**{name: point[name] for name in ("read_voltage", *OHMS)})
        return nodal(point["g"], point["v"], hardware, ROWS, COLUMNS, law)[0] @ weights

    random = np.random.default_rng(1)
    with jax.enable_x64():
        found = jax.device_get(jax.jit(jax.grad(ours))(point))
    for name, value in point.items():
        step = 1e-4 * value * random.uniform(-1, 1, np.shape(value))
        up, down = (theirs(point | {name: value + sign * step}) for sign in (1, -1))
        assert np.sum(found[name] * step) == pytest.approx((up - down) / 2, rel=1e-5, abs=1e-17)


@pytest.mark.parametrize("mode", ["cell", "row", "column"])
def test_conductances_that_were_read_back_give_the_currents_of_the_cells(nodal, mode):
    g, v = case((3, 2))
    read = np.zeros_like(g)
    for i, j in np.ndindex(g.shape):
        rows = np.arange(3) if mode == "column" else np.array([i])
        columns = np.arange(2) if mode == "row" else np.array([j])
        read[i, j] = nodal(g, 1.0 * (rows == i), CIRCUIT, rows, columns)[0][columns == j][0]
    expected = [nodal(g, each, CIRCUIT)[0] for each in v]
    assert_near(column_currents(read, v, CIRCUIT.replace(read_back=mode)), expected)
    with pytest.raises(InputError, match="no cells could read back"):
        column_currents(10 * read, v, CIRCUIT.replace(read_back=mode))


class Falling(Threshold):
    def current(self, state, voltage):
        return jnp.sin(voltage / 0.05) * 0.05 / self.resistance(state)


def test_a_solve_that_does_not_converge_is_an_error_under_jit_and_vmap_too(caplog):
    hardware, (g, v) = CIRCUIT.replace(device=Falling(), nonlinear=True), case((3, 2))
    with pytest.raises(InputError, match="did not converge"):
        column_currents(g, v, hardware)
    each = jax.jit(jax.vmap(lambda v: column_currents(g, v, hardware)))
    assert np.isfinite(each(v / 10)).all()
    with pytest.raises(Exception, match="did not converge"):
        each(np.array([[0.01, 0.0, 0.02], [0.01, 0.15, 0.0]])).block_until_ready()
    assert not caplog.records


class Jumping(Threshold):
    def current(self, state, voltage):
        return (voltage + jnp.sign(voltage)) / self.resistance(state)


def test_a_rising_curve_without_a_solution_does_not_converge():
    # The least current that flows would lose 1 V in the transistor.
    hardware = Hardware(device=Jumping(), nonlinear=True, r_access=1e4)
    with pytest.raises(InputError, match="did not converge"):
        column_currents([[1e-4]], [0.2], hardware)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"g": np.ones(3)}, "must be a matrix"),
        ({"g": -np.ones((3, 2))}, "g must be at least 0"),
        ({"v": np.ones(2)}, "3 rows are driven"),
        ({"v": np.full(3, np.nan)}, "v must be finite"),
        ({"rows": [0, 0, 1]}, "different indices from 0 to 2"),
        ({"columns": [2]}, "different indices from 0 to 1"),
        ({"hardware": "mspan"}, "must be a Hardware"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        column_currents(**{"g": np.ones((3, 2)), "v": np.ones(3), "hardware": CIRCUIT} | changes)
