"""The code that only an accelerator runs: forced on a CPU, and lowered for CUDA and TPU."""

import re

import jax
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware
from hwaware._kept import Kept
from hwaware.data import load_beats
from hwaware.evaluation import classify
from hwaware.training import read_recipe
from hwaware.training._step import Trainer
from hwaware.training.disnn._learner import SpikeLearner
from hwaware.training.disnn._train import beat_batches, first_model

FLAWED = Hardware.preset("mspan").replace(variation=0.3, stuck_hrs=0.05)
# Long reads take the products of the fast wires and of the exact solve, which short ones unroll.
LONG = FLAWED.replace(mapping="twos-complement", tile=16, rows_per_read=0, columns_per_read=0)


@pytest.fixture(scope="module")
def recipe(tiny_recipe):
    return read_recipe(tiny_recipe).replace(hardware=FLAWED)


@pytest.fixture(scope="module")
def beats(recipe):
    return load_beats("synthetic", recipe.task).take(slice(0, None, 20))


@pytest.fixture
def pretend(monkeypatch):
    """A function after which the package believes that it runs on a GPU."""

    def start():
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield start
    jax.clear_caches()


def trainer_of(recipe):
    return Trainer(SpikeLearner(recipe, first_model(recipe, 0, None, None), 0), recipe.batch_size)


def assert_lowers_in_full_precision(function, *arguments):
    """Each product says how to round: by default a GPU keeps ten bits and a TPU seven."""
    for platform in ("cuda", "tpu"):
        text = jax.export.export(function, platforms=[platform])(*arguments).mlir_module()
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        assert products and [line for line in products if "HIGHEST" not in line] == []
        assert "lapack" not in text


def test_the_accelerators_path_gives_the_results_of_the_cpus(recipe, beats, trained, pretend):
    def run():
        trainer = trainer_of(recipe)
        history = trainer.advance(beat_batches(recipe, beats, 0), range(1))
        called = classify(hwaware.load(trained, FLAWED), beats)
        return jax.device_get(trainer.state.parts["mean"]), history, called

    wanted = run()
    pretend()
    gradients, history, called = run()
    np.testing.assert_allclose(history, wanted[1], rtol=1e-4)
    np.testing.assert_array_equal(called, wanted[2])
    for name, gradient in gradients.items():
        assert np.abs(gradient).max() > 0
        np.testing.assert_allclose(gradient, wanted[0][name], atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize(
    "changes",
    [{"hardware": LONG, "energy_weight": 0.1}, {"hardware": LONG, "wires": "exact"}],
    ids=["fast", "exact"],
)
def test_the_training_step_lowers(recipe, beats, pretend, changes):
    pretend()
    recipe = recipe.replace(**changes)
    trainer = trainer_of(recipe)
    batches = trainer._stacked([beat_batches(recipe, beats, 0)(0)])
    assert_lowers_in_full_precision(trainer._updates, trainer._given, trainer.state, *batches)


def test_evaluation_lowers(trained, beats, pretend, monkeypatch):
    def checked(function, *arguments):
        assert_lowers_in_full_precision(function.usual, *arguments)
        lowered.add(function._function.__name__)
        return function.usual

    pretend()
    lowered = set()
    model = hwaware.load(trained, LONG)
    monkeypatch.setattr(Kept, "taking", checked)
    classify(model, beats)
    assert lowered == {"program", "read"}


def test_a_converted_models_gradient_lowers(pretend):
    pretend()
    model = hwaware.convert(nnx.Conv(4, 4, 3, rngs=nnx.Rngs(0)), LONG.replace(read_noise=0.01))
    graph, weights, rest = nnx.split(model, nnx.Param, ...)

    def loss(weights, x):
        return nnx.merge(graph, weights, rest, copy=True)(x).sum()

    def gradient(x):
        return jax.tree.leaves(jax.grad(loss, (0, 1))(weights, x))

    assert_lowers_in_full_precision(jax.jit(gradient), np.ones((2, 9, 4), np.float32))
