"""Neurons with a state, against their equations written out step by step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hwaware import InputError, nn

X = np.random.default_rng(0).normal(0.4, 0.7, (3, 37, 5)).astype(np.float32)
WEIGHTS = np.random.default_rng(1).normal(size=X.shape).astype(np.float32)
EACH = np.linspace(0.6, 0.95, 5, dtype=np.float32)
START = {
    nn.LIF: {"threshold": 2 * EACH, "decay": EACH},
    nn.CubaLIF: {"threshold": 2 * EACH, "decay": EACH, "synapse_decay": EACH[::-1] - 0.3},
    nn.AdaptiveLIF: {"threshold": EACH, "decay": EACH, "adaptation": EACH, "adaptation_decay": 0.9},
}
KINDS = [
    (nn.LIF, True, "zero"),
    (nn.LIF, False, "subtract"),
    (nn.CubaLIF, True, "subtract"),
    (nn.CubaLIF, False, "zero"),
    (nn.AdaptiveLIF, False, "subtract"),
    (nn.AdaptiveLIF, True, "zero"),
]


def written_out(c, x, rectify, reset, kernel=None):
    """In the current's units, and with the reset in the step of the spike."""
    stop = jax.lax.stop_gradient

    def step(carry, x):
        u, i, a, s = carry
        i = c.get("synapse_decay", 0) * i + x + (0 if kernel is None else s @ kernel)
        a = c.get("adaptation_decay", 0) * a + s
        level = c["threshold"] * (1 + c.get("adaptation", 0) * a)
        u = c["decay"] * u + (jnp.maximum(i, 0) if rectify else i)
        smooth = jnp.arctan(np.pi * (u - level) / c["threshold"]) / np.pi
        s = (u >= level) + (smooth - stop(smooth))
        return (u - stop(s) * (u if reset == "zero" else level), i, a, s), s

    return jax.lax.scan(step, (jnp.zeros_like(x[:, 0]),) * 4, x.swapaxes(0, 1))[1].swapaxes(0, 1)


def learned(kind, constants, **options):
    given = {name: nnx.Param(jnp.asarray(value)) for name, value in constants.items()}
    return kind(**given, surrogate="arctan", **options)


@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize(("kind", "rectify", "reset"), KINDS)
def test_spikes_and_all_gradients_are_those_of_the_equations(kind, rectify, reset, recurrent):
    feedback = nnx.Linear(5, 5, use_bias=False, rngs=nnx.Rngs(0))

    def ours(constants, x, kernel):
        neurons, layer = learned(kind, constants, rectify=rectify, reset=reset), nnx.clone(feedback)
        layer.kernel = nnx.Param(kernel)
        return (nn.Recurrent(neurons, layer) if recurrent else neurons)(x)

    def theirs(constants, x, kernel):
        return written_out(constants, x, rectify, reset, kernel if recurrent else None)

    def both(f):
        spikes, back = jax.vjp(f, START[kind], X, feedback.kernel[...])
        return spikes, back(WEIGHTS)

    (spikes, found), (expected, wanted) = jax.jit(lambda: (both(ours), both(theirs)))()
    assert 0.05 < spikes.mean() < 0.8
    np.testing.assert_array_equal(spikes, expected)
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.LIF(0.7, 0.9),
        lambda: nn.CubaLIF(rectify=False, reset="subtract"),
        lambda: nn.Recurrent(nn.AdaptiveLIF(), nnx.Linear(5, 5, rngs=nnx.Rngs(0))),
        lambda: nn.LeakyReadout(EACH),
    ],
)
def test_chunks_and_steps_give_the_outputs_and_gradients_of_one_call(make):
    layer = make()

    def in_chunks(x):
        first, state = layer.run(x[:, :9])
        return jnp.concatenate([first, layer.run(x[:, 9:], state)[0]], 1)

    def in_steps(x):
        start = layer.initial_state(x[:, 0].shape)
        each = jax.lax.scan(lambda state, x: layer.step(x, state)[::-1], start, x.swapaxes(0, 1))
        return each[1].swapaxes(0, 1)

    def both(f):
        output, back = jax.vjp(f, X)
        return output, back(WEIGHTS)[0]

    whole, *others = jax.jit(lambda: [both(f) for f in (layer, in_chunks, in_steps)])()
    assert np.abs(whole[1]).max() > 0.1
    for output, gradient in others:
        np.testing.assert_allclose(output, whole[0], atol=1e-6)
        np.testing.assert_allclose(gradient, whole[1], atol=1e-4)


def test_the_readout_is_a_first_order_filter():
    from scipy.signal import lfilter

    expected = lfilter([1], [1, -0.7], X, axis=1)
    np.testing.assert_allclose(nn.LeakyReadout(0.7)(X), expected, atol=1e-5)


def test_a_learned_decay_stops_at_one_and_can_come_back():
    readout = nn.LeakyReadout(nnx.Param(jnp.float32(1.0)))
    readout.decay[...] += 0.5
    x = jnp.ones((1, 3, 1))
    assert readout(x)[0, -1, 0] == 3
    up, down = (nnx.grad(lambda r, s=s: s * r(x).sum())(readout).decay[...] for s in (-1, 1))
    assert up == 0
    assert down > 0


@pytest.mark.parametrize(
    "layer",
    [
        nn.LIF(features=5),
        nn.LIF(EACH),
        nn.CubaLIF(decay=nnx.Param(EACH[None])),
        nn.LeakyReadout(features=5),
        nn.Recurrent(nn.LIF(), nnx.Linear(5, 5, rngs=nnx.Rngs(0))),
    ],
)
def test_layers_that_know_their_width_refuse_a_missing_time_axis(layer):
    with pytest.raises(InputError, match="time axis is missing"):
        layer(X[:, 0])
    with pytest.raises(InputError, match=r"\(batch, time, \.\.\., 5\) currents, not \(3, 37, 4\)"):
        layer(X[..., :4])


def diverged(neurons):
    neurons.threshold.set_value(jnp.float32(np.nan))
    return neurons


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: nn.LIF(decay=nnx.Param(EACH + 1)), "decay must be at most 1"),
        (lambda: nn.LIF()(X * np.nan), "hold NaN"),
        (lambda: nn.LIF([1, 0]), "threshold must be above 0"),
        (lambda: nn.LIF(nnx.Param(1)), "must be a float"),
        (lambda: diverged(nn.LIF(nnx.Param(1.0)))(X), "threshold must be finite"),
        (lambda: nn.LIF(reset="soft"), "reset"),
        (lambda: nn.LIF(rectify=False, backward_leak=0.1), "no effect"),
        (lambda: nn.LIF(EACH, features=4), "differ in shape"),
        (lambda: nn.CubaLIF().run(X, nn.LIF().initial_state((3, 5))), "not the state of a CubaLIF"),
        (lambda: nn.LIF().run(X, nn.LIF().initial_state((2, 5))), r"the state is \(2, 5\)"),
        (lambda: nn.Recurrent(nn.LIF(), nnx.Linear(5, 4, rngs=nnx.Rngs(0))), "as many outputs"),
        (lambda: nn.Recurrent(nn.LIF(), jnp.tanh), "linear or convolutional"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()
