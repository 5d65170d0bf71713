"""Each quick way to a result, beside the plain one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

from hwaware import Hardware
from hwaware._random import fold_in, quick_normal, uniform
from hwaware.crossbar import _march, program
from hwaware.crossbar._fast_wires import _MILD_LOAD, _loads_in_place, attenuate, loads, worst_load
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._sliding import Sliding, slide
from hwaware.crossbar._wires import solve_cells

KEY, RANDOM = jax.random.key(3), np.random.default_rng(0)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_folding_gives_the_keys_of_jax(kind):
    keys = jax.random.split(jax.random.key(7, impl=kind), 3)
    numbers = np.array([0, 12345, 2**32 - 1], np.uint32)
    assert (fold_in(keys, numbers) == jax.vmap(jax.random.fold_in)(keys, numbers)).all()


def test_quick_normal_draws_are_the_quantiles_of_the_uniform_ones():
    quick, shares = jax.jit(lambda: [draw(KEY, (2**20,)) for draw in (quick_normal, uniform)])()
    np.testing.assert_allclose(quick, ndtri(np.asarray(shares, float)), atol=5e-4)


def test_wide_rows_in_spans_match_a_dense_solve(dense_solve, monkeypatch):
    """The last span is short, and the last rows are empty."""
    monkeypatch.setattr(_march, "_WIDE", 8)
    monkeypatch.setattr(_march, "_SPAN", 4)
    g = RANDOM.choice([1e-6, 3e-5, 1e-4], (16, 14)).astype("f") * (np.arange(16) < 13)[:, None]
    solve = jax.jit(lambda r: _march.march(g[..., None], *r, r[:1], r[1:], admittances=True))
    for ohms in ((30.0, 90.0), (9e3, 5e3)):
        (effective, admittance, _), exact = solve(np.float32(ohms)), dense_solve(g, *ohms)
        np.testing.assert_allclose(effective[..., 0], exact.matrix, 1e-4, 1e-12)
        scale = exact.admittance.max()
        np.testing.assert_allclose(admittance[..., 0], exact.admittance, atol=1e-5 * scale)


@pytest.mark.parametrize(("shape", "error"), [((2, 150, 170), 0.01), ((2, 40, 20), 1e-5)])
def test_the_loads_on_long_wires_are_near_their_sums(shape, error):
    """The cells of the first rows and columns conduct more, and some reads are short."""
    g = RANDOM.uniform(0, 1e-5, shape).astype("f")
    g[:, :50] *= 3
    g[:, :, :25] *= 3
    layout = Layout.of(Hardware(tile=128, rows_per_read=0, columns_per_read=0), shape)
    wires = layout, Resistances(0.5, 1.5, 20.0, 10.0)
    found = jax.jit(lambda g: (_loads_in_place(g, *wires), loads(g, *wires)))(g)
    for fitted, exact in zip(*found, strict=True):
        assert abs(fitted - exact).max() < error * exact.max()


@pytest.mark.parametrize("rows_share", [0.0, 0.5])
def test_at_a_mild_load_the_closed_form_gives_currents_to_within_a_quarter(rows_share):
    hardware = Hardware(tile=24, rows_per_read=0, columns_per_read=0, r_col=1.0)
    r = _MILD_LOAD / worst_load(hardware) * np.array([rows_share, 1 - rows_share])
    g = np.full((1, 24, 24), hardware.device.g_on, "f")
    wires = Layout.of(hardware, g.shape), Resistances(*r)
    fast, exact = jax.jit(lambda g: [f(g, *wires).sum(1) for f in (attenuate, solve_cells)])(g)
    np.testing.assert_allclose(fast, exact, rtol=0.25)


@pytest.mark.parametrize(
    ("space", "kernel", "window"),
    [
        ((6, 8), (3, 3, 10, 12), ((1, 1), ((1, 1), (1, 1)), (1, 1), (1, 1))),
        ((5, 9), (2, 3, 3, 4), ((2, 1), ((0, 1), (2, -1)), (2, 1), (2, 1))),
        ((11,), (3, 2, 20), ((2,), ((2, 0),), (1,), (3,))),
        ((3, 4, 4), (2, 1, 2, 2, 3), ((1, 2, 1), ((0, 0), (0, 0), (1, 0)), (1, 1, 1), (1, 1, 1))),
    ],
)
def test_a_convolution_and_its_gradients_are_those_of_xla(space, kernel, window):
    x, k = (RANDOM.normal(size=shape).astype("f") for shape in ((2, *space, kernel[-2]), kernel))
    axes = "DHW"[-len(space) :]

    def plain(x, k):
        return jax.lax.conv_general_dilated(x, k, *window, (f"N{axes}C", f"{axes}IO", f"N{axes}C"))

    def results(convolve):
        y, back = jax.vjp(convolve, x, k)
        return y, *back(jnp.sin(y))

    ours = lambda x, k: slide(x, k, Sliding(kernel[:-2], *window))  # noqa: E731
    for found, wanted in zip(*jax.jit(lambda: (results(ours), results(plain)))(), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)


@pytest.mark.parametrize("changes", [{}, {"adc_bits": 6, "dac_bits": 11, "offset_current": 1e-6}])
def test_many_serial_inputs_are_looked_up_to_the_same_outputs(changes):
    flaws = {"variation": 1.0, "stuck_lrs": 0.05, "r_row": 0, "r_col": 0}
    array = program(
        RANDOM.normal(size=(20, 3)), Hardware.preset("mspan").replace(**flaws, **changes), KEY
    )
    x = RANDOM.normal(size=(40, 20)).astype("f")
    assert ["u8[" in str(jax.make_jaxpr(array)(some)) for some in (x, x[:8])] == [True, False]
    few = np.concatenate([array(some) for some in np.split(x, 5)])
    np.testing.assert_allclose(array(x), few, atol=1e-4)
