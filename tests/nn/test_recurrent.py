"""Spikes that come back through a crossbar, and neurons that differ from die to die."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, InputError, nn
from hwaware.data import Examples
from hwaware.evaluation import Dies, evaluate
from hwaware.evaluation._sensitivity import layer_scores
from hwaware.nn.kernels._tables import Table
from hwaware.nn.metering._meter import _cost

FAULTY = Hardware.preset("mspan").replace(variation=0.3, stuck_lrs=0.02, stuck_hrs=0.05)
SCATTERED = Hardware.preset("ideal").replace(threshold_mismatch=0.2, decay_mismatch=0.3)
X = np.random.default_rng(0).normal(0.3, 0.6, (3, 12, 14)).astype(np.float32)


def loop(hardware, conv=False):
    options = {"hardware": hardware, "rngs": nnx.Rngs(0)}
    layer = (
        nn.CrossbarConv(2, 2, (3, 3), **options) if conv else nn.CrossbarLinear(14, 14, **options)
    )
    return nn.Recurrent(nn.LIF(0.9, rectify=False, surrogate="arctan"), layer)


def by_steps(layer, x):
    """The layer's own call at each step, which programs it each time."""

    def step(state, x):
        return layer.neurons.step(x + layer.feedback(state.spikes), state)[::-1]

    with nn.one_die(layer):
        start = layer.initial_state(x[:, 0].shape)
        return jax.lax.scan(step, start, x.swapaxes(0, 1))[1].swapaxes(0, 1)


@pytest.mark.parametrize(("conv", "training"), [(False, False), (False, True), (True, False)])
def test_a_crossbar_in_the_loop_is_read_as_the_layer_alone_is(conv, training):
    layer = loop(FAULTY.replace(r_row=0, r_col=0), conv)
    x = np.resize(X, (2, 6, 4, 5, 2)) if conv else X
    if training:
        layer.train()

    @nnx.jit
    def both(layer):
        def run(layer, f):
            spikes = f(layer, x)
            return (spikes * x).sum(), spikes

        each = nnx.grad(run, has_aux=True) if training else run
        return [each(nnx.clone(layer), f) for f in (nn.Recurrent.__call__, by_steps)]

    (found, spikes), (wanted, expected) = both(layer)
    np.testing.assert_array_equal(spikes, expected)
    assert (spikes != layer.neurons(x)).mean() > 0.02
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert np.abs(b).max() > 0.1
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


def test_a_wide_loop_is_read_from_a_table_and_keeps_its_gradients():
    size, neurons = 130, nn.LIF(0.9, rectify=False, surrogate="arctan")
    feedback = nn.CrossbarLinear(size, size, hardware=Hardware.preset("ideal"), rngs=nnx.Rngs(0))
    layer, x = nn.Recurrent(neurons, feedback), np.resize(X, (2, 6, size))
    assert feedback._open().for_many_reads(1).synapses.table is not None

    @jax.jit
    def both(x):
        pairs = (jax.vjp(f, x) for f in (layer, lambda x: by_steps(layer, x)))
        return [(spikes, back(x)[0]) for spikes, back in pairs]

    (spikes, found), (expected, wanted) = both(x)
    np.testing.assert_array_equal(spikes, expected)
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize(("rows", "group_rows"), [(203, 8), (140, 2)], ids=["unrolled", "looped"])
def test_the_look_ups_of_one_step_add_up_to_the_product(rows, group_rows):
    random = np.random.default_rng(0)
    matrix, spiked = random.normal(size=(rows, 3)), random.random((2, 5, rows)) < 0.5
    found = jax.jit(lambda matrix: Table.of_matrix(matrix, group_rows).sums(spiked))(matrix)
    np.testing.assert_allclose(found, spiked @ matrix, atol=1e-4)


def test_read_noise_is_new_at_each_step_and_lets_gradients_through():
    layer = loop(Hardware.preset("ideal").replace(output_noise=1.0, rows_per_read=0))
    layer.feedback.kernel[...] *= 0.1
    layer.neurons.decay = 0.0

    def run(layer):
        spikes = layer(jnp.full((1, 40, 14), 0.9))
        return spikes.sum(), spikes[0]

    gradient, spikes = nnx.jit(nnx.grad(run, has_aux=True))(layer)
    assert len(np.unique(spikes, axis=0)) > 35
    assert np.abs(gradient.feedback.kernel[...]).max() > 0.1


