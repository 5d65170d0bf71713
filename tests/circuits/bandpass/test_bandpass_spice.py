"""The exported netlists in ngspice, against the transfer function and the transient."""

import jax
import numpy as np
import pytest

from hwaware import InputError
from hwaware.circuits._ngspice import printed_tables
from hwaware.circuits.bandpass import BandPass, OpAmp, filter_recording, netlist, transient
from hwaware.devices import Stanford, Threshold

FS = 256.0
TIMES = np.arange(257) / FS
TONES = np.sin(2 * np.pi * 9 * TIMES) + 0.5 * np.cos(2 * np.pi * 31 * TIMES)
SOFT = Threshold(r_on=1e3, r_off=30e3, beta=3e6, v_threshold=0.02)


def random_stable(seed):
    rng = np.random.default_rng(seed)
    real = OpAmp(gain=10 ** rng.uniform(2, 5), bandwidth=10 ** rng.uniform(2, 6))
    base = BandPass(
        circuit=("frequency", "gain", "fixed")[seed % 3], op_amp=real if seed % 2 else OpAmp()
    )
    while True:
        parts = {name: value * 3 ** rng.uniform(-1, 1) for name, value in base.components.items()}
        if (drawn := base.replace(**parts)).margin() > 0:
            return drawn


def in_ngspice(ngspice, bandpass, volts):
    ((times, *columns),) = printed_tables(ngspice(netlist(bandpass, volts, FS, substeps=32)))
    return [np.interp(TIMES, times, column) for column in columns]


def rms_error(got, expected):
    return np.sqrt(np.mean((got - expected) ** 2) / np.mean(expected**2))


@pytest.mark.parametrize("seed", range(18))
def test_random_stable_filters(ngspice, seed):
    bandpass = random_stable(seed)
    (hertz, decibels, radians), _ = printed_tables(ngspice(netlist(bandpass)))
    gain = np.asarray(bandpass.transfer(hertz))
    np.testing.assert_allclose(20 * np.log10(np.abs(gain)), decibels, atol=0.005)
    np.testing.assert_allclose(np.angle(gain), radians, atol=1e-3)
    volts = TONES * (0.01 if seed < 12 else 2)
    expected = in_ngspice(ngspice, bandpass, volts)[0]
    assert rms_error(transient(bandpass, volts, FS).output, expected) < 0.01


@pytest.mark.parametrize(("ohms", "oscillates"), [(12e3, False), (14.6e3, True), (24e3, True)])
def test_the_unstable_rows_of_table_2_oscillate(ngspice, ohms, oscillates):
    bandpass = BandPass(memristance=ohms)
    _, (times, output, _) = printed_tables(ngspice(netlist(bandpass)))
    late = output[times > 0.9 * times[-1]]
    assert np.ptp(late) == pytest.approx(0.5 * oscillates, abs=1e-3)
    volts = 0.01 * TONES
    expected = in_ngspice(ngspice, bandpass, volts)[0]
    assert rms_error(transient(bandpass, volts, FS).output, expected) < 0.01


@pytest.mark.parametrize("circuit", ["frequency", "gain"])
def test_a_large_signal_reprograms_the_memristor_as_in_ngspice(ngspice, circuit):
    bandpass = BandPass(circuit=circuit, device=SOFT)
    with pytest.warns(UserWarning, match="reprograms the memristor"):
        run = transient(bandpass, 0.1 * TONES, FS, substeps=16)
    output, state = in_ngspice(ngspice, bandpass, 0.1 * TONES)
    assert rms_error(run.output, output) < 0.01
    assert rms_error(run.memristance - 7e3, SOFT.resistance(state) - 7e3) < 0.01
    assert np.ptp(transient(bandpass, 0.01 * TONES, FS).memristance) == 0


def test_a_curved_current_is_followed(ngspice):
    bandpass = BandPass(device=Stanford(r_on=1e3, r_off=30e3), op_amp=OpAmp(rail=5))
    expected = in_ngspice(ngspice, bandpass, TONES)[0]
    straight = transient(bandpass.replace(device=BandPass().device), TONES, FS).output
    assert rms_error(transient(bandpass, TONES, FS).output, expected) < 0.01
    assert rms_error(straight, expected) > 0.05


def test_the_transient_has_a_gradient_in_the_moving_device():
    @jax.jit
    def energy(beta):
        bandpass = BandPass(device=SOFT.replace(beta=beta))
        return transient(bandpass, 0.1 * TONES, FS, substeps=2).output.var()

    with jax.enable_x64(True):
        difference = (energy(3e6 + 1) - energy(3e6 - 1)) / 2
        assert float(jax.grad(energy)(3e6) / difference) == pytest.approx(1, abs=1e-4)
    with pytest.raises(InputError, match="give substeps"):
        jax.grad(lambda r1: transient(BandPass(r1=r1), TONES, FS).output.var())(1e4)


@pytest.mark.parametrize("volts_per_unit", [None, 1e-3])
def test_a_recording_follows_the_analog_gain_near_half_its_rate(volts_per_unit):
    # Long enough to cross from one block to the next.
    phase = 2 * np.pi * 16 * np.arange(70_000) / 41
    bandpass, gain = BandPass(), complex(BandPass().transfer(16))
    output, power = filter_recording(
        bandpass, 500 + np.sin(phase), 41, volts_per_unit=volts_per_unit
    )
    np.testing.assert_allclose(output[50:-50], (gain * np.exp(1j * phase)).imag[50:-50], atol=0.01)
    if volts_per_unit is not None:
        # The op-amp drives R4 + R5, and R2 to the node that C2 and the memristor divide down.
        first = 7.2 / 25.8 * (1 + 1 / (2j * np.pi * 16 * 7e3 * 2.2e-6))
        amperes = abs(1e-3 * gain * (1 / 25.8e3 + (1 - first) / 12.4e3))
        assert (power - 127e-9) / (0.25 * amperes * 2 / np.pi) == pytest.approx(1, abs=0.01)
