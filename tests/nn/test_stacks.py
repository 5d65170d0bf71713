"""`SpikingSequential` against its own layers, called one by one."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, InputError, nn
from hwaware.nn._calling import values_check
from hwaware.nn._reading import chips_of, reader_of, stored_in
from hwaware.nn.kernels import _forward
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.stacks import _block

IDEAL = Hardware.preset("ideal")
VARIED = IDEAL.replace(variation=0.3)
GATED = Hardware.preset("mspan").replace(variation=0.3, r_row=0, r_col=0)
RANDOM = np.random.default_rng(0)


def trains(*shape):
    return (RANDOM.random(shape) < 0.4).astype(np.float32)


def learned(*shape, low=0.5, high=0.9):
    return nnx.Param(RANDOM.uniform(low, high, shape).astype(np.float32))


def weighs(kind, *sizes, **options):
    """Its weights lean to the positive side, so that every layer fires."""

    def start(_, shape, dtype):
        return jnp.asarray(RANDOM.normal(0.4, 1, shape) / np.sqrt(np.prod(shape[:-1])), dtype)

    def bias(_, shape, dtype):
        return jnp.asarray(RANDOM.normal(0, 0.1, shape), dtype)

    return kind(*sizes, kernel_init=start, bias_init=bias, rngs=nnx.Rngs(0), **options)


def images():
    wide = {"strides": (1, 2), "padding": ((2, 0), (1, 1)), "kernel_dilation": (2, 1)}
    return [
        *(weighs(nnx.Conv, 2, 3, (2, 3), **wide), nn.LIF(learned(3), backward_leak=0.1)),
        nn.MaxPool((2, 3)),
        *(weighs(nnx.Conv, 3, 4, (2, 2)), nn.LIF(2.0, learned(4), rectify=False), nn.Flatten()),
        *(weighs(nnx.Linear, 24, 5), nn.LIF(1.5, learned(), surrogate="arctan")),
    ], (4, 5, 7, 13, 2)


def sequences():
    return [
        *(weighs(nnx.Conv, 2, 3, 2, padding="CAUSAL"), nn.LIF(surrogate="triangular")),
        *(weighs(nnx.Linear, 3, 4, use_bias=False), nn.LIF(0.9), nn.MaxPool(2)),
    ], (2, 33, 5, 2)


def dense():
    return [
        weighs(nnx.Linear, 8, 7),
        nn.LIF(),
        weighs(nnx.Linear, 7, 3),
        nn.LIF(0.7, rectify=False),
    ], (3, 4, 8)


def mixed():
    loop = nn.Recurrent(nn.CubaLIF(), weighs(nnx.Linear, 4, 4))
    return [
        *(weighs(nnx.Linear, 8, 7), nn.LIF(), weighs(nnx.Linear, 7, 4), loop),
        *(weighs(nnx.Linear, 4, 3), nn.LeakyReadout(), jnp.tanh),
    ], (3, 6, 8)


def built(kind, hardware):
    layers, shape = kind()
    return hwaware.convert(nn.SpikingSequential(*layers, spikes=True), hardware), trains(*shape)


def one_by_one(model, x):
    with nn.one_die(model):
        for layer in model.layers:
            x = layer(x)
    return x


@pytest.fixture
def fused(monkeypatch):
    """The number of units in each run of the kernels."""
    runs, propagate = [], _block.propagate
    monkeypatch.setattr(_block, "propagate", lambda u, s: runs.append(len(u)) or propagate(u, s))
    return runs


@pytest.mark.parametrize(
    ("kind", "hardware", "training", "runs"),
    [
        (images, VARIED.replace(threshold_mismatch=0.2, decay_mismatch=0.3), True, [3]),
        (sequences, VARIED, False, [2]),
        (dense, GATED, False, [2]),
        (dense, VARIED.replace(adc_bits=4), True, []),
    ],
)
def test_results_and_gradients_are_those_of_the_layers(
    kind, hardware, training, runs, fused, monkeypatch
):
    monkeypatch.setattr(_forward, "_CPU_FLOATS", 2**11)  # several micro-batches
    model, x = built(kind, hardware)
    model.train() if training else model.eval()
    graph, weights, rest = nnx.split(model, nnx.Param, ...)

    def outcome(call):
        def run(weights, x):
            return call(nnx.merge(graph, weights, rest, copy=True), x)

        y, back = jax.vjp(run, weights, x)
        slope = np.random.default_rng(1).normal(size=y.shape).astype(np.float32)
        return y if training else run(weights, x), back(slope)

    (y, slopes), (wanted, their_slopes) = (
        jax.jit(outcome, static_argnums=0)(call) for call in (type(model).__call__, one_by_one)
    )
    assert sorted(set(fused)) == runs and 0.05 < y.mean() < 0.95
    np.testing.assert_array_equal(y, wanted)
    for ours, theirs in zip(*map(jax.tree.leaves, (slopes, their_slopes)), strict=True):
        assert np.abs(theirs).max() > 0
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


def test_a_stream_in_chunks_and_steps_gives_the_same():
    model, x = built(mixed, VARIED.replace(threshold_mismatch=0.2))

    @jax.jit
    def both(model, x):
        first, state = model.run(x[:, :4], model.initial_state((3, 8)))
        _, rest = jax.lax.scan(lambda s, x: model.step(x, s)[::-1], state, x[:, 4:].swapaxes(0, 1))
        return jnp.concatenate([first, rest.swapaxes(0, 1)], 1), model(x)

    chunks, whole = both(model, x)
    assert whole.std(1).min() > 0
    np.testing.assert_allclose(chunks, whole, atol=1e-5)


def test_neurons_inside_a_layer_hand_on_their_state_or_are_refused():
    class Block(nnx.Module):
        def __init__(self):
            self.neurons = nn.LIF(decay=1.0)

        def run(self, x, state):
            return self.neurons.run(x, state)

        def __call__(self, x):
            return self.neurons(x)

    model, x = nn.SpikingSequential(Block()), np.full((1, 1, 1), 0.6, np.float32)
    first, state = model.run(x)
    assert (first.item(), model.run(x, state)[0].item()) == (0, 1)
    with pytest.raises(InputError, match=r"layer 0 .Sequential. holds neurons"):
        nn.SpikingSequential(nnx.Sequential(nn.LIF())).run(x)


@pytest.mark.parametrize(
    ("before", "refused"),
    [
        (lambda x: x.reshape(len(x), -1, 8).astype(float), True),
        (lambda x: x.astype(bool).reshape(len(x), -1, 8), False),
        (lambda x: (x / 3).reshape(len(x), -1, 8), False),
    ],
)
def test_evaluation_refuses_counts_that_reach_a_promise_of_spikes(before, refused):
    stack = nn.SpikingSequential(*dense()[0][:2], spikes=True)
    model = hwaware.convert(nnx.Sequential(before, stack, lambda y: y.mean(1)), IDEAL)
    counts = (3 * trains(5, 32).astype(np.int32),)
    with pytest.raises(InputError, match="hold 3") if refused else contextlib.nullcontext():
        values_check(model, counts)(counts)


def test_only_layers_that_get_spikes_are_spared_their_dacs():
    a, b, c, d, twice = (nnx.Linear(2, 2, rngs=nnx.Rngs(0)) for _ in range(5))
    inner = nn.SpikingSequential(nn.Flatten(), b, nn.CubaLIF())
    layers = a, nn.LIF(), inner, c, twice, nn.LIF(), twice, nn.LIF(), jnp.tanh, d
    model = hwaware.convert(nn.SpikingSequential(*layers), IDEAL)
    promised = [name for name, x in nn.crossbar_layers(model).items() if x._crossbar.spikes]
    assert promised == ["layers.2.layers.1", "layers.3"]


def test_cost_sees_each_layer():
    model, x = built(dense, IDEAL)
    assert nn.cost(model, x).energy == nn.cost(nnx.Sequential(*model.layers), x).energy


def test_bad_stacks_and_inputs_are_refused():
    model, x = built(dense, IDEAL)
    conv = nn.SpikingSequential(nnx.Conv(1, 2, (3, 3), rngs=nnx.Rngs(0)), nn.LIF())
    narrow = nn.SpikingSequential(model.layers[0], nn.LIF(features=6))
    for work, cause in [
        (lambda: model(x[:, 0]), "time axis is missing"),
        (lambda: conv(trains(2, 5, 5, 1)), r"\(batch, time, space, space, 1\)"),
        (lambda: model(x / 2), "promises inputs of 0 and 1"),
        (lambda: model(x[..., 1:]), "features come last"),
        (lambda: narrow(x), "LIF takes"),
        (lambda: model.run(x, (None,)), "a tuple of 4"),
        (lambda: model.run(x, (x, None, None, None)), "layer 0 has no state"),
        (lambda: nn.SpikingSequential(lambda x: x.mean(1)).step(x[:, 0]), "keep the time axis"),
        (lambda: nn.SpikingSequential(nn.LIF), "layer 0 must be a layer"),
        (lambda: nn.SpikingSequential(), "at least one layer"),
        (lambda: nn.MaxPool(2)(x), "room for one window"),
        (lambda: nn.MaxPool(0), "window"),
    ]:
        with pytest.raises(InputError, match=cause):
            work()


@pytest.mark.parametrize("training", [False, True])
def test_a_crossbar_before_other_neurons_reads_as_its_port_does(training):
    """Its 37 steps fill no whole number of words."""
    layer = weighs(nnx.Conv, 2, 3, (2, 2), padding="CIRCULAR")
    model = hwaware.convert(nn.SpikingSequential(layer, spikes=True), GATED)
    model.train() if training else model.eval()
    x, slope = trains(1, 37, 4, 4, 2), RANDOM.normal(size=(1, 37, 4, 4, 3))

    def outcome(call):
        gradient = nnx.grad(lambda model, x: (call(model, x) * slope).sum(), argnums=(0, 1))
        return call(nnx.clone(model), x), gradient(nnx.clone(model), x)

    def own(model, x):
        return model.layers[0]._through(model.layers[0]._open(), x)

    calls = type(model).__call__, own
    traced = [jax.jit(outcome, static_argnums=0).trace(call) for call in calls]
    assert ["u8[" in str(each.jaxpr) for each in traced] == [True, False]  # a table's addresses
    found = (each.lower().compile()() for each in traced)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), *found)


def connected_by(reader, model):
    chips = chips_of(model)
    arrays = [stored().on(chip) for stored, chip in zip(stored_in(model), chips, strict=True)]
    return [x for own, some in reader.connectors() for x in own.connect(arrays[some], chips[some])]


def test_evaluation_makes_the_tables_once_a_chip():
    model, x = built(mixed, GATED.replace(threshold_mismatch=0.2))
    reader, state = reader_of(model)
    connected = jax.jit(lambda: connected_by(reader, model))()
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(Synapses, "of")
        y = jax.jit(reader.read)(state, connected, jax.random.key(0), np.arange(3), (x,))
    np.testing.assert_allclose(y, jax.jit(one_by_one)(model, x), atol=1e-5)


def test_the_disnn_meets_the_mismatch_of_its_neurons():
    shape = {"channels": (4,), "kernels": (3,), "pools": (2,), "hidden": ()}
    network = nn.Network(time_steps=6, encoder="sigma-delta", thresholds=(6.25, 19.25), **shape)
    x, keys = RANDOM.random((8, 12), np.float32), jax.random.split(jax.random.key(0), 8)

    @jax.jit
    def rates(sigmas):
        hardware = IDEAL.replace(threshold_mismatch=sigmas[0], decay_mismatch=sigmas[1])
        nn.set_hardware(model := nnx.clone(designed), hardware)
        reader, state = reader_of(model)
        scored = reader.read(state, connected_by(reader, model), keys[0], np.arange(8), (x,))
        return model(x), scored, model._layer_by_layer(x, x[:, :0], keys)[0]

    designed = nn.DiSNN(network, hardware=IDEAL, length=12, rngs=nnx.Rngs(0))
    found = np.array([rates(np.float32(sigmas)) for sigmas in [(0, 0), (0.5, 0), (0, 2)]])
    assert (found == found[:, :1]).all()
    assert (found[1:, 0] != found[0, 0]).any((1, 2)).all()


def test_a_pool_is_that_of_flax():
    x = trains(2, 3, 5, 7, 2)

    def outcome(pool):
        y, back = jax.vjp(pool, x)
        return y, back(jnp.arange(y.size, dtype=y.dtype).reshape(y.shape))

    pools = nn.MaxPool((2, 3)).__call__, lambda x: nnx.max_pool(x, (2, 3), (2, 3))
    jax.tree.map(np.testing.assert_array_equal, *jax.jit(lambda: list(map(outcome, pools)))())


def test_a_gradient_does_not_depend_on_those_that_were_asked_for_before():
    """JAX keeps one layout of a compiled function's residuals, whatever is differentiated."""
    model, x = built(dense, IDEAL)
    graph, weights, rest = nnx.split(model, nnx.Param, ...)
    total = jax.jit(lambda weights, x: nnx.merge(graph, weights, rest, copy=True)(x).sum())
    jax.make_jaxpr(jax.grad(total, 1))(weights, x)
    jax.make_jaxpr(jax.grad(total, 0))(weights, x)
    assert jax.jit(jax.grad(jax.checkpoint(total), 1))(weights, x).any()
