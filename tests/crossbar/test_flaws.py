"""Each flaw against its stated distribution. Keys are fixed, so no test can fail by chance."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hwaware import Hardware, devices
from hwaware._random import normal, uniform
from hwaware.crossbar import Chip, cell_conductances, program
from hwaware.data import load_device, save_device

KEY, OTHER = jax.random.key(0), jax.random.key(1)
# One cell a weight, so that a weight of 0 is a cell halfway between off and on.
ANALOG = Hardware(mapping="offset", analog=True, tile=16, rows_per_read=0)
SHAPE, MIDDLE = (256, 192), (1e-4 + 1e-6) / 2


def cells(hardware, chip=KEY, weight=0.0):
    weights = np.full(SHAPE, weight, np.float32)
    return np.asarray(cell_conductances(weights, hardware, chip, weight_range=1), float)


def follows(samples, distribution):
    return stats.kstest(np.ravel(samples), distribution.cdf).pvalue > 1e-3


def unrelated(a, b):
    return abs(np.corrcoef(np.ravel(a), np.ravel(b))[0, 1]) < 4 / np.sqrt(np.size(a))


def test_the_generator_is_uniform_in_pairs_of_places_streams_and_keys():
    draw = jax.jit(lambda key: [uniform(key, (2**19,), stream) for stream in (0, 1)])
    (u, stream), (seed, _) = jax.device_get((draw(KEY), draw(OTHER)))
    assert 0 < u.min() < u.max() < 1 and follows(u, stats.uniform())
    for other in (stream, seed, *(np.roll(u, lag) for lag in (1, 2, 3, 128, 4096, 2**16))):
        for scale in (2**6, 2**23):  # the highest bits, and the lowest
            a, b = ((x * scale).astype(int) % 64 for x in (u, other))
            assert 1e-4 < stats.chisquare(np.bincount(64 * a + b)).pvalue < 1 - 1e-4


def test_one_cell_is_normal_over_many_chips():
    each = jax.jit(jax.vmap(lambda seed: normal(jax.random.key(seed), (2,))))
    draws = np.asarray(each(np.arange(50_000)))
    assert follows(draws[:, 0], stats.norm()) and unrelated(draws[:, 0], draws[:, 1])
    assert unrelated(draws[1:, 0], draws[:-1, 0])


@pytest.mark.parametrize(
    "fields, factor, each_cycle",
    [
        ({"variation": 1.0}, stats.uniform(0.5, 1), False),
        ({"lognormal": 0.3}, stats.lognorm(0.3), False),
        ({"cycle_variation": 0.4}, stats.uniform(0.8, 0.4), True),
        ({"programming_noise": 0.05}, stats.norm(1, 0.05 * 1e-4 / MIDDLE), True),
    ],
    ids=["variation", "lognormal", "cycle", "programming"],
)
def test_spreads(fields, factor, each_cycle):
    hardware = ANALOG.replace(**fields)
    g, again = cells(hardware), cells(hardware, Chip(KEY, cycle=1))
    assert follows(g / MIDDLE, factor)
    assert unrelated(g, cells(hardware, OTHER))
    assert unrelated(g, again) if each_cycle else (g == again).all()


@pytest.mark.parametrize("pattern, line", [("cell", (1, 1)), ("row", (1, 16)), ("column", (16, 1))])
def test_faults_have_their_rates_and_take_whole_lines_of_a_tile(pattern, line):
    g = cells(ANALOG.replace(stuck_lrs=0.0175, stuck_hrs=0.0904, fault_pattern=pattern))
    lines = g[:: line[0], :: line[1]]
    np.testing.assert_array_equal(g, np.kron(lines, np.ones(line)))
    counts = [np.isclose(lines, value, atol=0).sum() for value in (1e-4, 1e-6, MIDDLE)]
    assert stats.chisquare(counts, lines.size * np.array([0.0175, 0.0904, 0.8921])).pvalue > 1e-3
    assert unrelated(lines[1:], lines[:-1]) and unrelated(lines[:, 1:], lines[:, :-1])


def test_stuck_cells_vary_from_device_to_device_but_are_deaf_to_programming():
    flaws = {"variation": 1.0, "cycle_variation": 0.5, "drift": 0.1, "time": 1e3}
    for field, siemens in (("stuck_lrs", 1e-4), ("stuck_hrs", 1e-6)):
        g = cells(ANALOG.replace(**flaws, **{field: 1.0}))
        assert follows(g / siemens, stats.uniform(0.5, 1))


def test_which_cells_are_stuck_tells_nothing_of_their_variation():
    stuck = cells(ANALOG.replace(stuck_lrs=0.3)) > 1.5 * MIDDLE
    assert stuck.any() and unrelated(stuck, cells(ANALOG.replace(variation=1.0)))


def test_a_noisy_verifying_read_lets_cells_pass_outside_the_tolerance():
    verified = ANALOG.replace(cycle_variation=0.5, verify_tolerance=0.02, read_noise=0.05)
    assert 0.02 < np.std(MIDDLE / cells(verified)) < 0.08


def test_drift_is_a_power_of_time():
    for time, left in ((0.5, 1.0), (1e4, 10**-0.2)):
        np.testing.assert_allclose(
            cells(ANALOG.replace(drift=0.05, time=time)), MIDDLE * left, 1e-5
        )


U = 20.5 / 40
WAN_SECOND = 0.348 + 16.030 * U - 43.853 * U**2 + 45.393 * U**3 - 16.815 * U**4
WAN_DAY = 0.701 + 22.086 * U - 50.773 * U**2 + 47.095 * U**3 - 16.458 * U**4
HOUR = np.log(3600)


@pytest.mark.parametrize(
    "name, time, mean, sigma",
    [
        ("wan2022", 1.0, 20.5, WAN_SECOND),
        ("wan2022", 86400.0, 20.5, WAN_DAY),
        ("milo2021", 0.0, 137.5, 4.782321 - 0.009107 * 137.5),
        ("falcone2025", 3600.0, 49 - 0.089 * HOUR, np.hypot(0.0532, 0.042 * HOUR + 0.4118)),
    ],
)
def test_presets_give_their_published_microsiemens(name, time, mean, sigma):
    g = cells(ANALOG.replace(device=Hardware.preset(name).device, time=time))
    assert follows(1e6 * g, stats.norm(mean, sigma))


def test_a_device_file_sets_the_range_and_the_noise(tmp_path):
    noise = devices.CellNoise(g_ref=5e-5, programming=(1e-6, 1e-6), offset=(-2e-6,))
    save_device(tmp_path / "cell.toml", devices.VTEAM(r_on=1 / 9e-5, r_off=1e5, noise=noise))
    g = cells(ANALOG.replace(device=load_device(tmp_path / "cell.toml")))
    assert follows(g, stats.norm(48e-6, 2e-6))


def test_verifying_trims_variation_as_far_as_each_cell_can_go():
    rough = ANALOG.replace(variation=0.8, cycle_variation=0.5)
    verified = rough.replace(verify_tolerance=0.02)
    error = np.abs(MIDDLE / cells(verified) - 1)
    assert 0.015 < error.max() < 0.0201 < 0.5 < np.abs(MIDDLE / cells(rough) - 1).max()
    on = cells(verified, weight=1.0) / 1e-4
    assert on.max() < 1.021 and on.min() == pytest.approx(0.6, abs=0.02)


def test_quantizing_does_not_erase_small_noise(once):
    hardware = Hardware.preset("ideal").replace(programming_noise=0.002)
    codes = np.full((64, 64), 7.0)
    error = once(lambda: program(codes, hardware, KEY).matrix()) - codes
    # Cells worth 4, 2 and 1 are on. The sign cell, worth -8, is off and can only gain.
    assert error.std() == pytest.approx(0.002 * np.sqrt(21 + 32 * (1 - 1 / np.pi)), rel=0.05)


def test_mirrors_are_normal_and_shared_by_the_reads_of_a_tile(once):
    hardware = ANALOG.replace(device=Hardware.preset("ideal").device, rows_per_read=4)
    hardware = hardware.replace(mirror_mismatch=0.05)
    gains = 1 + once(lambda: program(np.zeros(SHAPE), hardware, KEY, weight_range=1).matrix())
    tiles = gains.reshape(16, 16, 12, 2, 8)
    np.testing.assert_allclose(tiles, np.broadcast_to(tiles[:, :1, :, :1], tiles.shape), 1e-6)
    assert follows(tiles[:, 0, :, 0], stats.norm(1, 0.05))


LIMITS = {"variation": 2, "cycle_variation": 2, "lognormal": 2, "stuck_lrs": 0.5, "stuck_hrs": 0.5}
LIMITS |= {"programming_noise": 1, "read_noise": 1, "drift": 1, "time": 1e12}
LIMITS |= {"mirror_mismatch": 1, "r_row": 1e6, "r_col": 1e6}


@jax.jit
def everything(values, key):
    hardware = Hardware(rows_per_read=2, columns_per_read=2, adc_bits=6).replace(**values)
    weights = jax.random.normal(key, (5, 3))
    y = program(weights, hardware, key)(np.linspace(-1, 1, 5), key)
    return cell_conductances(weights, hardware, key), y


@given(
    st.fixed_dictionaries(
        {k: st.sampled_from([0.0, 1e-4 * top, 0.3 * top, 1.0 * top]) for k, top in LIMITS.items()}
    ),
    st.integers(0, 99),
)
def test_no_valid_setting_gives_a_negative_conductance_or_nan(values, seed):
    g, y = jax.device_get(everything(values, jax.random.key(seed)))
    assert (g >= 0).all() and np.isfinite(g).all() and np.isfinite(y).all()
