"""What is compiled once: within a process, and for later ones."""

import os
import time

import jax
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, _kept
from hwaware._kept import Kept
from hwaware.cli import _machines
from hwaware.data import load_beats
from hwaware.training import ModelRecipe, _compiling, read_recipe, train, train_model

X = np.random.default_rng(0).normal(size=(16, 4)).astype("f")


@pytest.fixture
def compiles(monkeypatch):
    """The names of the steps and validations that runs have had to compile."""
    names, compile_ = [], jax.stages.Lowered.compile

    def counted(lowered):
        names.append(lowered.as_text().split()[1])
        return compile_(lowered)

    _compiling._recent.clear()
    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    return lambda: [name for name in names if "_update" in name or "_validate" in name]


def test_another_schedule_seed_or_flaw_compiles_no_step_of_a_model(compiles, tmp_path):
    def losses(seed, flaw, **settings):
        hardware = Hardware(variation=flaw, dac_bits=6)
        recipe = ModelRecipe(batch_size=4, hardware=hardware, distill=0.5, **settings)
        model, data = nnx.Linear(4, 3, rngs=nnx.Rngs(seed)), (X, np.arange(16) % 3)
        out = tmp_path / str(time.monotonic_ns())
        run = train_model(model, data, out, recipe, seed=seed, validation=data)
        return [line["loss"] for line in run.metrics]

    first = losses(0, 0.5, steps=3)
    assert losses(1, 0.5, steps=3) != first != losses(0, 0.5, steps=3, learning_rate=0.1)
    assert losses(0, 0.9, steps=5, weight_decay=0.1, warmup=0.3, ramp=0.5)[0] != first[0]
    assert losses(0, 0.5, steps=3) == first
    assert len(compiles()) == 2


def test_nor_of_a_disnn(compiles, tiny_recipe, tmp_path):
    recipe = read_recipe(tiny_recipe).replace(steps=2, hardware=Hardware(variation=0.5))
    beats = load_beats("synthetic", recipe.task).take(slice(0, None, 20))
    first = train(recipe, beats, tmp_path / "a").metrics
    assert (once := compiles())
    other = recipe.replace(steps=3, learning_rate=0.01, hardware=Hardware(variation=0.2))
    assert train(other, beats, tmp_path / "b", seed=4).metrics[0]["loss"] != first[0]["loss"]
    assert compiles() == once


@pytest.fixture
def doubled(tmp_path, monkeypatch):
    """A function that doubles `X` as a new process would, and tells if that was traced."""
    monkeypatch.setattr(_kept, "_folders", [tmp_path])

    def run(settings, x=X):
        traced = []

        def double(x):
            traced.append(True)
            return 2 * x

        np.testing.assert_array_equal(Kept(jax.jit, double, settings).taking(x)(x), 2 * x)
        return bool(traced)

    return run


def test_kept_code_is_found_until_anything_that_it_depends_on_changes(doubled, monkeypatch):
    assert doubled(Hardware()) and not doubled(Hardware())
    assert doubled(Hardware(bits=3)) and doubled(Hardware(), X[:3])
    with jax.default_matmul_precision("bfloat16"):
        assert doubled(Hardware())
    monkeypatch.setattr(_kept, "_sources", list)
    assert doubled(Hardware()) and not doubled(Hardware())


class Mine:
    pass


def test_code_of_a_user_is_never_kept(doubled, tmp_path):
    assert doubled(Mine) and doubled(Mine) and not list(tmp_path.iterdir())


def test_damaged_code_is_made_again(doubled, tmp_path):
    doubled(1)
    (file,) = tmp_path.iterdir()
    whole = file.read_bytes()
    for damaged in (b"", whole[:-9], whole[:200] + b"x" + whole[201:]):
        file.write_bytes(damaged)
        assert doubled(1) and not doubled(1)


def test_the_cache_drops_what_has_lain_unused_longest(tmp_path, monkeypatch):
    monkeypatch.setattr(_machines, "_MOST_COMPILED_BYTES", 25)
    for name, times in {"read-cache": (9, 1), "old-cache": (2, 2), "new-cache": (5, 5)}.items():
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, times)
    _machines._trim(tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"read-cache", "new-cache"}
