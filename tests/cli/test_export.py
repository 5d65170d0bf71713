import graphlib
import shutil

import jax
import nir
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, nn
from hwaware.circuits._tile import tile_results
from hwaware.data import load_beats, read_conductance_map, read_fault_map
from hwaware.devices import Stanford
from hwaware.evaluation import Dies
from hwaware.export._nir import _affine, write_nir
from hwaware.export._spice import write_netlist
from hwaware.nn._disnn import encode, respond
from hwaware.training import read_checkpoint

FLAWS = ("--variation", 0.8, "--stuck-lrs", 0.05, "--stuck-hrs", 0.1)
ALL_ROWS = ("--set", "rows_per_read=0", "--set", "mapping=twos-complement")
NONLINEAR = ("--device", "stanford", "--set", "nonlinear=true")


@pytest.fixture
def export(cli, trained, tmp_path):
    def run(kind, name, *flags):
        return cli("export", trained, "--format", kind, "--out", tmp_path / name, *flags, "--json")

    return run


@pytest.mark.parametrize(
    "flags, rows",
    [
        (("--read", 10, 3, "--inputs", 1, 0, 1, 1, 0, 0.5, "--remap"), 6),
        (("--read", 0, 7, *ALL_ROWS), None),
    ],
    ids=["six rows", "all rows"],
)
def test_ngspice_gives_the_currents_that_the_model_uses(export, ngspice, tmp_path, flags, rows):
    result = export("spice", "tile.cir", "--tile-number", 1, *FLAWS, *flags).json
    currents, _ = tile_results(ngspice((tmp_path / "tile.cir").read_text()))
    np.testing.assert_allclose(result["currents_a"], currents, rtol=1e-4)
    assert len(currents) == 8 and (
        len(result["rows"]) == rows if rows else len(result["rows"]) > 60
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"passive": "third"},
        {"read_back": "column", "nonlinear": True, "device": Stanford(r_on=2e4, v0=0.1)},
    ],
    ids=["passive", "nonlinear"],
)
def test_the_currents_are_those_before_the_sensing(ngspice, tmp_path, fields):
    ohms = {"r_row": 20.0, "r_col": 35.0, "r_driver": 300.0, "r_sink": 150.0, "r_access": 900.0}
    hardware = Hardware(tile=16, gain_error=0.5, offset_current=1e-5, **ohms, **fields)
    layer = nn.CrossbarLinear(20, 7, hardware=hardware, rngs=nnx.Rngs(0))
    # The last read of the last tile has two rows and four columns.
    result = write_netlist(tmp_path / "tile.cir", layer, 3, (1, 1), (1.0, -0.5))
    currents, _ = tile_results(ngspice((tmp_path / "tile.cir").read_text()))
    np.testing.assert_allclose(result["currents_a"], currents, rtol=1e-4)
    assert len(currents) == 4


def test_cells_read_back_as_maps_and_add_up_to_the_weights(export, trained, tmp_path):
    result = export("cells", "cells.csv", *FLAWS, "--remap", "--seed", 3).json
    export("cells", "cells.npy", *FLAWS, "--remap", "--seed", 3)
    model = hwaware.load(trained, Hardware.from_dict(result["hardware"]))
    Dies(seed=3, remap=True).mount(model, 0)
    shape, cells = (
        nn.tile_shape(model),
        np.genfromtxt(tmp_path / "cells.csv", delimiter=",", names=True),
    )
    assert (result["tiles"], result["cells"]) == (shape[0], len(cells))
    siemens = read_conductance_map(tmp_path / "cells.csv", shape)
    np.testing.assert_allclose(read_conductance_map(tmp_path / "cells.npy", shape), siemens, 1e-6)
    np.testing.assert_allclose(cells["target_siemens"], np.where(cells["state"], 1e-4, 1e-6), 1e-6)

    # A flawless design under these two maps is the same chip.
    twin = hwaware.load(trained)
    nn.use_measured(twin, faults=read_fault_map(tmp_path / "cells.csv", shape))
    nn.remap(twin)
    nn.use_measured(twin, conductances=siemens)
    spikes = np.eye(model.layers[1].in_features)
    np.testing.assert_allclose(twin.layers[1](spikes), model.layers[1](spikes), atol=1e-4)

    layer, mine = model.layers[1], cells[cells["layer"] == 1]
    worth = np.array([-8, 4, 2, 1, 4, -2, -1, -0.5])[mine["cell"].astype(int)]
    held = np.zeros(layer.kernel.shape)
    state = np.where(mine["fault"], mine["fault"] > 0, mine["state"])
    np.add.at(held, (mine["input"].astype(int), mine["output"].astype(int)), worth * state)
    wanted = np.round(np.asarray(layer.kernel)) - np.round(np.asarray(layer.adaptive_kernel)) / 2
    assert (held == wanted).mean() > 0.9


