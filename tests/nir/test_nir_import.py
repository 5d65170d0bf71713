import warnings

import h5py
import jax
import jax.numpy as jnp
import nir
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, InputError, nn

DT = 1e-4
ANALOG = Hardware.preset("ideal").replace(mapping="differential", analog=True)
run = nnx.jit(lambda model, *inputs: model(*inputs))
run_on = nnx.jit(lambda model, x, state: model.run(x, state))


def draws(seed):
    rng = np.random.default_rng(seed)
    return lambda low, high, *shape: rng.uniform(low, high, shape).astype(np.float32)


def spikes(*shape):
    return np.random.default_rng(0).random(shape) < 0.4


def ends(first, last):
    return {"input": nir.Input(np.array(first)), "output": nir.Output(np.array(last))}


def assert_survives_a_round_trip(path, interpret, theirs, **given):
    with warnings.catch_warnings(action="ignore"):
        hwaware.to_nir(hwaware.from_nir(path), copy := path.with_name("copy.nir"))
    again = interpret(nir.read(copy, type_check=False), **given)
    np.testing.assert_allclose(again, theirs, atol=1e-5)


def lif(*shape, tau=5 * DT, threshold=0.2):
    ones = np.ones(shape, np.float32)
    return nir.LIF(tau * ones, ones, 0 * ones, threshold * ones)


def test_the_published_lif_fires_as_in_norse(real_data):
    given, _, theirs = np.loadtxt(real_data / "nir" / "lif_norse.csv", delimiter=",").T
    ours = run(hwaware.from_nir(real_data / "nir" / "lif_norse.nir"), given[None, :, None])
    assert theirs.sum() == 4
    np.testing.assert_array_equal(ours[0, :, 0], theirs)


def test_the_published_cnn_adds_its_input_at_each_step(real_data, interpret):
    path, x = real_data / "nir" / "cnn_sinabs.nir", spikes(1, 8, 2, 34, 34)
    theirs, model = interpret(nir.read(path), dt=1, input=x), hwaware.from_nir(path)
    np.testing.assert_array_equal(run(model, x), theirs)
    assert theirs.any()


def test_a_published_recurrent_graph_runs_digitally_and_on_a_chip(real_data, interpret):
    path, x = real_data / "nir" / "braille_noDelay_bias_zero.nir", spikes(2, 40, 12)
    theirs = interpret(nir.read(path), late=[("lif1.lif", "lif1.w_rec")], input=x)
    model = hwaware.from_nir(path)
    assert isinstance(model.nodes["lif1.lif"], nn.Recurrent) and theirs.std(0).any()
    chip = hwaware.convert(model, ANALOG, example=x)
    assert nn.coverage(chip) == 1
    for each in (model, chip):
        np.testing.assert_array_equal(run(each, x), theirs)


@pytest.mark.parametrize("kind", ["I", "LI", "CubaLI", "IF", "LIF", "CubaLIF"])
def test_each_neuron_follows_its_equation(written, interpret, kind):
    some, shape = draws(1), (3, 4)
    fields = {"r": some(-1, 3, *shape) / (DT * 4 if kind[0] == "I" else 1)}
    taus = {"I": [], "L": ["tau"], "C": ["tau_mem", "tau_syn"]}[kind[0]]
    fields |= {name: some(2 * DT, 6 * DT, *shape) for name in taus}
    fields |= {"v_leak": some(-0.3, 0.3, *shape)} if taus else {}
    fields |= {"w_in": some(0.5, 2, *shape)} if len(taus) == 2 else {}
    if kind.endswith("F"):
        fields |= {"v_threshold": some(0.3, 0.5, *shape), "v_reset": some(-0.4, 0.2, *shape)}
    path, graph = written("input n output", n=getattr(nir, kind)(**fields), **ends(shape, shape))
    theirs = interpret(graph, input=(x := some(-1, 2, 2, 30, *shape)))
    np.testing.assert_allclose(run(hwaware.from_nir(path), x), theirs, atol=1e-5)
    assert theirs.std() > 0.2
    assert_survives_a_round_trip(path, interpret, theirs, input=x)


