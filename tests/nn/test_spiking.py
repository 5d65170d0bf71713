"""The tuned neuron and network against a plain version that takes one time step after another."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from scipy import integrate, stats

from hwaware import Hardware, InputError, nn
from hwaware.nn._disnn import encode, respond
from hwaware.nn._surrogates import SURROGATES
from hwaware.nn.kernels import _forward, _tables
from hwaware.nn.kernels._synapses import Synapses

SMALL = nn.Network(
    time_steps=7,
    slope_gains=(2.0,),
    side_inputs=4,
    channels=(4, 6),
    kernels=(3, 2),
    strides=(1, 2),
    pools=(2, 3),
    hidden=(10,),
    population=2,
    thresholds=(8.25, 12.25, 12.25, 8.25),
    surrogate_width=1.9,
)
LENGTH = 40
RANDOM = np.random.default_rng(0)
X, SIDE = (RANDOM.random((6, size), np.float32) for size in (LENGTH, 4))
KEYS = jax.random.split(jax.random.key(1), len(X))


def plain_step(u, current, decay, surrogate, width, leak):
    """Eqs. 3-10, for a threshold of 1."""
    slope = jnp.where(current >= 0, 1, leak)
    u = (
        decay * u
        + slope * current
        + jax.lax.stop_gradient(jnp.maximum(current, 0) - slope * current)
    )
    held = jax.lax.stop_gradient(u)
    spike = (held >= 1) + SURROGATES[surrogate]((held - 1) / width) / width * (u - held)
    return jnp.where(held >= 1, 0, u), spike


def plain_network(network, kernels, spikes, side):
    """The class rates, and each layer's input spikes."""
    constants = network.decay, network.surrogate, network.surrogate_width, network.backward_leak

    def step(membranes, inputs):
        (x, side), after, layer_inputs = inputs, [], []
        for index, (kernel, threshold) in enumerate(zip(kernels, network.thresholds, strict=True)):
            if index == len(network.channels):
                x = jnp.concatenate([x.reshape(len(x), -1), side], -1)
            layer_inputs.append(x)
            if kernel.ndim == 3:
                layout = ("NWC", "WIO", "NWC")
                stride = network.strides[index : index + 1] or (1,)
                x = jax.lax.conv_general_dilated(x, kernel, stride, "VALID", None, None, layout)
            else:
                x = x @ kernel
            u, x = plain_step(membranes[index], x / threshold, *constants)
            after.append(u)
            if kernel.ndim == 3:
                x = nnx.max_pool(x, *[network.pools[index : index + 1]] * 2)
        return after, (x, layer_inputs)

    inputs = spikes.swapaxes(0, 1), side.swapaxes(0, 1)
    shapes = jax.eval_shape(step, [0.0] * len(kernels), (spikes[:, 0], side[:, 0]))[0]
    _, (out, layer_inputs) = jax.lax.scan(step, [jnp.zeros(s.shape) for s in shapes], inputs)
    return out.mean(0).reshape(len(spikes), -1, network.population).mean(-1), layer_inputs


def small(network=SMALL, hardware=None):
    hardware = hardware or Hardware.preset("ideal")
    return nn.DiSNN(network, hardware=hardware, length=LENGTH, rngs=nnx.Rngs(0))


@pytest.mark.parametrize(
    ("surrogate", "steps"), [("rectangular", 70), ("arctan", 35), ("sigmoid", 1)]
)
def test_lif_matches_the_plain_recurrence(surrogate, steps):
    current, weight = RANDOM.normal(0.5, 1, (2, 3, steps, 5)).astype(np.float32)
    lif = nn.LIF(2.0, 0.9, surrogate=surrogate, width=0.8, backward_leak=0.1)

    def plain(current):
        step = functools.partial(plain_step, decay=0.9, surrogate=surrogate, width=0.8, leak=0.1)
        return jax.lax.scan(step, jnp.zeros((3, 5)), current.swapaxes(0, 1) / 2)[1].swapaxes(0, 1)

    def both(f):
        spikes, back = jax.vjp(f, current)
        return spikes, back(weight)[0]

    (spikes, gradient), (wanted, slope) = (
        jax.jit(both, static_argnums=0)(f) for f in (lambda c: lif(c), plain)
    )
    assert np.abs(slope).max() > 0.01
    np.testing.assert_array_equal(spikes, wanted)
    np.testing.assert_allclose(gradient, slope, atol=1e-5)


