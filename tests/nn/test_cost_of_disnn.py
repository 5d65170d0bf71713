"""The cost of a DiSNN, and the estimate of it that training uses."""

import jax
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, nn
from hwaware.crossbar import Technology
from hwaware.data import load_beats
from hwaware.evaluation import network_inputs
from hwaware.nn._disnn import encode, respond
from hwaware.nn.metering._disnn import expected_energy
from hwaware.training import read_checkpoint

NO_WIRES = Hardware.preset("mspan").replace(r_row=0.0, r_col=0.0)
KEYS = jax.random.split(jax.random.key(0), 8)


@pytest.fixture(scope="module")
def model(trained):
    return hwaware.load(trained, NO_WIRES)


@pytest.fixture(scope="module")
def inputs(trained):
    recipe = read_checkpoint(trained).recipe
    return network_inputs(recipe.network, load_beats("synthetic", recipe.task).take(slice(8)))


@pytest.fixture(scope="module")
def activity(model, inputs):
    return respond(model.network, model._units(), *inputs, KEYS)[1]


class LayerByLayer(nnx.Module):
    def __init__(self, model):
        self.model = model

    def __call__(self, x, side):
        network, (convolution, dense, *_) = self.model.network, self.model.layers
        stage = self.model._plan.stages[0]
        spikes, side = encode(network, x, side, KEYS)
        # The chip does not compute the position that the pool would drop.
        used = spikes[:, :, : (stage.positions - 1) * stage.stride + stage.kernel]
        fired = nn.LIF(network.thresholds[0], network.decay)(convolution(used))
        return dense(np.concatenate([nn.Flatten()(nn.MaxPool(stage.pool)(fired)), side], -1))


def test_counting_bits_agrees_with_watching_the_layers(model, inputs):
    remapped = nnx.clone(model)
    for layer in remapped.layers:
        rows, outputs = layer._groups().shape[1:]
        order = np.random.default_rng(0).permutation
        layer._crossbar.rows = nn._crossbar.ChipState(order(rows))
        layer._crossbar.columns = nn._crossbar.ChipState(order(outputs))
    quick = nn.cost(remapped, *inputs).to_dict()["breakdown"]["layers"]
    watched = nn.cost(LayerByLayer(remapped), *inputs).to_dict()["breakdown"]["layers"]
    for name in ("layers.0", "layers.1"):
        for part in ("cells", "drivers", "multiplexers", "mirrors", "comparators"):
            wanted = watched[f"model.{name}"]["parts"][part]["energy_j"]
            assert quick[name]["parts"][part]["energy_j"] == pytest.approx(wanted, 1e-4, abs=0)


def test_neurons_pay_for_each_spike_and_each_step():
    layer = nn.CrossbarLinear(1, 2, hardware=NO_WIRES, spikes=True, rngs=nnx.Rngs(0))
    layer.kernel[...] = jax.numpy.array([[7.0, 0.0]])
    neuron, x = nnx.Sequential(layer, nn.LIF(5.0)), np.ones((1, 3, 1), np.float32)
    parts = nn.cost(neuron, x, technology=Technology(supply=2.0))
    neurons = parts.to_dict()["breakdown"]["parts"]["neurons"]["energy_j"]
    assert neurons == pytest.approx(3 * 0.9e-12 * 2**2 + 6 * 10e-15, abs=0)


def test_the_encoder_and_the_counters_against_a_count_by_hand(model, inputs):
    layers = nn.cost(model, *map(np.zeros_like, inputs)).to_dict()["breakdown"]["layers"]
    encoder, counters = layers["encoder"], layers["counters"]["parts"]["counters"]
    adding_a_bit = 10.7e-15 + 14.6e-15
    # A beat is 49 samples, each with two slopes, and 16 side inputs.
    # All take 6 steps, and all but the samples first take 9 additions.
    additions = 6 * (3 * 49 + 16) + 9 * (2 * 49 + 16)
    found = encoder["parts"]["encoder"]["energy_j"], encoder["latency_s"]
    assert found == pytest.approx(
        (additions * 8 * adding_a_bit, 6 * (49 + 16) * 2e-9), abs=0, rel=1e-6
    )
    # Eight outputs count to 6 in three bits, and each is compared once.
    found = counters["energy_j"], counters["area_m2"]
    assert found == pytest.approx((8 * 3 * adding_a_bit, 8 * 3 * 39e-12), abs=0, rel=1e-6)


def test_silent_input_costs_only_static_and_fixed_energy(model, inputs):
    silent = nn.cost(model, *map(np.zeros_like, inputs)).to_dict()["breakdown"]["parts"]
    busy = nn.cost(model, *inputs).to_dict()["breakdown"]["parts"]
    for part in ("cells", "drivers", "multiplexers", "mirrors", "comparators", "accumulators"):
        assert silent[part]["energy_j"] == 0 < busy[part]["energy_j"]
    for part in ("buffers", "encoder"):
        assert silent[part] == busy[part]
    for part in ("neurons", "counters", "leakage"):
        assert 0 < silent[part]["energy_j"] < busy[part]["energy_j"]


def test_the_estimate_follows_the_count(model, inputs, activity):
    estimate = jax.jit(lambda activity: expected_energy(model, activity))
    counted = nn.cost(model, *inputs).energy
    assert estimate(activity) == pytest.approx(counted, rel=0.2, abs=0)
    silent = nn.cost(model, *map(np.zeros_like, inputs)).energy
    assert estimate(tuple(0 * rows for rows in activity)) == pytest.approx(silent, 1e-4, abs=0)


def test_the_estimate_has_useful_gradients(model, activity):
    graph, weights, rest = nnx.split(model, nnx.Param, ...)

    @jax.jit
    @jax.value_and_grad
    def energy(both):
        return 1e9 * expected_energy(nnx.merge(graph, both[0], rest), both[1])

    value, (by_weight, by_row) = energy((weights, activity))
    less, more = (energy((weights, tuple(k * a for a in activity)))[0] for k in (0.99, 1.01))
    slope = sum(np.vdot(*pair) for pair in zip(by_row, activity, strict=True))
    assert (more - less) / 0.02 == pytest.approx(slope, rel=0.01)
    assert all((rows > 0).all() for rows in by_row)
    # The trend holds over whole codes: a long way down the gradient, fewer cells are on.
    moved = jax.tree.map(lambda w, g: w - np.sign(g) * np.abs(w), weights, by_weight)
    assert energy((moved, activity))[0] < 0.9 * value