def test_a_membrane_at_the_threshold_does_not_fire_and_subtraction_keeps_the_rest(written):
    path, _ = written("input n output", n=nir.IF(np.ones(2), np.ones(2)), **ends([2], [2]))
    x = np.full((1, 6, 2), [0.5, 0.8])
    assert hwaware.from_nir(path)(x)[0].T.tolist() == [[0, 0, 1] * 2, [0, 1] * 3]
    assert hwaware.from_nir(path, reset="subtract")(x)[0, :, 1].tolist() == [0, 1, 1, 1, 0, 1]


def test_maps_keep_nirs_axes_through_convolutions_pools_and_two_inputs(written, interpret):
    some, pair = draws(2), lambda *sizes: np.array(sizes)
    path, graph = written(
        "input conv sum mean scale flat line late add, side add, add dense output",
        conv=nir.Conv2d((9, 8), some(-1, 1, 6, 2, 3, 2), (2, 1), (1, 0), (1, 2), 2, some(0, 1, 6)),
        sum=nir.SumPool2d(pair(2, 3), pair(1, 2), pair(0, 1)),
        mean=nir.AvgPool2d(pair(2, 2), pair(2, 1), pair(1, 0)),
        scale=nir.Scale(some(-1, 1, 6, 3, 2)),
        flat=nir.Flatten(pair(6, 3, 2), 1, 2),
        line=nir.Conv1d(6, some(-1, 1, 2, 6, 4), 1, "same", 1, 1, some(0, 1, 2)),
        late=nir.Delay(np.round(some(0, 3, 2, 6)) * DT),
        side=nir.Input(pair(2, 6)),
        add=nir.Threshold(some(-1, 1, 2, 6)),
        dense=nir.Linear(some(-1, 1, 5, 6)),
        **ends([4, 9, 8], [2, 5]),
    )
    x, side = some(-1, 1, 2, 6, 4, 9, 8), some(-1, 1, 2, 6, 2, 6)
    theirs = interpret(graph, input=x, side=side)
    np.testing.assert_allclose(run(hwaware.from_nir(path), x, side), theirs, atol=1e-5)
    assert_survives_a_round_trip(path, interpret, theirs, input=x, side=side)


@pytest.fixture
def loops(written):
    """One cycle through two layers of neurons, and one through a delay."""
    some = draws(3)
    return written(
        "input a n b m c n, m k output, k d e k",
        **{name: nir.Affine(some(-1, 1.5, 4, 4), some(0, 0.3, 4)) for name in "abce"},
        **{name: lif(4) for name in "nmk"},
        d=nir.Delay(np.array([1, 2, 3, 1]) * DT),
        **ends([4], [4]),
    )


def test_cycles_take_one_step_or_their_delay_also_in_chunks_on_a_chip(loops, interpret):
    (path, graph), x = loops, spikes(3, 24, 4)
    model = hwaware.from_nir(path)
    graph.nodes["d"].delay -= DT
    theirs = interpret(graph, late=[("m", "c"), ("k", "d")], input=x)
    assert 0.1 < theirs.mean() < 0.9
    np.testing.assert_array_equal(run(model, x), theirs)
    with pytest.warns(match="Delay nodes: d"):
        hwaware.to_nir(chip := hwaware.convert(model, ANALOG), path)
    np.testing.assert_allclose(nir.read(path).nodes["d"].delay, graph.nodes["d"].delay + DT)
    first, state = run_on(chip, x[:, :11], None)
    np.testing.assert_array_equal(np.hstack([first, run_on(chip, x[:, 11:], state)[0]]), theirs)
    fed = {name: layer._crossbar.spikes for name, layer in nn.crossbar_layers(chip).items()}
    assert fed == {"nodes.a": False, "nodes.b": True, "nodes.c": True, "nodes.e": True}
    with pytest.raises(InputError, match="not a state of this graph for a batch of 2"):
        model.run(x[:2], state)
    with pytest.raises(InputError, match=r"input \(batch, time, 4\), not \(3, 4\): the time axis"):
        model(x[:, 0])


def test_a_gradient_reaches_each_layer_of_a_loop_through_a_flawed_chip(loops):
    flawed = Hardware(variation=0.2, threshold_mismatch=0.1)
    chip = hwaware.convert(hwaware.from_nir(loops[0]), flawed)
    chip.train()
    gradient = nnx.jit(nnx.grad(lambda model, x: model(x).sum()))(chip, spikes(3, 12, 4))
    assert all(0 < jnp.abs(leaf).max() < np.inf for leaf in jax.tree.leaves(gradient))