def test_lif_ignores_negative_currents_and_resets_to_zero():
    spikes = nn.LIF(1.0, 1.0)(jnp.array([[0.6, -5.0, 0.6, 9.0, 0.6, 0.3]]))
    assert spikes.tolist() == [[0, 0, 1, 1, 0, 0]]


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_membrane_adds_up_narrow_currents_in_float32(dtype):
    spikes = nn.LIF(4.0, decay=1.0)(jnp.full((1, 4100, 1), 1 / 1024, dtype))
    assert spikes.dtype == dtype and np.flatnonzero(spikes).tolist() == [4095]


def test_a_membrane_that_lands_on_the_threshold_fires_whatever_the_rounding():
    first = np.arange(0.0, 24, 2.5, dtype=np.float32)
    current = np.stack([first, 24.25 - np.round(0.9 * first.astype(float), 2)], 1)
    assert nn.LIF(24.25, 0.9)(current)[:, 1].all()
    assert not nn.LIF(24.2501, 0.9)(current).any()


@pytest.mark.parametrize(
    "encoder", [nn.sigma_delta_encode, functools.partial(nn.poisson_encode, key=KEYS[0])]
)
def test_an_encoders_gradient_is_that_of_its_mean_count(encoder):
    slopes = jax.grad(lambda x: encoder(x, 9).sum())(jnp.array([-0.1, 0, 0.3, 1, 1.1]))
    assert slopes.tolist() == [0, 9, 9, 9, 0]


def test_a_threshold_can_be_learned():
    lif = nn.LIF(nnx.Param(jnp.float32(1.0)))
    assert nnx.grad(lambda lif: lif(jnp.full((1, 6), 0.4)).sum())(lif).threshold[...] < 0


@pytest.mark.parametrize("name", SURROGATES)
def test_surrogates_have_unit_area(name):
    z = np.sinh(np.linspace(-10, 10, 40001))
    assert integrate.trapezoid(np.asarray(SURROGATES[name](z), float), z) == pytest.approx(
        1, abs=2e-3
    )


def test_poisson_counts_are_binomial():
    spikes = np.asarray(nn.poisson_encode(jnp.full((40, 500), 0.3), 10, jax.random.key(0)))
    seen = np.bincount(np.minimum(spikes.sum(1), 8).astype(int).ravel())
    shares = np.diff(stats.binom.cdf([*range(-1, 8), 10], 10, 0.3))
    assert stats.chisquare(seen, shares * seen.sum()).pvalue > 0.01


def test_sigma_delta_counts_are_the_rounded_value():
    x = np.linspace(0, 1, 64, dtype=np.float32)
    spikes = np.asarray(nn.sigma_delta_encode(x, 25))
    assert set(spikes.ravel()) == {0, 1}
    np.testing.assert_array_equal(spikes.sum(1), np.round(25 * x))


@pytest.mark.parametrize(
    ("changes", "rows_a_lookup"),
    [({}, 6), ({"time_steps": 35}, None), ({"surrogate": "triangular", "time_steps": 35}, 2)],
)
def test_the_tuned_path_matches_the_plain_network(changes, rows_a_lookup, monkeypatch):
    """With two rows a look-up, the widest layers take several rounds. None uses products."""
    monkeypatch.setattr(_forward, "_CPU_FLOATS", 2**13)  # several micro-batches
    monkeypatch.setattr(_tables, "_LOOKUPS_A_ROUND", 4)
    network = SMALL.replace(**changes)

    def nudge(matrix):
        return Synapses(matrix, rows_a_lookup and _tables.Table.of_matrix(matrix, rows_a_lookup))

    graph, weights, rest = nnx.split(small(network), nnx.Param, ...)
    target = RANDOM.normal(size=(len(X), 4))

    def objective(rates, activity):
        return (rates * target).sum() + 0.01 * activity, rates

    def tuned(weights, x, side):
        model = nnx.merge(graph, weights, rest)
        # The nudge keeps currents off zero, where rounding would pick the rectifier's side.
        nudged = [u.replace(synapses=nudge(u.synapses.matrix + 1e-4)) for u in model._units()]
        rates, activity = respond(network, nudged, x, side, KEYS)
        return objective(rates, activity[2].sum())

    def plain(weights, x, side):
        kernels = []
        for layer, threshold in zip(
            nnx.merge(graph, weights, rest).layers, network.thresholds, strict=True
        ):
            w, a = layer.kernel[...], layer.adaptive_kernel[...]
            w, a = (k + jax.lax.stop_gradient(jnp.round(k) - k) for k in (w, a))
            kernels.append(w - network.beta * a + 1e-4 * threshold)
        rates, layer_inputs = plain_network(network, kernels, *encode(network, x, side, KEYS))
        return objective(rates, layer_inputs[2].sum() / len(X))

    (got, rates), (wanted, plain_rates) = (
        jax.jit(jax.grad(f, (0, 1, 2), has_aux=True))(weights, X, SIDE) for f in (tuned, plain)
    )
    assert np.std(rates, 0).max() > 0
    np.testing.assert_allclose(rates, plain_rates, atol=1e-6)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(wanted), strict=True):
        assert np.abs(theirs).max() > 0
        np.testing.assert_allclose(ours, theirs, atol=1e-4 * np.abs(theirs).max())