class Net(nnx.Module):
    def __init__(self, neurons=None):
        rngs = nnx.Rngs(0)
        self.first, self.last = nnx.Linear(14, 8, rngs=rngs), nnx.Linear(8, 3, rngs=rngs)
        self.loop = nn.Recurrent(neurons or nn.LIF(0.5), nnx.Linear(8, 8, rngs=rngs))

    def __call__(self, x):
        return self.last(self.loop(self.first(x))).sum(1)


@pytest.mark.parametrize("example", [None, X])
def test_a_converted_loop_takes_spikes_and_keeps_its_outputs(example):
    model = Net()
    chip = hwaware.convert(model, Hardware.preset("ideal").replace(bits=8), example=example)
    assert nn.coverage(chip) == 1
    spiking = [name for name, x in nn.crossbar_layers(chip).items() if x._crossbar.spikes]
    assert spiking == ["loop.feedback"]
    error = nnx.jit(lambda chip: chip(X))(chip) - model(X)
    assert np.median(np.abs(error)) < 0.1 * np.abs(model(X)).mean()


def test_cost_counts_the_feedback_and_its_neurons_once():
    ideal = Hardware.preset("ideal")
    plain, cuba = (hwaware.convert(Net(x), ideal) for x in (None, nn.CubaLIF(0.5, 0.8, 0.0)))
    found, more = (nn.cost(x, X).to_dict()["breakdown"] for x in (plain, cuba))
    tech, spikes = hwaware.crossbar.Technology(), float(plain.loop(plain.first(X)).sum())
    idle = 12 * 8 * tech.neuron_step_energy
    expected = spikes / len(X) * tech.membrane_capacitance * tech.supply**2 + idle
    assert found["parts"]["neurons"]["energy_j"] == pytest.approx(expected, rel=1e-4, abs=0)
    assert more["parts"]["neurons"]["energy_j"] == pytest.approx(expected + idle, rel=1e-4, abs=0)
    assert found["layers"]["loop.feedback"]["energy_j"] > 0


class Wired(nnx.Module):
    def __init__(self, wiring):
        self.a, self.b = (nnx.Linear(14, 14, rngs=nnx.Rngs(seed)) for seed in (0, 1))
        self.neurons, self.wiring = nn.LIF(0.3), wiring

    def __call__(self, x):
        return self.wiring(self.a, self.b, self.neurons, x)


def ends(model, **options):
    """What follows each layer, over two batches."""
    chip = hwaware.convert(model, Hardware.preset("ideal"), **options)
    layers = _cost(chip, [(X,), (X,)], None, {}).to_dict()["breakdown"]["layers"]
    used = (
        {name for name, x in layer["parts"].items() if x["area_m2"]} for layer in layers.values()
    )
    return [" ".join(parts & {"neurons", "adcs"}) for parts in used]


def late(a, b, neurons, x):
    currents = a(x)
    return b(x), neurons(currents)


def stepwise(a, b, neurons, x):
    def step(state, current):
        return neurons.step(current + b(state.spikes), state)[::-1]

    return jax.lax.scan(step, neurons.initial_state(x[:, 0].shape), a(x).swapaxes(0, 1))[1]


@pytest.mark.parametrize(
    ("wiring", "options", "expected"),
    [
        (late, {}, ["neurons", "adcs"]),
        (late, {"example": X}, ["neurons", "adcs"]),
        (lambda a, b, n, x: n(a(x) + b(x)), {}, ["", "neurons"]),
        (lambda a, b, n, x: n(b(n(a(x)))), {}, ["neurons", "neurons"]),
        (stepwise, {}, ["", "neurons"]),
    ],
)
def test_cost_gives_neurons_to_the_crossbars_that_feed_them(wiring, options, expected):
    assert ends(Wired(wiring), **options) == expected


def test_cost_says_which_neurons_it_cannot_place():
    with pytest.warns(UserWarning, match="neurons: fed by no crossbar"):
        assert ends(Wired(lambda a, b, n, x: b(a(n(x))))) == ["adcs", "adcs"]
    with pytest.warns(UserWarning, match="cannot be traced"):
        assert ends(Wired(lambda a, b, n, x: b(x) if n(a(x)).any() else x)) == ["neurons", "adcs"]
    assert ends(nn.Recurrent(nn.LIF(), nnx.Linear(14, 14, rngs=nnx.Rngs(0)))) == ["neurons"]