def test_a_nested_loop_is_a_recurrent_layer(written, interpret):
    nodes = {"n": lif(4), "w": nir.Linear(draws(4)(-1, 1, 4, 4)), **ends([4], [4])}
    _, inner = written("input n w n output", **nodes)
    path, _ = written("input rnn output", rnn=inner, **ends([4], [4]))
    model, x = hwaware.from_nir(path), spikes(2, 12, 4)
    assert isinstance(model.nodes["rnn.n"], nn.Recurrent)
    np.testing.assert_array_equal(run(model, x), interpret(inner, late=[("n", "w")], input=x))


@pytest.mark.parametrize(
    "where, value, cause",
    [
        ("nodes/n/type", "Izhikevich", r"no type that is supported: 'n' \(Izhikevich\)"),
        ("nodes/n/tau", np.full(2, DT / 2), "LIF node 'n': its tau of 5e-05 s is shorter"),
        ("nodes/n/tau", np.ones(3), r"its tau is \(3,\), and its input is \(2,\)"),
        ("nodes/n/r", None, "its r is missing"),
        ("nodes/n/v_reset", np.ones(2), "v_threshold must be above its v_reset"),
        ("nodes/w/weight", np.full((2, 3), np.nan), "its weight is not finite"),
        ("nodes/w/weight", np.ones((2, 4)), "takes 4 inputs"),
        ("nodes/w/weight", h5py.ExternalLink("other.nir", "node"), "is a link"),
        ("nodes/output/shape", [5], r"its shape is \(5,\)"),
        ("nodes/w", None, "an edge names 'w', which is not a node"),
        ("edges", [[b"input", b"w"], [b"n", b"output"]], "no input leads to 'n', 'output'"),
        ("type", "LIF", "holds no NIR graph"),
    ],
)
def test_a_broken_graph_is_refused_by_name(written, where, value, cause):
    nodes = {"w": nir.Linear(np.ones((2, 3))), "n": lif(2), **ends([3], [2])}
    path, _ = written("input w n output", **nodes)
    with h5py.File(path, "r+") as file:
        del file["node"][where]
        if value is not None:
            file["node"][where] = value
    with pytest.raises(InputError, match=cause):
        hwaware.from_nir(path)


def test_half_a_file_is_refused(loops):
    loops[0].write_bytes(loops[0].read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        hwaware.from_nir(loops[0])


def test_the_commands_take_a_graph_and_its_checkpoint(cli, written, tmp_path):
    nodes = {"0": nir.Linear(np.eye(2, dtype=np.float32)), "1": lif(2, tau=5e-3), **ends([2], [2])}
    name, data = f"{written('input 0 1 output', **nodes)[0]}:dt=1e-3", tmp_path / "data.npz"
    y = np.arange(16) % 2
    x = np.eye(2, dtype=np.float32)[y, None] * np.ones((6, 1), np.float32)
    np.savez(data, x_train=x, y_train=y, x_test=x, y_test=y)
    flags = "--data", data, "--hardware", "ideal", "--json"
    assert cli("evaluate", name, *flags).json["accuracy"] == 1
    assert cli("train", name, *flags, "--steps", 2, "--out", tmp_path / "run").code == 0
    assert f"--model {name}" in cli("evaluate", tmp_path / "run", *flags).err
    scores = hwaware.load(tmp_path / "run", model=name)(x)
    assert scores.argmax(1).tolist() == y.tolist()
    np.testing.assert_array_equal(hwaware.load(tmp_path / "run", model=name[:-8])(x), scores)
    with pytest.warns(UserWarning, match="reset: not as in training"):
        hwaware.load(tmp_path / "run", model=f"{name},reset=subtract")
    np.savez(data, x_train=3 * x, y_train=y, x_test=3 * x, y_test=y)
    for command in (["evaluate"], ["train", "--steps", 1, "--out", tmp_path / "counts"]):
        assert "and these hold 3" in cli(*command, f"{name},spikes=true", *flags).err
    assert "takes dt=SECONDS" in cli("layers", f"{name},step=1").err