@pytest.mark.parametrize(
    "changes",
    [
        {"mirror_mismatch": 0.05},
        {"rows_per_read": 12, "adc_bits": 3},
        {"mapping": "twos-complement", "offset_mismatch": 2e-7},
    ],
)
def test_tables_and_arrays_give_the_spikes_of_the_public_layers(changes):
    flaws = {"variation": 0.5, "stuck_lrs": 0.02, "stuck_hrs": 0.1, "r_row": 0, "r_col": 0}
    model = small(hardware=Hardware.preset("mspan").replace(**flaws, **changes))
    nn.remap(model)

    @jax.jit
    def both(model):
        rates = respond(SMALL, model._units(), X, SIDE, KEYS)[0]
        return rates, model._layer_by_layer(X, SIDE, KEYS)[0]

    rates, wanted = both(model)
    assert np.std(rates, 0).max() > 0
    np.testing.assert_allclose(rates, wanted, atol=1e-6)


def test_gradients_pass_through_a_noisy_read():
    """Noise too weak to move a spike leaves the gradient as it is without any."""

    def gradient(read_noise):
        hardware = Hardware.preset("ideal").replace(variation=0.3, read_noise=read_noise)
        model = small(SMALL.replace(surrogate="arctan"), hardware)
        slopes = nnx.jit(nnx.grad(lambda model: model(X, SIDE).sum()))(model)
        return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(slopes)])

    quiet = gradient(0.0)
    assert np.abs(quiet).max() > 0
    np.testing.assert_allclose(gradient(1e-7), quiet, atol=1e-3 * np.abs(quiet).max())


def test_the_default_network_is_the_papers():
    model = nnx.eval_shape(lambda: nn.DiSNN(rngs=nnx.Rngs(0)))
    shapes = [(3, 1, 4), (3, 4, 16), (3, 16, 16), (2, 16, 16), (2, 16, 32), (1888, 128), (128, 4)]
    assert [layer.kernel.shape for layer in model.layers] == shapes
    assert len(jax.tree.leaves(nnx.state(model, nnx.Param))) == 2 * len(shapes)
    assert not nn.digital_layers(model)


def test_a_gpu_gets_large_micro_batches():
    plan = nnx.eval_shape(lambda: nn.DiSNN(rngs=nnx.Rngs(0)))._plan
    sizes = [
        _forward.micro_batch_size(plan.stages[:5], 25, 256, backend) for backend in ("cpu", "gpu")
    ]
    assert sizes == [4, 256]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"thresholds": (1, 2, 3, 4, 5, 5, 5)}, "at most four"),
        ({"hidden": ()}, "thresholds needs 6"),
        ({"pools": (2,)}, "pools needs 5"),
        ({"amplitude": False}, "no input"),
        ({"nonnegative": True, "beta": 0}, "nonnegative needs beta"),
        ({"surrogate": "rectangle"}, "did you mean 'rectangular'"),
    ],
)
def test_bad_networks_are_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        nn.Network(**changes)


def test_bad_inputs_are_refused():
    model = small()
    for x, side, cause in [(X[:, 1:], SIDE, "40"), (X, None, "side"), (X * np.nan, SIDE, "finite")]:
        with pytest.raises(InputError, match=cause):
            model(x, side)
