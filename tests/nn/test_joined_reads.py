"""Layers and networks on a chip whose accumulator is lossy, or missing."""

import jax
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, InputError, nn
from hwaware.data import Examples
from hwaware.evaluation import sweep

RNG = np.random.default_rng(0)
CHIP = Hardware.preset("mspan").replace(r_row=0, r_col=0, tile=18)
LOSSY = CHIP.replace(accumulator_leak=0.1, accumulator_range=8)
RECTIFIED = CHIP.replace(rectify_reads=True)


def spikes(*shape):
    return (RNG.random(shape) < 0.4).astype(np.float32)


def options(hardware):
    return {"hardware": hardware, "spikes": True, "use_bias": False, "rngs": nnx.Rngs(0)}


def test_each_bank_of_a_convolution_joins_the_reads_of_each_patch():
    x, own = spikes(2, 5, 8), options(LOSSY) | {"weight_range": 1}
    conv = nn.CrossbarConv(8, 4, 3, padding="VALID", feature_group_count=2, **own)
    bank = nn.CrossbarLinear(12, 2, **own)
    bank.kernel[...] = conv.kernel[..., 2:].swapaxes(0, 1).reshape(12, 2)
    patches = np.lib.stride_tricks.sliding_window_view(x[..., 4:], 3, 1).reshape(2, 3, 12)
    y, wanted = jax.jit(lambda conv, bank: (conv(x)[..., 2:], bank(patches)))(conv, bank)
    np.testing.assert_allclose(y, wanted, atol=1e-5)
    assert np.abs(y - patches @ bank.kernel[...]).max() > 0.2


def test_a_loop_and_its_gradient_are_those_of_single_steps():
    model = nn.Recurrent(nn.LIF(), nn.CrossbarLinear(14, 14, **options(RECTIFIED)))
    x = RNG.random((3, 2, 14)).astype(np.float32) * 1.5

    def stepped(model):
        first, state = model.step(x[:, 0], model.initial_state((3, 14)))
        return (first + model.step(x[:, 1], state)[0]).sum()

    both = [nnx.value_and_grad(f) for f in (stepped, lambda model: model(x).sum())]
    found = nnx.jit(lambda model: [f(model) for f in both])(model)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), *found)


@pytest.mark.parametrize("hardware", [LOSSY, RECTIFIED], ids=["lossy", "rectified"])
def test_a_disnn_fires_as_its_layers_do(hardware):
    shape = {"channels": (4,), "kernels": (8,), "pools": (1,), "hidden": ()}
    network = nn.Network(time_steps=4, encoder="sigma-delta", thresholds=(6.25, 9.25), **shape)
    model = nn.DiSNN(network, hardware=hardware, length=14, rngs=nnx.Rngs(0))
    x, keys = RNG.random((6, 14)).astype(np.float32), jax.random.split(jax.random.key(0), 6)
    side = np.zeros((6, 0), np.float32)
    quick, wanted = jax.jit(lambda m: (m(x), m._layer_by_layer(x, side, keys)[0]))(model)
    np.testing.assert_array_equal(quick, wanted)
    assert quick.std() > 0


def test_a_sweep_reaches_the_accumulator_and_refuses_one_that_no_layer_has():
    layer, x = nn.CrossbarLinear(14, 2, **options(CHIP)), spikes(64, 14)
    examples = Examples(x, (x @ layer.kernel[...]).argmax(1))
    grid = {"accumulator_range": [0.1, 100]}
    small, large = (point.scores for point in sweep(layer, examples, CHIP, grid, chips=1))
    assert small.to_dict()["accuracy"] < large.to_dict()["accuracy"] - 0.1
    with pytest.raises(InputError, match="all read at once"):
        sweep(layer, examples, CHIP.replace(mapping="offset", rows_per_read=0), grid)


def test_the_commands_refuse_an_accumulator_that_they_cannot_use(cli, trained, tmp_path):
    out = "--format", "cells", "--out", tmp_path / "cells.csv"
    assert (
        "no effect on the format" in cli("export", trained, *out, "--set", "rectify_reads=true").err
    )
    whole = "--hardware", "ideal", "--tile", 4096, "--set", "rows_per_read=0"
    refused = cli(
        "evaluate", trained, "--data", "synthetic", *whole, "--set", "accumulator_range=9"
    )
    assert "all read at once" in refused.err