def interpret(graph, **inputs):
    """NIR's equations in Euler steps, for inputs of shape (time, ...). Edges into a node add up."""
    sources = {name: [a for a, b in graph.edges if b == name] for name in graph.nodes}
    dt, membranes, spikes = graph.metadata["dt"], {}, []
    for step in range(graph.metadata["time_steps"]):
        values = {}
        for name in graphlib.TopologicalSorter(sources).static_order():
            node, x = graph.nodes[name], sum(values[source] for source in sources[name])
            match node:
                case nir.Input():
                    x = np.asarray(inputs[name][step])
                case nir.Conv1d():
                    windows = np.lib.stride_tricks.sliding_window_view(x, node.weight.shape[2], 1)
                    x = np.einsum("cpk,ock->op", windows[:, :: node.stride], node.weight)
                    x = x + node.bias[:, None]
                case nir.Affine():
                    x = node.weight @ x + node.bias
                case nir.Linear():
                    x = node.weight @ x
                case nir.Scale():
                    x = node.scale * x
                case nir.Threshold():
                    x = (x > node.threshold) * 1.0
                case nir.Flatten():
                    x = x.ravel()
                case nir.LIF() | nir.IF():
                    v = membranes.get(name, 0)
                    leaky = isinstance(node, nir.LIF)
                    v = v + dt * (
                        (node.v_leak - v + node.r * x) / node.tau if leaky else node.r * x
                    )
                    x = (v > node.v_threshold) * 1.0
                    membranes[name] = np.where(x, node.v_reset, v)
                case _:
                    assert isinstance(node, nir.Output)
            values[name] = x
        spikes.append(values["output"])
    return np.array(spikes)


@jax.jit
def output_spikes(model, spikes, side):
    network = model.network
    for index, layer in enumerate(model.layers):
        if index == len(network.channels):
            spikes = jax.numpy.concatenate([spikes.reshape(*side.shape[:2], -1), side], -1)
        spikes = nn.LIF(network.thresholds[index], network.decay)(layer(spikes))
        if index < len(network.channels):
            spikes = nnx.max_pool(spikes, *[(network.pools[index],)] * 2)
    return spikes


def assert_same_spikes(graph, model):
    rng, network = np.random.default_rng(0), model.network
    channels, length = graph.input_type["input"]
    spikes, side = (
        (rng.random((12, network.time_steps, *shape)) < rng.random((12, 1, *shape)) ** 2) * 1.0
        for shape in ((length, channels), (network.side_inputs,))
    )
    ours = np.asarray(output_spikes(model, spikes, side))
    theirs = [
        interpret(graph, input=x.swapaxes(1, 2), side=s) for x, s in zip(spikes, side, strict=True)
    ]
    np.testing.assert_array_equal(theirs, ours)
    assert 0.02 < ours.mean() < 0.98 and ours.std(0).max() > 0


@pytest.mark.parametrize("flags", [(), ("--variation", 0.8)], ids=["ideal", "with variation"])
def test_a_plain_reading_of_the_nir_graph_gives_our_spikes(export, trained, tmp_path, flags):
    result = export("nir", "net.nir", *flags).json
    graph = nir.read(tmp_path / "net.nir")
    assert graph.metadata["classes"] == "N,S,V,F" and len(graph.nodes) == result["nodes"]
    model = hwaware.load(trained, Hardware.from_dict(result["hardware"]))
    assert_same_spikes(graph, Dies().mount(model, 0))


def test_nir_with_a_hidden_layer_no_leak_and_a_pool_that_leaves_a_rest(tmp_path):
    shape = {"channels": (3,), "kernels": (2,), "pools": (3,), "hidden": (5,)}
    network = nn.Network(time_steps=6, decay=1, thresholds=(7.25, 20.25, 7.25), **shape)
    model = nn.DiSNN(network, hardware=Hardware.preset("ideal"), length=12, rngs=nnx.Rngs(0))
    write_nir(tmp_path / "net.nir", model, "NSVF")
    assert_same_spikes(nir.read(tmp_path / "net.nir"), model)


def test_nir_keeps_offsets_as_biases(tmp_path):
    hardware = Hardware(gain_error=0.2, offset_mismatch=1e-6)
    shape = {"channels": (3,), "kernels": (2,), "pools": (3,), "hidden": ()}
    network = nn.Network(time_steps=6, thresholds=(4.25, 4.25), **shape)
    model = nn.DiSNN(network, hardware=hardware, length=8, rngs=nnx.Rngs(0))
    write_nir(tmp_path / "net.nir", model, "NSVF")
    assert_same_spikes(nir.read(tmp_path / "net.nir"), model)


