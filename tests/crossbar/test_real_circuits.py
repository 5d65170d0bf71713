"""Layers on chips with series resistances, passive tiles, nonlinear cells and sensing errors."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwaware import Hardware, InputError
from hwaware.crossbar import Chip, cell_conductances, matmul, program
from hwaware.crossbar._converters import RangeIs
from hwaware.crossbar._fields import changed, refuse_idle
from hwaware.crossbar._readout import read, response_table
from hwaware.devices import Stanford

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
W, X = RANDOM.uniform(-1, 1, (8, 4)).astype("f"), RANDOM.uniform(-1, 1, (2, 8)).astype("f")
X[:, 0] = 1  # the full read voltage
SPIKES = (RANDOM.random((20, 8)) < 0.5).astype("f")
OHMS = {"r_row": 8.0, "r_col": 15.0, "r_driver": 60.0, "r_sink": 40.0, "r_access": 500.0}
PAIRS = Hardware(
    device=Stanford(r_on=1e4, r_off=2e5, v0=0.1),
    mapping="differential",
    analog=True,
    tile=7,
    tile_columns=8,
    rows_per_read=3,
    columns_per_read=3,
)


def sinh(g, volts):
    return g * 0.1 * np.sinh(volts / 0.1)


def by_hand(nodal, hardware, chip, x):
    """Two tiles each way, with short last reads, and pairs that straddle reads."""
    law = sinh if hardware.nonlinear else np.multiply
    tiles = np.full((2, 7, 2, 8), 1 / 2e5)
    g = np.pad(cell_conductances(W, hardware, chip), (0, 4), constant_values=1 / 2e5)
    tiles[:, :6, :, :6] = g.reshape(2, 6, 2, 6)
    x, currents = x if chip.rows is None else x[chip.rows], np.zeros(8)
    for rows, columns in itertools.product(np.split(np.arange(8), [3, 6]), repeat=2):
        tile = tiles[rows[0] // 6, :, columns[0] // 6]
        sensed = nodal(tile, 0.2 * x[rows], hardware, rows % 6, columns % 6, law)[0]
        currents[columns] += (1 + hardware.gain_error) * sensed + hardware.offset_current
    y = (currents[::2] - currents[1::2]) / law(1 / 1e4 - 1 / 2e5, 0.2) * np.abs(W).max()
    return y if chip.columns is None else y[np.argsort(chip.columns)]


@pytest.mark.parametrize(
    "passive, nonlinear",
    [(None, False), (None, True), ("floating", False), ("third", False), ("half", True)],
)
def test_a_layer_adds_up_its_reads_as_nodal_analysis_does(nodal, once, passive, nonlinear):
    hardware = PAIRS.replace(passive=passive, nonlinear=nonlinear, gain_error=0.1, **OHMS)
    chip = Chip(KEY, rows=np.array([3, 1, 7, 0, 2, 6, 5, 4]), columns=np.array([2, 0, 3, 1]))
    found = once(lambda: matmul(X[0], W, hardware, chip))
    np.testing.assert_allclose(found, by_hand(nodal, hardware, chip, X[0]), atol=1e-4)


def test_spikes_meet_the_exact_solve_in_their_tables(nodal, once):
    hardware = PAIRS.replace(nonlinear=True, offset_mismatch=1e-6, gain_mismatch=0.1, **OHMS)

    def run():
        array = program(W, hardware, KEY)
        return response_table(array), array(SPIKES, spikes=True), array(SPIKES[:2])

    table, spiking, driven = once(run)
    patterns = np.pad(SPIKES, ((0, 0), (0, 1))).reshape(-1, 3, 3).astype(int) @ [1, 2, 4]
    np.testing.assert_allclose(table[np.arange(3), patterns].sum(1), spiking, atol=1e-5)
    np.testing.assert_allclose(driven, spiking[:2], atol=1e-5)


@pytest.mark.parametrize("fast", [False, True])
def test_without_resistance_inputs_are_bent_and_full_ones_keep_their_weight(once, fast):
    hardware = PAIRS.replace(nonlinear=True)

    def run():
        array = program(W, hardware, KEY, fast=fast).calibrated(X / 2, keep=1.0)
        return array(X / 2), array(X), array(SPIKES, spikes=True)

    within, beyond, spiking = once(run)
    np.testing.assert_allclose(within, np.sinh(2 * X) / np.sinh(2) / 2 @ W, atol=1e-5)
    clipped = np.sinh(2 * np.clip(2 * X, -1, 1)) / np.sinh(2) / 2
    np.testing.assert_allclose(beyond, clipped @ W, atol=1e-5)
    np.testing.assert_allclose(spiking, SPIKES @ W, atol=1e-5)


@pytest.mark.parametrize("changes", [{}, {"adc_bits": 14}, {"passive": "third"}])
def test_the_fast_form_and_its_gradient_follow_the_exact_solve(once, changes):
    ohms = {name: value / (1 if name == "r_access" else 4) for name, value in OHMS.items()}
    hardware = PAIRS.replace(nonlinear=True, **ohms, **changes)

    def run(hardware, fast):
        def outputs(x, weights):
            array = program(weights, hardware, KEY, weight_range=1.0, fast=fast)
            return array.replace(_input_range=jnp.ones(()), _range_is=RangeIs.SURE)(x)

        y, back = jax.vjp(outputs, 0.9 * X, W)
        return y, *back(X[:, :4])

    exact, fast = once(lambda: (run(hardware, False), run(hardware, True)))
    for ours, theirs in zip(fast, exact, strict=True):
        assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs)
    assert np.linalg.norm(0.9 * X @ W - exact[0]) > 0.2 * np.linalg.norm(exact[0])


@pytest.mark.filterwarnings("ignore:the fast wire model")
@pytest.mark.parametrize("name, error", [("r_driver", 1e-4), ("r_sink", 5e-3)])
def test_the_fast_form_loads_a_lone_row_as_nodal_analysis_does(nodal, once, name, error):
    hardware = PAIRS.replace(nonlinear=True, columns_per_read=0, tile=8, **{name: 500.0})
    weights, g = np.ones((3, 4), "f"), np.tile([1 / 1e4, 1 / 2e5], (3, 4))
    found = once(lambda: program(weights, hardware, KEY, fast=True).matrix())
    on, off = nodal(g, [0.2, 0, 0], hardware, law=sinh)[0][:2]
    np.testing.assert_allclose(found[0], (on - off) / sinh(1 / 1e4 - 1 / 2e5, 0.2), rtol=error)


@pytest.mark.parametrize("shape", [(3, 3), (0, 0)])
def test_the_closed_form_is_exact_for_each_series_resistance_alone(once, shape):
    base = PAIRS.replace(tile=16, rows_per_read=shape[0], columns_per_read=shape[1])
    weights = np.tile(W, (2, 2))
    designs = [base.replace(**{name: OHMS[name] / 4}) for name in list(OHMS)[2:]]
    each = once(
        lambda: [[program(weights, h, KEY, fast=f).matrix() for f in (0, 1)] for h in designs]
    )
    for exact, fast in each:
        assert np.abs(fast - exact).max() < 1e-5 < 1e-3 < np.abs(weights - exact).max()


def test_cells_that_are_verified_through_their_column_make_up_for_its_sink(once):
    hardware = PAIRS.replace(r_sink=2e3, r_access=500.0)
    designs = hardware, hardware.replace(read_back="column")
    plain, verified = once(lambda: [program(W, h, KEY).matrix() for h in designs])
    assert np.abs(verified - W).max() < 1e-5 < 0.1 < np.abs(plain - W).max()


@pytest.mark.parametrize("changes", [{}, {"adc_bits": 16}, {"nonlinear": True}])
def test_each_read_adds_the_offset_of_its_columns(once, changes):
    hardware = PAIRS.replace(mapping="offset", offset_current=1e-6, gain_error=0.5, **changes)
    on = (sinh if hardware.nonlinear else np.multiply)(1 / 1e4 - 1 / 2e5, 0.2)
    y = once(lambda: program(W, hardware, KEY, weight_range=1.0)(0 * SPIKES, spikes=True))
    np.testing.assert_allclose(y, 3 * 1e-6 / on * 2, rtol=1e-3)


def test_mismatches_have_their_sigmas_and_the_reads_of_a_tile_share_them(once):
    base = PAIRS.replace(mapping="offset", tile=2048, rows_per_read=1, columns_per_read=0)
    weights, on = np.ones((2, 2048), "f"), (1 / 1e4 - 1 / 2e5) * 0.2

    def run():
        gains = program(weights, base.replace(gain_mismatch=0.1), KEY).matrix()
        array = program(weights, base.replace(offset_mismatch=1e-6), KEY)
        return gains, array(jnp.zeros(2), spikes=True)

    gains, offsets = once(run)
    np.testing.assert_array_equal(*gains)
    assert gains.std() == pytest.approx(0.1 * 2 / 0.95, rel=0.05)
    assert offsets.std() == pytest.approx(2 * 1e-6 / on * 2, rel=0.05)
    assert abs(np.corrcoef(gains[0], offsets)[0, 1]) < 0.1


def test_a_comparators_offset_keeps_its_gate_shut_as_often_as_its_sigma_says(once):
    # One on cell passes the threshold of 12 off cells by 88 uS, or 17.6 uA: one sigma.
    hardware = Hardware.preset("mspan").replace(r_row=0, r_col=0, comparator_offset=17.6e-6)
    hardware = hardware.replace(tile=4096, columns_per_read=0)

    def run():
        array = program(-np.ones((1, 1024)), hardware, KEY, weight_range=1.0)
        spike = jnp.ones((1, 1))
        return [read(array, spike, None, spikes=True, exact=exact) for exact in (True, False)]

    exact, folded = once(run)
    assert (exact > -0.5).mean() == pytest.approx(0.1587, abs=0.03)
    np.testing.assert_allclose(folded, exact, atol=1e-6)


def test_calibration_covers_the_sneak_currents(once):
    hardware = PAIRS.replace(passive="half", nonlinear=True, offset_current=-3e-5)

    def run(hardware):
        return program(W, hardware, KEY).calibrated(X, keep=1.0)(X)

    coarse, ideal = once(lambda: (run(hardware.replace(adc_bits=12)), run(hardware)))
    np.testing.assert_allclose(coarse, ideal, atol=3e-3)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"nonlinear": True}, "'threshold' is ohmic"),
        ({"read_back": "row"}, "without a resistance"),
        ({"comparator_offset": 1e-6}, "without the gated mapping"),
        ({"passive": "half", "read_back": "row"}, "read_back needs transistors"),
        ({"passive": "quarter"}, "unknown passive"),
        ({"gain_error": -1}, "above -1"),
    ],
)
def test_settings_that_could_not_act_are_errors(changes, message):
    with pytest.raises(InputError, match=message):
        refuse_idle(changes, [changed(Hardware(), changes)])


def test_the_read_voltage_counts_for_nonlinear_cells_and_offsets():
    for changes in ({"nonlinear": True}, {"offset_current": 1e-6}):
        refuse_idle(["read_voltage"], [PAIRS.replace(**changes)])
    with pytest.raises(InputError, match="cells are ohmic"):
        refuse_idle(["read_voltage"], [PAIRS])
