import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hwaware import Hardware, InputError
from hwaware.crossbar import Chip, cell_conductances, matmul, program
from hwaware.crossbar._hardware import Specialized
from hwaware.crossbar._program import Weights, program_cells, program_weights
from hwaware.crossbar._readout import response_table

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
IDEAL = Hardware.preset("ideal")
GATED = Hardware.preset("mspan").replace(r_row=0, r_col=0)
CODES = RNG.integers(-3, 8, (2, 14, 3)).astype(np.float32)
CODES[0, 0, 0] = 7
SPIKES = (RNG.random((40, 14)) < 0.4).astype(np.float32)
REALS = RNG.uniform(-1, 1, (40, 14)).astype(np.float32)


def equation_17(spikes, g, beta):
    """One beat, output, group and read at a time. `g` is (cells, rows, outputs)."""
    y = np.zeros((len(spikes), g.shape[2]))
    for n, output in np.ndindex(y.shape):
        for group, factor in enumerate((1, -beta)):
            for first in range(0, g.shape[1], 6):
                cells = g[4 * group : 4 * group + 4, first : first + 6, output]
                i3, i2, i1, i0 = cells @ spikes[n, first : first + 6]
                total = 4 * i2 + 2 * i1 + i0 - (8 * i3 if i3 > 2 * 6e-6 else 0)
                y[n, output] += factor * total / (1e-4 - 1e-6)
    return y


def test_the_readout_and_its_table_are_equation_17(once):
    design = Specialized(GATED.replace(variation=1.0, stuck_lrs=0.05, stuck_hrs=0.1))

    def run():
        stored = Weights(CODES, 0.5, 8.0), design, Chip(KEY)
        array = program_weights(*stored, False)
        read = array(SPIKES, spikes=True), response_table(array), array.matrix()
        return program_cells(*stored)[1], *read

    g, y, table, folded = once(run)
    expected = equation_17(SPIKES, g, 0.5)
    np.testing.assert_allclose(y, expected, atol=1e-4)
    patterns = np.pad(SPIKES, ((0, 0), (0, 4))).reshape(-1, 3, 6).astype(int) @ 2 ** np.arange(6)
    np.testing.assert_allclose(table[np.arange(3), patterns].sum(1), expected, atol=1e-4)
    assert 0.05 < np.abs(SPIKES @ folded - expected).max() < 1.5
    np.testing.assert_allclose(folded.sum(0), equation_17(np.ones((1, 14)), g, 0.5)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("r_off", "reference"), [(1e6, 2 * 6e-6), (1e5, (6e-5 + 1e-4) / 2)], ids=["twice", "halfway"]
)
def test_the_gate_opens_at_its_reference(r_off, reference):
    hardware = GATED.replace(device=GATED.device.replace(r_off=r_off))
    siemens = np.zeros((6, 8), np.float32)
    siemens[0, ::4] = 0.99 * reference, 1.01 * reference
    array = program(np.zeros((6, 2)), hardware, Chip(KEY, conductances=siemens), weight_range=8)
    wanted = [0, -8 * 1.01 * reference / (1e-4 - 1 / r_off)]
    np.testing.assert_allclose(array(np.ones(6), spikes=True), wanted, atol=1e-5)
    np.testing.assert_allclose(array.matrix()[0], wanted, atol=1e-5)


@pytest.mark.parametrize("fields", [{}, {"bit_serial": True, "mapping": "gated"}], ids=str)
def test_the_dac_rounds_each_vector_to_its_own_largest_entry(once, fields):
    hardware = IDEAL.replace(dac_bits=4, **fields)
    step = np.abs(REALS).max(1, keepdims=True) / 7

    def run():
        y, back = jax.vjp(lambda x: matmul(x, CODES[0], hardware, KEY), REALS)
        return y, back(jnp.ones_like(y))[0]

    y, gradient = once(run)
    np.testing.assert_allclose(y, np.round(REALS / step) * step @ CODES[0], atol=1e-4)
    np.testing.assert_allclose(gradient, np.tile(CODES[0].sum(1), (40, 1)), atol=1e-4)


def test_the_adc_rounds_each_column_of_each_read(once):
    signed = once(lambda: program(CODES[0], IDEAL.replace(adc_bits=2), KEY)(SPIKES * 0.9))
    unsigned = once(lambda: program(CODES[0], IDEAL.replace(adc_bits=4), KEY)(SPIKES, spikes=True))
    bits = (CODES[0].astype(int)[..., None] >> np.arange(4)) & 1
    counts = [np.tensordot(SPIKES[:, i : i + 6], bits[i : i + 6], 1) for i in (0, 6, 12)]
    for found, step, scale in ((signed, 12 / 3, 0.9), (unsigned, 6 / 15, 1)):
        low, high = (
            sum(np.round(count / step + nudge) * step for count in counts)
            for nudge in (-1e-3, 1e-3)
        )
        untied = (low == high).all(-1)
        assert untied.any()
        np.testing.assert_allclose(found[untied], scale * (low @ [1, 2, 4, -8])[untied], atol=1e-4)


