"""The presets of measured cells against their sources, alone and in a crossbar. Units are uS."""

import jax
import numpy as np
import pytest
from scipy import stats

from hwaware import Hardware
from hwaware.crossbar import cell_conductances
from hwaware.data import load_device, save_device
from hwaware.devices import preset

DAY = 86400.0
RANGES = {"wan2022": (1, 40), "milo2021": (50, 225), "falcone2025": (8, 90)}
CASES = pytest.mark.parametrize(
    "name, time",
    [
        *(("wan2022", time) for time in (0.0, 1.0, DAY)),
        ("milo2021", 0.0),
        *(("falcone2025", time) for time in (0.0, 1.0, DAY)),
    ],
)


def published(name, g, time):
    """The mean shift and the standard deviation."""
    if name == "wan2022":
        second = [-16.815, 45.393, -43.853, 16.030, 0.348]
        day = [-16.458, 47.095, -50.773, 22.086, 0.701]
        return 0, np.polyval(day if time == DAY else second, g / 40)
    if name == "milo2021":
        return 0, 4.782321 - 0.009107 * g
    programming = 0.0010688 * g + 0.000811
    if time == 0:
        return 0, programming
    return -0.089 * np.log(time), np.hypot(programming, 0.042 * np.log(time) + 0.4118)


@CASES
def test_a_preset_has_its_published_noise_over_its_range(name, time, tmp_path):
    save_device(tmp_path / "cells.toml", preset(name))
    device, g = load_device(tmp_path / "cells.toml"), np.linspace(*RANGES[name], 9)
    assert (1e6 * device.g_off, 1e6 * device.g_on) == pytest.approx(RANGES[name])
    shift, *sigmas = 1e6 * np.array(device.noise.moments(1e-6 * g, time))
    wanted = published(name, g, time)
    np.testing.assert_allclose(shift, wanted[0], rtol=1e-3)
    np.testing.assert_allclose(np.hypot(*sigmas), wanted[1], rtol=1e-3)


@CASES
def test_the_cells_of_a_crossbar_have_that_noise(name, time):
    hardware, (low, high) = Hardware.preset(name).replace(time=time), RANGES[name]
    weights = np.full((64, 64), 0.75)
    pairs = cell_conductances(weights, hardware, jax.random.key(0), weight_range=1.0)
    target = low + 0.75 * (high - low)
    shift, sigma = published(name, target, time)
    active = 1e6 * np.asarray(pairs).reshape(-1, 2).max(1)
    assert stats.kstest(active, stats.norm(target + shift, sigma).cdf).pvalue > 0.01


def test_times_within_the_first_second_count_as_one_second():
    noise, g = preset("falcone2025").noise, np.float32(5e-5)
    np.testing.assert_array_equal(noise.moments(g, 1e-3), noise.moments(g, 1.0))


def test_a_file_that_says_nothing_of_time_0_has_its_spread_from_the_start(tmp_path):
    text = 'model = "threshold"\n[noise]\nprogramming = [3e-7]\nspread = [4e-7]\noffset = [1e-7]\n'
    (tmp_path / "cells.toml").write_text(text)
    moments = load_device(tmp_path / "cells.toml").noise.moments(np.float32(5e-5), 0.0)
    np.testing.assert_allclose(moments, [1e-7, 3e-7, 4e-7], rtol=1e-6)
