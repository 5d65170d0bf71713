"""Fits to synthetic measurements of known devices, and to real ones."""

import jax
import numpy as np
import pytest

from hwaware import InputError
from hwaware.devices import (
    VTEAM,
    Messaris,
    PulseTrain,
    Relaxation,
    Sweep,
    Threshold,
    fit_device,
    fit_noise,
    simulate,
)

KEY = jax.random.key(0)
KNOWN = Threshold(r_on=2e3, r_off=2e4, beta=3e7, v_threshold=0.7)


def trains(device, amplitudes, width, noise=0.005):
    """Forty pulses at each amplitude, from the far bound, read with relative noise."""
    volts = np.repeat(np.array(amplitudes)[:, None], 41, axis=1)
    widths = width * (np.arange(41) > 0)
    ohms = np.asarray(simulate(device, volts, widths, state=volts[:, 0] < 0).resistance)
    reads = (1 + noise * np.random.default_rng(0).normal(size=ohms.shape)) / ohms
    return [
        PulseTrain(amplitude=v, width=width, conductance=g)
        for v, g in zip(volts, reads, strict=True)
    ]


def assert_recovered(fit, device, rel):
    assert jax.tree.leaves(fit.device) == pytest.approx(jax.tree.leaves(device), rel=rel)
    assert fit.undetermined == ()


def test_vteam_is_recovered_from_noisy_pulse_trains():
    shape = {"window_on": 1.5, "window_off": 0.5, "curve": 0.5, "alpha_on": 2, "alpha_off": 1.5}
    device = VTEAM(r_on=2e3, r_off=2e4, k_on=3e4, k_off=1e4, v_on=0.6, v_off=0.4, **shape)
    amplitudes = np.linspace(0.7, 2, 8)
    fit = fit_device(trains(device, [*amplitudes, *-amplitudes], 1e-6), KEY)
    assert_recovered(fit, device, rel=0.1)


def test_messaris_is_recovered_from_noisy_pulse_trains():
    device = Messaris(
        r_on=2e3, r_off=3e4, a0_p=1.5e4, a1_p=8e3, a0_n=1.5e4, a1_n=6e3, t_p=0.6, t_n=0.5
    )
    amplitudes = np.linspace(0.5, 2.5, 8)
    measured = trains(device, [*amplitudes, *-amplitudes], 1e-5, noise=0.001)
    assert_recovered(fit_device(measured, KEY, model="messaris"), device, rel=0.1)


def test_a_device_is_recovered_from_sweeps_taken_the_other_way_round():
    phase, rng, sweeps = np.arange(400) / 200, np.random.default_rng(0), []
    for volts, hertz, start in [(2, 300, 0.2), (1.5, 300, 0.9), (2, 1e3, 0.5), (1.2, 100, 0.6)]:
        voltage = volts * np.sin(2 * np.pi * phase)
        current = simulate(KNOWN, voltage, phase[1] / hertz, state=start).current
        noisy = np.asarray(current) + 3e-6 * rng.normal(size=400)
        sweeps.append(Sweep(time=phase / hertz, voltage=-voltage, current=-noisy))
    fit = fit_device(sweeps, KEY, model="threshold")
    assert fit.reversed
    assert_recovered(fit, KNOWN, rel=0.02)
    assert np.std(fit.predicted[0] - sweeps[0].current) < 4e-6


def test_identical_pulses_leave_the_threshold_open_and_held_out_reads_are_unseen():
    measured = trains(KNOWN, [2.0] * 4 + [-2.0] * 4, 2e-5)
    fit = fit_device(measured, KEY, model="threshold")
    assert fit.undetermined == ("beta", "v_threshold")
    assert sum(held.any() for held in fit.held_out) == 2
    for train, held in zip(measured, fit.held_out, strict=True):
        train.conductance[held] = 2.5e-4
    spoiled = fit_device(measured, KEY, model=KNOWN.replace(beta=1e6), fixed=["v_threshold"])
    assert_recovered(spoiled, KNOWN, rel=0.02)
    assert fit.error < 0.005 and spoiled.error > 0.2


def cells(levels, times):
    target = np.repeat(levels, len(times))
    time = np.tile(times, len(levels))
    first, second = np.random.default_rng(0).normal(size=(2, len(levels))).repeat(len(times), 1)
    log_time = np.log(np.maximum(time, 1))
    drift = -0.002 * target * log_time + (4e-7 + 5e-8 * log_time) * second
    read = target + (2e-7 + 0.01 * target) * first + (time >= 1) * drift
    return {"cell": np.arange(len(time)) // len(times), "time": time, "conductance": read}, target


@pytest.mark.parametrize("levels", [np.linspace(1e-5, 1e-4, 8000), np.tile([1e-5, 1e-4], 4000)])
def test_noise_and_drift_are_recovered(levels):
    reads, target = cells(levels, [0.0, 1.0, 1e2, 1e5])
    fit = fit_noise(Relaxation(**reads, target=target), KEY)
    g = np.array([2e-5, 9e-5])
    shift, programming, drift = fit.noise.moments(g, 1e4)
    np.testing.assert_allclose(shift, -0.002 * g * np.log(1e4), rtol=0.1)
    np.testing.assert_allclose(programming, 2e-7 + 0.01 * g, rtol=0.05)
    np.testing.assert_allclose(drift, 4e-7 + 5e-8 * np.log(1e4), rtol=0.05)
    assert fit.undetermined == () and fit.sigma_error < 1e-7


def test_fitted_cells_have_not_relaxed_at_time_0():
    reads, target = cells(np.linspace(1e-5, 1e-4, 8000), [0.0, 1.0, 1e2, 1e5])
    reads["conductance"] += np.where(reads["time"] > 0, -1e-6, 5e-7)
    noise = fit_noise(Relaxation(**reads, target=target), KEY).noise
    for time, wanted in (0.0, [0.5, 0.4, 0]), (1.0, [-1, 0.4, 0.4]):
        found = 1e6 * np.array(noise.moments(np.float32(2e-5), time))
        np.testing.assert_allclose(found, wanted, atol=0.04)


def test_two_reads_and_no_target_leave_terms_open():
    reads, _ = cells(np.linspace(1e-5, 1e-4, 2000), [0.0, 1e3])
    fit = fit_noise(Relaxation(**reads), KEY)
    assert fit.undetermined == ("programming", "offset", "spread_growth")
    with pytest.raises(InputError, match="too few reads"):
        fit_noise(Relaxation(**cells(np.linspace(1e-5, 1e-4, 20), [0.0, 1e3])[0]), KEY)


def test_flat_data_are_refused():
    with pytest.raises(InputError, match="nothing changes"):
        fit_device([PulseTrain(amplitude=1, width=1e-6, conductance=np.ones(30))], KEY)
