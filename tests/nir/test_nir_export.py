import warnings

import jax
import nir
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, InputError, nn
from hwaware.data import load_beats
from hwaware.devices import Stanford
from hwaware.evaluation import Dies
from hwaware.export._nir import _affine
from hwaware.nn._disnn import encode
from hwaware.training import read_checkpoint, read_recipe
from hwaware.training.disnn._recipe import disnn_of

pytestmark = pytest.mark.filterwarnings("ignore:other libraries")
run = nnx.jit(lambda model, *inputs: model(*inputs))
SMALL = {"channels": (3,), "kernels": (2,), "time_steps": 6}


def spikes(*shape):
    return (np.random.default_rng(0).random(shape) < 0.4).astype(np.float32)


def lif(**options):
    return nn.LIF(0.4, rectify=False, **options)


def dense(*sizes):
    return nnx.Linear(*sizes, bias_init=nnx.initializers.uniform(0.2), rngs=nnx.Rngs(0))


def assert_same_rates(interpret, path, model, x, side=None):
    """The graph on the DiSNN's input spikes."""
    graph, inputs = nir.read(path), model._checked(x, side)
    rngs, keys = nnx.Rngs(0), jax.random.split(model.layers[0]._crossbar.draw(nnx.Rngs(0)), len(x))
    signal, beside = encode(model.network, *inputs, keys)
    theirs = interpret(graph, input=np.swapaxes(signal, 2, 3), side=np.asarray(beside)).mean(1)
    ours = model(x, side, rngs=rngs)
    same = np.isclose(theirs.reshape(*ours.shape, -1).mean(-1), ours, atol=1e-6).all(1)
    assert ours.std(0).max() > 0
    return same


@pytest.mark.parametrize("flags", [(), ("--variation", 0.8)], ids=["ideal", "with variation"])
def test_a_rectifier_and_a_pool_are_made_up_and_named(cli, trained, tmp_path, interpret, flags):
    done = cli("export", trained, "--format", "nir", "--out", tmp_path / "a.nir", *flags, "--json")
    graph, causes = nir.read(tmp_path / "a.nir"), " ".join(done.json["obstacles"])
    assert graph.metadata["classes"] == "N,S,V,F" and len(graph.nodes) == done.json["nodes"]
    assert all(cause in causes for cause in ("rectifier", "max pool", "input, side"))
    model = Dies().mount(hwaware.load(trained, Hardware.from_dict(done.json["hardware"])), 0)
    shapes = (12, graph.input_type["input"][1]), (12, model.network.side_inputs)
    inputs = map(np.random.default_rng(0).random, shapes)
    assert assert_same_rates(interpret, tmp_path / "a.nir", model, *inputs).all()


@pytest.mark.parametrize(
    "network, hardware",
    [
        ({"decay": 1, "hidden": (5,), "thresholds": (7.25, 20.25, 7.25)}, Hardware.preset("ideal")),
        (
            {"hidden": (), "thresholds": (4.25, 4.25)},
            Hardware(gain_error=0.2, offset_mismatch=1e-6, threshold_mismatch=0.3),
        ),
    ],
    ids=["no leak, and a pool that leaves a rest", "offsets and mismatch"],
)
def test_a_disnn_and_its_graph_agree(tmp_path, interpret, network, hardware):
    network = nn.Network(pools=(3,), **SMALL, **network)
    model = nn.DiSNN(network, hardware=hardware, length=12, rngs=nnx.Rngs(0))
    with pytest.warns(match="max pool"):
        hwaware.to_nir(model, path := tmp_path / "a.nir")
    x = np.random.default_rng(0).random((12, 12)) ** 2
    assert assert_same_rates(interpret, path, model, x).all()
    if network.hidden:
        x = spikes(4, 6, 1, 12)
        theirs = interpret(nir.read(path), input=x)
        np.testing.assert_array_equal(run(hwaware.from_nir(path), x), theirs)


@pytest.mark.optimized
def test_mspan_and_its_graph_agree_on_real_beats(real_data, tmp_path, interpret):
    """Many of its membranes land exactly on the threshold."""
    shipped = read_checkpoint("mspan")
    model = shipped.model(Hardware.preset("ideal"))
    x = load_beats(real_data / "mitdb", shipped.recipe.task).signal[::8000]
    hwaware.to_nir(model, tmp_path / "a.nir")
    assert assert_same_rates(interpret, tmp_path / "a.nir", model, x).sum() >= len(x) - 1 >= 10


def test_the_portable_recipe_gives_a_plain_graph(tmp_path, interpret):
    recipe = read_recipe("portable")
    model = disnn_of(recipe, 0, Hardware.preset("ideal"))
    assert hwaware.to_nir(model, tmp_path / "a.nir") == []
    kinds = {type(node).__name__ for node in nir.read(tmp_path / "a.nir").nodes.values()}
    assert kinds == {"Input", "Conv1d", "LIF", "Flatten", "Linear", "Output"}
    x = np.random.default_rng(0).random((8, recipe.task.length)) * np.linspace(0, 1, 8)[:, None]
    assert assert_same_rates(interpret, tmp_path / "a.nir", model, x).all()