class Probe(nnx.Module):
    """Its outputs are the thresholds and the decays of its neurons."""

    def __init__(self, hardware=SCATTERED, size=2000):
        self.layer = nn.CrossbarLinear(1, 1, hardware=hardware, rngs=nnx.Rngs(0))
        self.neurons, self.size = nn.LIF(100.0, 0.8), size

    def __call__(self, x):
        first = self.neurons.step(jnp.ones((len(x), self.size)) + 0 * self.layer(x))[1]
        second = self.neurons.step(jnp.zeros((len(x), self.size)), first)[1]
        return jnp.concatenate([1 / first.membrane, second.membrane / first.membrane], -1)


def measured(model):
    with nn.one_die(model):
        return model(jnp.ones((1, 1))).reshape(2, -1)


def test_mismatch_has_its_sigma_and_belongs_to_the_die():
    model, measure = Probe(), nnx.jit(measured)
    thresholds, decays = first = measure(model)
    logs = np.log([thresholds / 100, np.log(decays) / np.log(0.8)])
    np.testing.assert_allclose(logs.std(1), [0.2, 0.3], rtol=0.05)
    assert np.abs([*logs.mean(1), np.corrcoef(logs)[0, 1] / 3]).max() < 0.02
    nn.reprogram(model)
    np.testing.assert_allclose(jax.jit(lambda: measured(model))(), first, rtol=1e-5)
    model.train()
    assert (measure(model) != measure(model)).mean() > 0.99
    nn.keep_chip(model)
    np.testing.assert_allclose(measure(model), first, rtol=1e-5)


@pytest.mark.parametrize("name", ["threshold_mismatch", "decay_mismatch"])
def test_a_mismatch_has_the_gradient_of_its_finite_difference(name):
    @jax.jit
    @jax.value_and_grad
    def total(sigma):
        nn.set_hardware(model := Probe(size=8), SCATTERED.replace(**{name: sigma}))
        return jnp.square(jnp.log(measured(model) / jnp.array([[100], [0.8]]))).sum()

    (low, _), (_, slope), (high, _) = map(total, (0.19, 0.2, 0.21))
    assert slope > 0.01
    assert slope == pytest.approx(float(high - low) / 0.02, rel=0.01)


def test_a_study_meets_the_neurons_of_each_die():
    model, x = Probe(size=8), np.ones((1, 1), np.float32)
    winners = [int(measured(Dies().mount(model, n)).argmax()) for n in range(4)]
    scores = evaluate(model, Examples(x, np.zeros(1, int)), chips=4)
    assert [int(each[0].argmax()) for each in scores.confusions] == winners
    assert len(set(winners)) > 1


def test_mismatch_that_would_be_ignored_is_an_error():
    with pytest.raises(InputError, match="one_die"):
        Probe()(jnp.ones((1, 1)))
    plain = hwaware.convert(nnx.Sequential(nnx.Linear(2, 2, rngs=nnx.Rngs(0))), SCATTERED)
    with pytest.raises(InputError, match="act on a model's neurons"):
        plain(jnp.ones((1, 2)))
    mixed = hwaware.convert(Probe(), SCATTERED)
    mixed.other = nn.CrossbarLinear(1, 1, hardware=Hardware(), rngs=nnx.Rngs(0))
    with pytest.raises(InputError, match="differ in threshold_mismatch"):
        mixed(jnp.ones((1, 1)))


def test_flaws_can_be_tried_layer_by_layer_on_noisy_reads_and_scattered_neurons():
    model = hwaware.convert(Net(), SCATTERED.replace(read_noise=1.0, rows_per_read=0))
    x = np.random.default_rng(1).normal(0.3, 0.6, (64, 4, 14)).astype(np.float32)
    clean = hwaware.convert(Net(), Hardware.preset("ideal"))
    labels = np.asarray(nnx.jit(lambda clean: clean(x))(clean).argmax(-1))
    scores = layer_scores(model, Examples(x, labels), chips=1, dies=Dies())
    assert scores["none"].accuracy == 1
    assert scores["last"].accuracy < 0.95