def test_calibration_fits_the_ranges_and_clips_beyond_them():
    hardware = IDEAL.replace(mapping="differential", rows_per_read=0, dac_bits=8, adc_bits=6)
    weights = RNG.normal(size=(128, 4)).astype(np.float32)
    x = RNG.uniform(-3, 3, (200, 128)).astype(np.float32)

    def run(weights, x):
        array = program(weights, hardware, KEY)
        fitted, blind = array.calibrated(x), array.calibrated(0 * x)
        beyond = fitted(jnp.sign(x) * 3), fitted(jnp.sign(x) * 30)
        return x @ array.matrix(), array(x), fitted(x), blind(x / 3) * 3, beyond

    exact, plain, fitted, blind, beyond = jax.device_get(jax.jit(run)(weights, x))
    plain, fitted, blind = (np.std(y - exact) / np.std(exact) for y in (plain, fitted, blind))
    assert fitted < 0.06 and plain > 4 * fitted
    assert blind == pytest.approx(plain, rel=0.2)
    np.testing.assert_array_equal(*beyond)


def test_converters_saturate_and_then_pass_no_gradient():
    """Each is calibrated on one driven row. The ADC then meets six, and the DAC one too high."""
    pairs, one = IDEAL.replace(mapping="differential", analog=True), np.eye(6, dtype="f4")[0]
    adc, dac = (
        program(np.ones((6, 1)), pairs.replace(**{name: 8}), KEY).calibrated(one)
        for name in ("adc_bits", "dac_bits")
    )
    assert adc(np.ones(6)) == pytest.approx(1, abs=0.01)
    y, slopes = jax.value_and_grad(lambda x: dac(x)[0])(jnp.array([3, 0.5, 0, 0, 0, 0]))
    assert y == pytest.approx(1.5, abs=0.01)
    np.testing.assert_allclose(slopes, [0, 1, 1, 1, 1, 1], atol=1e-5)


def test_the_share_that_calibration_keeps_leaves_zeros_out():
    x = np.zeros((1000, 14), np.float32)
    x[:100, 0] = np.arange(1, 101)
    array = program(CODES[0], IDEAL.replace(dac_bits=16), KEY).calibrated(x, keep=0.895)
    np.testing.assert_allclose(array(x[99]), 90 * CODES[0, 0], atol=1e-3)


def test_each_serial_bit_brings_read_noise_in_proportion_to_its_worth(once):
    """An input of 1 is the bits 4, 2 and 1 of 7, each through one on cell."""
    hardware = IDEAL.replace(mapping="differential", analog=True, read_noise=0.1)
    array = program(np.ones((1, 1)), hardware.replace(dac_bits=4, bit_serial=True), KEY)
    y = once(lambda: array(np.ones((4000, 1)), KEY))
    assert y.std() == pytest.approx(0.1 * np.sqrt(16 + 4 + 1) / 7, rel=0.05)


def test_calibration_sees_every_position_of_a_large_batch():
    x = np.zeros((4096, 4, 14), np.float32)
    x[:, 1] = 5
    array = program(CODES[0], IDEAL.replace(dac_bits=4), KEY)
    y = array.calibrated(x)(x[0, 1])
    np.testing.assert_allclose(y, 5 * CODES[0].sum(0), 1e-5)


@pytest.mark.parametrize("adc_bits", [None, 16], ids=["summed at once", "read by read"])
def test_read_noise_is_normal_on_each_cell_and_new_for_each_read(once, adc_bits):
    hardware, x = IDEAL.replace(read_noise=0.02, adc_bits=adc_bits), REALS[0]
    array = program(CODES[0], hardware, KEY)
    y = once(lambda: array(np.tile(x, (4000, 1)), KEY))
    bits = (CODES[0].astype(int)[..., None] >> np.arange(4)) & 1
    z = (y - x @ CODES[0]) / (0.02 * np.sqrt(x**2 @ (bits @ [1, 4, 16, 64])))
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert abs(np.corrcoef(z.T)[0, 1]) < 0.06
    with pytest.raises(InputError, match="needs a key"):
        array(x)


def test_gradients_reach_the_hardware_in_double_precision():
    weights, x = CODES[0, :4, :1].astype(float), SPIKES[:8, :4].astype(float)
    start = {"r_row": 3.0, "r_col": 5.0, "variation": 0.3, "r_off": 7e5, "mirror_mismatch": 0.1}

    def loss(values):
        device = GATED.device.replace(r_off=values["r_off"])
        fields = {name: value for name, value in values.items() if name != "r_off"}
        hardware = GATED.replace(device=device, rows_per_read=2, columns_per_read=2, **fields)
        return (program(weights, hardware, KEY)(x, spikes=True) ** 2).sum()

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(loss))
        for name, value in start.items():
            up, down = (both(start | {name: value * f})[0] for f in (1.02, 0.98))
            slope = float(up - down) / (0.04 * value)
            assert float(both(start)[1][name]) == pytest.approx(slope, rel=2e-3, abs=0), name


def test_single_precision_stays_single_with_x64_on():
    with jax.enable_x64():
        noise = jnp.asarray(0.1, jnp.float64)
        for adc_bits, fast in ((None, True), (4, False)):

            def run(noise, adc_bits=adc_bits, fast=fast):
                flaws = {"read_noise": noise, "variation": noise, "mirror_mismatch": noise}
                hardware = GATED.replace(r_row=noise, adc_bits=adc_bits, **flaws)
                array = program(CODES[0], hardware, KEY, fast=fast).calibrated(REALS)
                return array(REALS, KEY), array.matrix(), cell_conductances(CODES[0], hardware, KEY)

            assert {str(y.dtype) for y in jax.eval_shape(run, noise)} == {"float32"}