def test_spikes_on_nonlinear_cells_with_ideal_columns_meet_one_matrix():
    hardware = Hardware(device=Stanford(r_on=1e4, v0=0.05), nonlinear=True, r_driver=2e3)
    layer = nn.CrossbarLinear(
        3, 2, hardware=hardware, spikes=True, use_bias=False, rngs=nnx.Rngs(0)
    )
    x = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1]], np.float32)
    np.testing.assert_allclose(x @ _affine(layer)[:-1], layer(x), atol=1e-5)


def test_a_stack_is_written_as_its_chip_holds_it_and_comes_back(tmp_path, interpret):
    loop = nn.Recurrent(nn.CubaLIF(0.4, rectify=False), dense(5, 5))
    maps = nnx.Conv(2, 4, (3, 3), 2, rngs=nnx.Rngs(0)), lif(), dense(4, 3), lif(), nn.Flatten()
    model, x = nn.SpikingSequential(*maps, dense(27, 5), loop), spikes(3, 12, 6, 6, 2)
    flawed = Hardware(variation=0.5, threshold_mismatch=0.2, decay_mismatch=0.2)
    chip, path = hwaware.convert(model, flawed, example=x), tmp_path / "a.nir"
    constants, loop = hwaware.to_nir(chip, path, 1e-3, shape=x.shape[2:])
    assert "only Norse" in constants and loop.endswith("wrongly: layer6, layer6_feedback")
    ours, first = run(chip, x), np.moveaxis(x, -1, 2)
    theirs = interpret(nir.read(path), 1e-3, [("layer6", "layer6_feedback")], input=first)
    np.testing.assert_array_equal(theirs, ours)
    np.testing.assert_array_equal(run(hwaware.from_nir(path, 1e-3), first), ours)
    assert 0.05 < ours.mean() < 0.95


@pytest.mark.parametrize(
    "ending", [[lambda y: y[:, -1]], [lambda y: y.sum(-1)], [lambda y: y.mean(1), lambda y: -y]]
)
def test_an_ending_that_is_no_count_of_spikes_is_named(tmp_path, ending):
    layers = nnx.Linear(3, 5, rngs=nnx.Rngs(0)), nn.LIF(rectify=False)
    with pytest.warns(UserWarning, match="the graph ends before layer2"):
        hwaware.to_nir(nn.SpikingSequential(*layers, *ending), tmp_path / "a.nir")
    with warnings.catch_warnings(action="error"):
        counted = nn.SpikingSequential(*layers, lambda y: y.mean(1), lambda y: 10 * y)
        hwaware.to_nir(counted, tmp_path / "a.nir", dt=1e-3)
        assert hwaware.from_nir(tmp_path / "a.nir")._wiring.dt == 1e-3


def test_functions_are_known_by_what_they_do(tmp_path, interpret):
    conv = nnx.Conv(2, 3, 2, padding="CAUSAL", kernel_dilation=2, rngs=nnx.Rngs(0))
    pool, flat = lambda x: nnx.max_pool(x, (2,), (2,)), lambda x: x.reshape(*x.shape[:2], -1)
    loop = nn.Recurrent(nn.LIF(0.5), dense(4, 4))
    layers = conv, lif(), pool, flat, lambda x: 2 * x, dense(9, 4), loop, nn.LeakyReadout(0.5)
    model, x = nnx.Sequential(*layers, lambda x: x.mean(1)), spikes(3, 8, 7, 2)
    obstacles = hwaware.to_nir(model, tmp_path / "a.nir", shape=(7, 2))
    assert len(obstacles) == 5 and "LI nodes: layer7" in obstacles
    graph, late = nir.read(tmp_path / "a.nir"), [("layer6", "layer6_feedback")]
    theirs = interpret(graph, late=late, input=x.swapaxes(2, 3))
    np.testing.assert_allclose(theirs.mean(1), run(model, x), atol=1e-5)
    assert theirs.std(0).any()


@pytest.mark.parametrize(
    "layer, cause",
    [
        (lif(reset="subtract"), r"layer1 \(LIF\) .* no reset by subtraction"),
        (nn.AdaptiveLIF(), "threshold adapts"),
        (nnx.relu, r"layer1 \(relu\) .* no flattening"),
        (nnx.LayerNorm(3, rngs=nnx.Rngs(0)), "no node for it"),
        (nnx.Conv(3, 3, 2, rngs=nnx.Rngs(0)), "axes of space, and each step has 0"),
        (nnx.Sequential(lambda x: x.sum(1), dense(3, 2)), "takes the time axis away"),
        (nn.CrossbarLinear(3, 2, hardware=Hardware(dac_bits=4), rngs=nnx.Rngs(0)), "the DAC"),
    ],
)
def test_what_nir_cannot_state_is_refused_by_name(tmp_path, layer, cause):
    with pytest.raises(InputError, match=cause):
        hwaware.to_nir(nnx.Sequential(dense(2, 3), layer), tmp_path / "a.nir")
    assert not list(tmp_path.iterdir())
