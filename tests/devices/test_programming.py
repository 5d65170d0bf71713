"""Single pulses, program-and-verify, sampled devices and presets."""

import jax
import numpy as np
import pytest
from scipy import stats

from hwaware import InputError
from hwaware.devices import (
    VTEAM,
    Messaris,
    Stanford,
    Volatile,
    find_pulse,
    preset,
    program_and_verify,
    vary,
)

KEY = jax.random.key(0)
TABLE_1 = 1e3 * np.array([3, 4, 5, 6, 7, 8, 9, 10, 20, 24])


def test_table_1_pulses_match_the_closed_form():
    device = preset("filter")
    by_amplitude = find_pulse(device, TABLE_1, width=1e-8)
    np.testing.assert_allclose(by_amplitude.amplitude, 4.6 + (TABLE_1 - 1e3) / 1e5, rtol=1e-6)
    by_width = find_pulse(device, TABLE_1, start=30e3, amplitude=5.0)
    np.testing.assert_array_equal(by_width.amplitude, -5)
    np.testing.assert_allclose(by_width.width, (30e3 - TABLE_1) / 0.4e13, rtol=1e-5)
    np.testing.assert_allclose(device.resistance(device.step(0.0, *by_amplitude)), TABLE_1, 1e-3)


@pytest.mark.parametrize("device", [VTEAM(), Messaris(), Volatile()], ids=lambda d: d.model)
def test_a_pulse_is_found_with_no_hint(device):
    target = np.linspace(device.r_on, device.r_off, 12)[1:-1]
    pulse = find_pulse(device, target)
    reached = jax.jit(lambda: device.resistance(device.step(0.0, *pulse)))()
    np.testing.assert_allclose(reached, target, rtol=1e-3)


@pytest.mark.parametrize("device", [Messaris(), Stanford()], ids=lambda d: d.model)
def test_nonlinear_cells_are_verified(device):
    target = np.linspace(0.3, 0.6, 50) * device.r_off
    done = program_and_verify(device, target, KEY, variation=0.3, cycle_variation=0.3)
    assert done.verified.all()
    np.testing.assert_allclose(done.resistance, target, rtol=0.0101)


def test_pulses_out_of_reach_name_the_nearest():
    device = preset("filter")
    with pytest.raises(InputError, match="range of 1000 to 30000"):
        find_pulse(device, 50e3)
    with pytest.raises(InputError, match="the nearest is 1154 ohm"):
        find_pulse(device, TABLE_1, width=1e-12)
    with pytest.raises(InputError, match="not both"):
        find_pulse(device, 9e3, width=1e-8, amplitude=5.0)


def test_verifying_beats_one_blind_pulse_and_is_limited_by_the_read():
    device, target = preset("filter"), np.full(4000, 15e3)

    @jax.jit
    def program(variation, read_noise, tolerance):
        settings = {"variation": variation, "read_noise": read_noise, "tolerance": tolerance}
        return program_and_verify(device, target, KEY, **settings)

    np.testing.assert_array_equal(program(0.0, 0.0, 1e-3).pulses, 1)
    blind, exact, noisy = program(0.5, 0.0, 0.5), program(0.5, 0.0, 1e-3), program(0.5, 0.02, 1e-3)
    assert blind.pulses.max() == 1 and np.std(blind.resistance / target) > 0.1
    assert exact.verified.all() and np.abs(exact.resistance / target - 1).max() < 1.01e-3
    assert np.std(noisy.resistance / target) == pytest.approx(0.02, rel=0.2)


def test_a_cell_that_cannot_hold_its_target_stops_at_its_bound():
    device = preset("filter")
    cells = device.replace(r_on=np.linspace(500, 1500, 40))
    done = program_and_verify(device, 1e3, KEY, cells=cells, max_pulses=30)
    too_high = np.asarray(cells.r_on) > 1010
    done, bound = jax.device_get((done, cells.r_on))
    np.testing.assert_array_equal(done.verified, ~too_high)
    np.testing.assert_array_equal(done.pulses[too_high], 30)
    np.testing.assert_allclose(done.resistance[too_high], bound[too_high], rtol=1e-5)


def test_the_gradient_passes_through_to_the_target():
    slope = jax.grad(lambda ohms: program_and_verify(preset("filter"), ohms, KEY).resistance)(9e3)
    assert slope == pytest.approx(1, rel=0.01)


def test_sampled_parameters_follow_their_distributions():
    device = preset("wan2022")
    uniform = vary(device, KEY, {"r_on": 0.5, "beta": 0.5}, 5000)
    assert stats.kstest(uniform.r_on / device.r_on, stats.uniform(0.75, 0.5).cdf).pvalue > 0.01
    assert abs(np.corrcoef(uniform.r_on, uniform.beta)[0, 1]) < 0.05
    np.testing.assert_array_equal(uniform.r_off, device.r_off)
    wide = vary(device, KEY, {"r_on": 2.0}, 5000, distribution="lognormal")
    assert stats.kstest(np.log(wide.r_on / device.r_on) / 2, "norm").pvalue > 0.01
    assert np.all(wide.r_off > wide.r_on)
    with pytest.raises(InputError, match="did you mean 'r_on'"):
        vary(device, KEY, {"ron": 0.1})


@pytest.mark.parametrize("flaw", ["cycle_variation", "variation"])
def test_one_pulse_lands_as_far_off_as_its_speed_varies(flaw):
    # The pulse is sized for the 15 kohm from r_off down to the target, in the cell's own ohms.
    device, target = preset("filter"), np.full(4000, 15e3)
    once = {"max_pulses": 1, flaw: 0.6}
    start = program_and_verify(device, target, KEY, tolerance=9.0, **once).resistance
    end = program_and_verify(device, target, KEY, tolerance=1e-6, **once).resistance
    covered = (start - end) / (start - target)
    assert stats.kstest(covered, stats.uniform(0.7, 0.6).cdf).pvalue > 0.01


def test_write_voltages_reach_both_bounds():
    np.testing.assert_allclose(Messaris().write_voltages, [-1.2, 0.9], atol=1e-3)
    forgetful = Volatile(tau=1e-4)
    assert forgetful.step(1.0, forgetful.write_voltages[0], 1.0) == 0
