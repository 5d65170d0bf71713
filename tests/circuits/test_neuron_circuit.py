"""The neuron circuit against ngspice, its closed form and the LIF that training uses."""

import numpy as np
import pytest

from hwaware import InputError
from hwaware.circuits._ngspice import printed_tables
from hwaware.circuits.neuron import Neuron, fire, match_lif, netlist
from hwaware.nn import LIF

CURRENT = np.random.default_rng(1).uniform(-3e-6, 12e-6, 40)
INPUTS = np.random.default_rng(0).normal(0.2, 0.6, (4, 25, 50)).astype(np.float32)


@pytest.mark.parametrize("neuron", [Neuron(), Neuron(setting=3, leak=0, refractory=120e-9)])
def test_spike_times_and_membrane_match_ngspice(ngspice, neuron):
    ((times, volts, out),) = printed_tables(ngspice(netlist(neuron, CURRENT, 50e-9)))
    spikes, membrane = fire(neuron, np.repeat(CURRENT, 100), 0.5e-9)
    ends = np.arange(1, 4001) * 0.5e-9
    assert spikes.sum() >= 5
    np.testing.assert_allclose(ends[spikes > 0], times[1:][np.diff(out.round()) > 0], atol=3e-9)
    assert np.percentile(np.abs(np.interp(ends, times, volts) - membrane), 95) < 0.02


def test_the_time_step_does_not_matter():
    coarse, fine = fire(Neuron(), CURRENT, 1e-6), fire(Neuron(), np.repeat(CURRENT, 100), 1e-8)
    assert coarse.spikes.max() > 3
    np.testing.assert_array_equal(coarse.spikes, fine.spikes.reshape(-1, 100).sum(1))
    np.testing.assert_allclose(coarse.membrane, fine.membrane[99::100], atol=2e-3)


@pytest.mark.parametrize(("setting", "volts"), list(enumerate([0.9, 0.95, 1.0, 1.05])))
def test_the_rate_under_a_steady_current(setting, volts):
    period = 50e-9 - 0.9e-6 * np.log(1 - volts / 2)
    spikes = fire(Neuron(setting=setting), np.full(10, 2e-6), 1e-4).spikes.sum()
    assert spikes == pytest.approx(1e-3 / period, abs=1)


@pytest.mark.parametrize("decay", [0.05, 0.5, 0.9, 1.0])
@pytest.mark.parametrize("thresholds", [(1.0, 0.5, 1.0, 2.0, 0.75), (0.3, 0.4, 0.5, 0.8, 1, 1.3)])
def test_a_matched_circuit_gives_the_spikes_of_the_training_lif(decay, thresholds):
    matches = match_lif(thresholds, decay)
    for threshold, match in zip(thresholds, matches, strict=True):
        expected = LIF(threshold=threshold, decay=decay)(INPUTS)
        assert expected.any()
        np.testing.assert_array_equal(match.spikes(INPUTS), expected)
    assert len({match.neuron.thresholds for match in matches}) == 1


def test_four_thresholds_need_only_the_switch():
    matches = match_lif((1.0, 0.5, 1.0, 2.0, 0.75), 0.8)
    assert [match.neuron.setting for match in matches] == [2, 0, 2, 3, 1]
    assert np.ptp([match.amperes_per_unit for match in matches]) < 1e-15


def test_the_matched_netlist_gives_the_spikes_of_the_training_lif(ngspice):
    (match,), inputs = match_lif([1.0], 0.8), 2 * INPUTS[:1, :, :1]
    deck = netlist(match.neuron, match.current(inputs).ravel(), match.pulse_width)
    ((times, _, out),) = printed_tables(ngspice(deck))
    steps = times[1:][np.diff(out.round()) > 0] // 100e-9
    assert len(steps) >= 5
    np.testing.assert_array_equal(steps, np.flatnonzero(LIF(threshold=1.0, decay=0.8)(inputs)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Neuron(thresholds=(1.0,)), "4 thresholds"),
        (lambda: Neuron(setting=4), "at most 3"),
        (lambda: fire(Neuron(), [np.nan], 1e-9), "finite"),
        (lambda: match_lif([1.0], 0), "decay must be above 0"),
        (lambda: match_lif([], 0.5), "one threshold for each layer"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
