"""The small-signal filter against the paper, a dense sweep, SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

from hwaware import InputError
from hwaware.circuits.bandpass import (
    BandPass,
    OpAmp,
    Tolerance,
    check_usable,
    filter_signal,
    memristance_limit,
    poles,
    response,
    sample_parts,
)
from hwaware.circuits.bandpass._response import check_computable
from hwaware.devices import Threshold

SLOW = OpAmp(gain=100, bandwidth=200)
NOISE = np.random.default_rng(0).normal(size=(2, 600))


def equation_1(r1=17.5e3, r2=12.4e3, r3=7e3, r4=18.6e3, r5=7.2e3, c1=2.2e-6, c2=2.2e-6):
    damping = 1 / (r1 * c1) + 1 / (r3 * c1) + 1 / (r3 * c2) - r4 / (r2 * r5 * c1)
    return [(1 + r4 / r5) / (r1 * c1), 0], [1, damping, (r1 + r2) / (r1 * r2 * r3 * c1 * c2)]


@pytest.mark.parametrize(
    ("ohms", "low", "high", "gain"),
    [
        (24e3, 3.4, 8.6, 8.9),
        (10e3, 6.8, 10.4, 12.5),
        (9e3, 6.5, 12.1, 8.9),
        (8e3, 6.5, 13.6, 6.4),
        (7e3, 6.3, 15.8, 3.4),
        (6e3, 6.1, 19.2, 0.9),
    ],
)
def test_table_2(ohms, low, high, gain):
    band = response(BandPass(memristance=ohms))
    assert [band.low_hz, band.high_hz] == pytest.approx([low, high], rel=0.05)
    assert band.peak_gain_db == pytest.approx(gain, abs=0.7)
    assert band.stable == (ohms < 13e3)


@pytest.mark.parametrize(
    ("bandpass", "parts"),
    [
        (BandPass(memristance=14.6e3), {"r3": 14.6e3}),
        (BandPass(circuit="gain", memristance=9e3, c1=1e-6), {"r5": 9e3, "c1": 1e-6}),
        (BandPass(circuit="fixed", r3=3e3, r4=0), {"r3": 3e3, "r4": 0}),
    ],
)
def test_each_circuit_follows_the_papers_equations(bandpass, parts):
    top, bottom = equation_1(**parts)
    hertz, band = np.geomspace(0.1, 1e3, 50), response(bandpass)
    _, expected = signal.freqs(top, bottom, 2 * np.pi * hertz)
    np.testing.assert_allclose(bandpass.transfer(hertz), expected, rtol=1e-4)
    assert band.center_hz == pytest.approx(bottom[2] ** 0.5 / (2 * np.pi), rel=1e-5)
    assert band.q == pytest.approx(bottom[2] ** 0.5 / bottom[1], rel=1e-4)


@pytest.mark.parametrize("bandwidth", [3.0, 200.0, 1e7])
def test_the_band_with_a_real_op_amp_is_that_of_a_dense_sweep(bandwidth):
    bandpass = BandPass(op_amp=OpAmp(gain=100, bandwidth=bandwidth))
    hertz = np.geomspace(0.1, 100, 40_000)
    gain, band = np.abs(bandpass.transfer(hertz)), response(bandpass)
    inside = hertz[gain > gain.max() / 2**0.5]
    assert [band.low_hz, band.high_hz] == pytest.approx([inside[0], inside[-1]], rel=5e-4)
    assert band.center_hz == pytest.approx(hertz[gain.argmax()], rel=3e-3)
    assert band.peak_gain_db == pytest.approx(20 * np.log10(gain.max()), abs=1e-3)


@pytest.mark.parametrize("circuit", ["frequency", "gain"])
@pytest.mark.parametrize("op_amp", [OpAmp(), SLOW])
def test_the_poles_cross_the_axis_at_the_limit(circuit, op_amp):
    bandpass = BandPass(circuit=circuit, op_amp=op_amp)
    below, above = (
        bandpass.replace(memristance=memristance_limit(bandpass) * x) for x in (0.999, 1.001)
    )
    stable, unstable = (below, above) if circuit == "frequency" else (above, below)
    assert poles(stable)[0].real < 0 < poles(unstable)[0].real
    assert stable.margin() > 0 > unstable.margin()
    with pytest.raises(InputError, match="stay below" if circuit == "frequency" else "stay above"):
        check_usable(unstable, 256)


def test_a_follower_never_oscillates():
    assert memristance_limit(BandPass(r4=0)) is None


def test_a_filter_on_the_edge_has_finite_figures():
    edge = BandPass(r1=1, r2=1, r4=3, r5=1, c1=1, c2=1, memristance=1)
    assert edge.margin() == 0
    assert np.isfinite(np.array(response(edge), dtype=float)).all()


@pytest.mark.parametrize("op_amp", [OpAmp(), OpAmp(bandwidth=1e7)])
def test_the_sampled_filter_is_the_analog_one_and_streams(op_amp):
    bandpass = BandPass(op_amp=op_amp)
    expected = signal.lsim(equation_1(), NOISE[1] - NOISE[1, 0], np.arange(600) / 256)[1]
    whole, _ = filter_signal(bandpass, NOISE + 100, 256.0)
    np.testing.assert_allclose(whole[1], expected, atol=1e-4)
    first, state = filter_signal(bandpass, NOISE[:, :300] + 100, 256.0)
    second, _ = filter_signal(bandpass, NOISE[:, 300:] + 100, 256.0, state=state)
    np.testing.assert_allclose(np.hstack([first, second]), whole, atol=1e-6)


def test_gradients_reach_the_device_through_a_programming_pulse():
    @jax.jit
    def figures(beta):
        device = Threshold(r_on=1e3, r_off=30e3, beta=beta)
        ohms = device.resistance(device.step(0.0, 3.0, 1e-6))
        bandpass = BandPass(device=device, memristance=ohms, op_amp=SLOW)
        output, _ = filter_signal(bandpass, NOISE[0], 256.0)
        band = response(bandpass)
        return jnp.stack([output.var(), band.center_hz, band.high_hz, bandpass.margin()])

    differences = (figures(4.04e9) - figures(3.96e9)) / 0.08e9
    np.testing.assert_allclose(jax.jacrev(figures)(4e9), differences, rtol=5e-3)


def test_the_share_that_oscillates_has_its_closed_form():
    nominal = BandPass(memristance=13e3)
    parts = sample_parts(nominal, Tolerance(memristor=0.1), jax.random.key(0), 20_000)
    limit = 2 / (18.6e3 / (12.4e3 * 7.2e3) - 1 / 17.5e3)
    share = 1 - jax.vmap(response)(parts).stable.mean()
    assert share == pytest.approx((14.3e3 - limit) / 2.6e3, abs=0.01)
    assert np.ptp(parts.c1) == 0


def test_each_kind_of_part_has_its_own_tolerance():
    nominal, tolerance = BandPass(), Tolerance(resistor=0.01, capacitor=0.05, memristor=0.1)
    parts = sample_parts(nominal, tolerance, jax.random.key(0), 20_000).components
    ranges = {name: np.ptp(parts[name]) / value for name, value in nominal.components.items()}
    wanted = dict.fromkeys(("r1", "r2", "r4", "r5"), 0.02) | {"c1": 0.1, "c2": 0.1}
    assert ranges == pytest.approx(wanted | {"memristance": 0.2}, rel=0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BandPass(r3=1e3), "r3 cannot be set"),
        (lambda: BandPass(circuit="gain", r5=1e3), "r5 cannot be set"),
        (lambda: BandPass(circuit="fixed", memristance=1e3), "has no memristor"),
        (lambda: check_usable(BandPass(), 35), "too low"),
        (lambda: check_usable(BandPass(memristance=500), 1e4), "outside the device's range"),
        (lambda: filter_signal(BandPass(), [], 256.0), "at least one sample"),
    ],
)
def test_bad_settings_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_any_valid_components_give_finite_figures_or_are_refused():
    rng, accepted = np.random.default_rng(0), 0
    for index in range(200):
        parts = {
            name: 10 ** (rng.uniform(-15, 0) if name[0] == "c" else rng.uniform(-3, 12))
            for name in BandPass().components
        }
        op_amp = OpAmp(gain=1e3, bandwidth=10 ** rng.uniform(-3, 12)) if index % 2 else OpAmp()
        bandpass = BandPass(**parts, op_amp=op_amp)
        try:
            check_computable(bandpass)
        except InputError:
            continue
        accepted += 1
        band = response(bandpass)
        assert band.low_hz <= band.center_hz <= band.high_hz
        assert np.isfinite(poles(bandpass)).all()
        assert float(band.margin) == pytest.approx(bandpass.margin(), rel=1e-4, abs=1e-6)
    assert accepted > 100