def test_spikes_on_nonlinear_cells_with_ideal_columns_meet_one_matrix():
    hardware = Hardware(device=Stanford(r_on=1e4, v0=0.05), nonlinear=True, r_driver=2e3)
    layer = nn.CrossbarLinear(
        3, 2, hardware=hardware, spikes=True, use_bias=False, rngs=nnx.Rngs(0)
    )
    spikes = np.array([[1, 1, 1], [1, 0, 1], [0, 1, 1]], np.float32)
    np.testing.assert_allclose(spikes @ _affine(layer)[:-1], layer(spikes), atol=1e-5)


@pytest.mark.optimized
def test_mspan_and_its_nir_graph_agree_on_real_beats(real_data, tmp_path):
    """Many of its membranes land exactly on the threshold."""
    shipped = read_checkpoint("mspan")
    model = shipped.model(Hardware.preset("ideal"))
    x = load_beats(real_data / "mitdb", shipped.recipe.task).signal[::8000]
    inputs = *model._checked(x, None), jax.random.split(jax.random.key(0), len(x))
    spikes, _ = encode(model.network, *inputs)
    ours, _ = respond(model.network, model._units(), *inputs)
    write_nir(tmp_path / "net.nir", model, "NSVF")
    graph, spikes = nir.read(tmp_path / "net.nir"), np.asarray(spikes, float).swapaxes(2, 3)
    theirs = [interpret(graph, input=beat).mean(0) for beat in spikes]
    assert np.isclose(theirs, ours, atol=1e-6).all(1).sum() >= len(x) - 1 >= 10


def test_a_checkpoint_keeps_its_weights(export, trained, tmp_path):
    assert export("checkpoint", "copy").code == 0
    copy, original = (hwaware.load(folder).layers[0] for folder in (tmp_path / "copy", trained))
    np.testing.assert_array_equal(copy.kernel, original.kernel)
    assert "exists already" in export("checkpoint", "copy").err


@pytest.mark.parametrize(
    "kind, name, flags, cause",
    [
        ("nir", "a.nir", ("--hardware", "mspan"), "cannot express the comparator"),
        ("nir", "a.nir", ("--set", "adc_bits=4"), "cannot express the ADC"),
        ("nir", "a.nir", ("--set", "read_noise=0.1"), "cannot express read noise"),
        ("nir", "a.nir", (*NONLINEAR, "--set", "r_sink=5"), "cannot express nonlinear cells"),
        ("nir", "a.nir", (*NONLINEAR, "--set", "passive=floating"), "cannot express nonlinear"),
        ("nir", "a.nir", ("--set", "read_voltage=0.3"), "read_voltage has no effect"),
        ("cells", "a.csv", ("--set", "r_access=3"), "r_access has no effect"),
        ("cells", "a.csv", NONLINEAR, "nonlinear has no effect"),
        ("spice", "a.cir", ("--set", "gain_error=0.1"), "gain_error has no effect"),
        ("cells", "a.txt", (), ".csv or .npy"),
        ("cells", "a.csv", ("--tile-number", 0), "--tile-number has no effect"),
        ("cells", "a.csv", ("--set", "r_row=3"), "r_row has no effect"),
        ("cells", "a.csv", ("--remap",), "nothing to remap"),
        ("spice", "a.cir", ("--set", "read_noise=0.1"), "read_noise has no effect"),
        ("spice", "a.cir", ("--tile-number", 99), "the tile must be at most"),
        (
            "spice",
            "a.cir",
            (*FLAWS, "--remap", "--read", 0, 16),
            "across this tile must be at most",
        ),
        ("spice", "a.cir", (*FLAWS, "--remap", "--inputs", 1, 0), "2 inputs are given"),
        ("checkpoint", "copy", ("--variation", 1), "--variation has no effect"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(export, tmp_path, kind, name, flags, cause):
    result = export(kind, name, *flags)
    assert result.code == 2 and cause in result.err
    assert not list(tmp_path.iterdir())


def test_no_input_is_overwritten(cli, export, trained, tmp_path):
    (tmp_path / "map.csv").write_text("tile,row,column,fault\n0,0,0,1\n")
    assert "is an input" in export("cells", "map.csv", "--fault-map", tmp_path / "map.csv").err
    run = shutil.copytree(trained, tmp_path / "run")
    for path in (run / "run.toml", next(run.glob("steps/*/manifest*"))):
        before = path.read_bytes()
        assert cli("export", run, "--format", "spice", "--out", path).code == 2
        assert path.read_bytes() == before
