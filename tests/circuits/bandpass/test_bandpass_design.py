"""Designs are checked in ngspice, and requests known to be within reach must be met."""

import numpy as np
import pytest

from hwaware import InputError
from hwaware.circuits._ngspice import printed_tables
from hwaware.circuits.bandpass import BANDS, BandPass, design, netlist, poles, response


def edges(bandpass):
    band = response(bandpass)
    return float(band.low_hz), float(band.high_hz)


@pytest.mark.parametrize("name", BANDS)
def test_named_bands_in_ngspice(ngspice, name):
    (bandpass,) = design(name)
    (hertz, decibels, _), (_, output, _) = printed_tables(ngspice(netlist(bandpass)))
    top, level = decibels.argmax(), decibels.max() - 3.0103
    low = np.interp(level, decibels[:top], hertz[:top])
    high = np.interp(-level, -decibels[top:], hertz[top:])
    assert (low, high) == pytest.approx(BANDS[name], rel=0.005)
    assert abs(output[-1]) < 1e-6
    assert bandpass.margin() >= 0.1


def test_two_bands_that_some_filter_covers_are_always_found():
    rng, tried = np.random.default_rng(0), 0
    while tried < 12:
        parts = {name: x * 10 ** rng.uniform(-1, 1) for name, x in BandPass().components.items()}
        known = [BandPass(**parts | {"memristance": 10**x}) for x in rng.uniform(3.05, 4.45, 2)]
        if min(one.margin() for one in known) > 0.105:
            tried += 1
            first, second = design(*map(edges, known))
            assert first.replace(memristance=second.memristance) == second
            for got, wanted in zip((first, second), known, strict=True):
                assert edges(got) == pytest.approx(edges(wanted), rel=0.002)
                assert poles(got)[0].real < 0


def test_a_centre_within_the_memristors_reach_changes_nothing_else():
    (tuned,) = design(8.95)
    assert tuned.memristance == pytest.approx(9e3, rel=2e-3)
    assert tuned.replace(memristance=7e3) == BandPass()


def test_a_centre_in_the_unstable_range_gets_other_components():
    (bandpass,) = design(5.48)
    assert response(bandpass).center_hz == pytest.approx(5.48, rel=1e-3)
    assert bandpass.margin() >= 0.1


def test_a_narrow_band_needs_a_smaller_margin():
    with pytest.raises(InputError, match=r"The nearest is 9\.0.*margin of 0\.1"):
        design((9.5, 10.5))
    assert edges(*design((9.5, 10.5), margin=0.03)) == pytest.approx((9.5, 10.5), rel=1e-3)


def test_gain_and_held_components():
    start = BandPass(circuit="fixed", c1=1e-6)
    (bandpass,) = design("eog", start=start, hold=["c1"], gain_db=12)
    assert bandpass.c1 == 1e-6
    assert response(bandpass).peak_gain_db == pytest.approx(12, abs=0.01)
    assert edges(bandpass) == pytest.approx((6, 16), rel=1e-3)
