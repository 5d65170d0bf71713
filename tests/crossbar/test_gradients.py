"""Where the result moves, so does the gradient, unless the documentation says otherwise."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwaware import Hardware
from hwaware.crossbar import Chip, cell_conductances, matmul

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(2, 8, 8)).astype(np.float32)


@pytest.mark.parametrize("adc_bits", [None, 10])
def test_every_real_field_has_a_gradient_or_is_named_as_having_none(adc_bits, once):
    names = [f.name for f in dataclasses.fields(Hardware) if isinstance(f.default, float)]
    # An array has no neurons, and with ADCs no accumulator.
    absent = {"threshold_mismatch", "decay_mismatch", *["accumulator_leak"] * bool(adc_bits)}
    names = [name for name in names if name not in absent]
    values = dict.fromkeys(names, 0.1) | {"time": 100.0, "r_row": 20.0, "r_col": 20.0}
    values |= dict.fromkeys(("offset_current", "offset_mismatch", "comparator_offset"), 1e-7)
    design = Hardware(rows_per_read=2, columns_per_read=2, dac_bits=8, adc_bits=adc_bits)

    def loss(values):
        return jnp.square(matmul(X, WEIGHTS, design.replace(**values), KEY)).sum()

    flat = {name for name, slope in once(lambda: jax.grad(loss)(values)).items() if slope == 0}
    assert flat == {"stuck_lrs", "stuck_hrs", "comparator_offset"}
    said = Hardware.__doc__.split(">>>")[0]
    assert all(name in said for name in (*flat, "verify_tolerance"))


def test_measured_conductances_pass_their_gradient():
    hardware, measured = Hardware(mapping="offset", analog=True), np.full((8, 8), 3e-5, "f4")
    measured[0] = np.nan

    def total(measured):
        return cell_conductances(WEIGHTS, hardware, Chip(KEY, conductances=measured)).sum()

    np.testing.assert_array_equal(jax.grad(total)(measured), np.isfinite(measured))
