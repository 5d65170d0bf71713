"""A whole layer in one ngspice transient, against the layers that training uses."""

import jax
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, InputError, nn
from hwaware.circuits import printed_tables
from hwaware.circuits.neuron import layer_netlist

RNG = np.random.default_rng(0)
CODES = RNG.integers(-6, 8, (18, 3)).astype(np.float32)
SPIKES = (RNG.random((12, 18)) < np.resize([0.5, 0.2, 0.4, 0, 0.6, 0.3], 12)[:, None]) * 1.0
# Two tiles down, of two groups and one, with two reads across.
CHIP = Hardware.preset("mspan").replace(tile=16, r_row=1.0, r_col=30.0)
THRESHOLD, DECAY = 9.25, 0.8


def network(hardware):
    options = {"spikes": True, "use_bias": False, "weight_range": 8, "rngs": nnx.Rngs(0)}
    layer = nn.CrossbarLinear(18, 3, hardware=hardware, **options)
    layer.kernel[...] = CODES
    return layer, nn.LIF(THRESHOLD, DECAY)


@pytest.fixture(scope="module")
def g():
    bits = CODES.astype(int)[..., None] >> np.arange(3, -1, -1) & 1
    return np.where(bits, 1e-4, 1e-6).reshape(18, 12)


@pytest.mark.parametrize(
    "fields",
    [{"accumulator_leak": 0.05, "accumulator_range": 8.0}, {"rectify_reads": True}],
    ids=["lossy", "rectified"],
)
def test_the_circuit_fires_as_the_model_does_and_takes_the_time_of_its_cost(ngspice, g, fields):
    hardware = CHIP.replace(**fields)
    printed = printed_tables(ngspice(layer_netlist(g, hardware, SPIKES, THRESHOLD, DECAY)))
    seconds, spikes, membranes = np.transpose(printed, (1, 2, 0))
    layer, neurons = network(hardware)
    currents, membrane = jax.jit(lambda: layer(SPIKES[None]))(), 0
    np.testing.assert_array_equal(spikes, neurons(currents)[0])
    for current, fired, found in zip(np.asarray(currents[0]), spikes, membranes, strict=True):
        membrane = (DECAY * membrane + np.maximum(current, 0) / THRESHOLD) * (1 - fired)
        np.testing.assert_allclose(found, membrane, atol=0.005)
    assert (spikes != neurons(SPIKES[None] @ CODES)[0]).sum() >= 3, "a plain sum must differ"
    if not hardware.rectify_reads:
        unwired = nnx.Sequential(*network(hardware.replace(r_row=0, r_col=0)))
        assert seconds[-1] == pytest.approx(nn.cost(unwired, SPIKES[None]).latency, 1e-5, 0)


def test_what_the_netlist_has_no_place_for_is_refused(g):
    for arguments, words in (
        ((g, CHIP.replace(read_noise=0.1), SPIKES), "no place for read_noise"),
        ((g, CHIP.replace(mapping="offset"), SPIKES), "digital offset"),
        ((g[:, 1:], CHIP, SPIKES), "4 columns for each output"),
        ((g, CHIP, SPIKES / 2), "must be 0 or 1"),
        ((g, CHIP, SPIKES.T), r"\(time, 18\)"),
    ):
        with pytest.raises(InputError, match=words):
            layer_netlist(*arguments, THRESHOLD, DECAY)
