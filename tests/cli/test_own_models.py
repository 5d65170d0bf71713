"""The commands on a user's model and a user's arrays, which are synthetic here."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware.cli import main
from hwaware.data import load_examples
from hwaware.training import read_checkpoint, recipe_for

SOURCE = """
from flax import nnx

open(__file__ + ".ran", "w").close()

class Net(nnx.Module):
    def __init__(self, rngs, classes=3):
        self.conv = nnx.Conv(2, 6, 5, 4, rngs=rngs)
        self.norm = nnx.BatchNorm(6, momentum=0.9, rngs=rngs)
        self.scores = nnx.Linear(36, classes, rngs=rngs)

    def __call__(self, x):
        return self.scores(nnx.relu(self.norm(self.conv(x / 50))).reshape(len(x), -1))

def two():
    return Net(nnx.Rngs(0), 2)

def narrow():
    return nnx.Linear(5, 3, rngs=nnx.Rngs(0))

def broken():
    raise KeyError("no weights")

number = 3
"""
CHIP = "--hardware", "ideal", "--set", "mapping=differential", "--stuck-hrs", "0.05"
FORMATS = Path(__file__).parents[1] / "formats" / "2"


def waves():
    """Each class has a frequency of its own, in the second of two channels of unlike ranges."""
    random = np.random.default_rng(0)
    labels = random.integers(3, size=800)
    phase = np.arange(24) * (1 + labels[:, None]) * 0.3 + random.uniform(0, 1, (800, 1))
    x = np.stack([0 * phase, 40 * np.sin(phase)], -1) + random.normal(size=(800, 24, 2)) * [1, 8]
    return {"x_train": x[:600], "y_train": labels[:600], "x_test": x[600:], "y_test": labels[600:]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    (folder / "net.py").write_text(SOURCE)
    np.savez(folder / "waves.npz", **waves(), synthetic=True)
    return folder


@pytest.fixture(autouse=True)
def _inside(folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def run(folder):
    training = "train", f"{folder}/net.py:Net", "--data", f"{folder}/waves.npz", "--steps", "150"
    assert main([*training, *CHIP, "--learning-rate", "0.02", "--out", f"{folder}/run"]) == 0
    return "run", "--model", "net.py:Net", "--hardware", "trained"


def test_every_command_takes_the_users_model(run, cli):
    data = "--data", "waves.npz", "--json"
    scores = cli("evaluate", *run, *data, "--chips", 2, "--plot", "scores.png").json
    assert scores["examples"] == scores["beats"] == 200 and scores["synthetic"]
    assert scores["accuracy"] > 0.9 > 0.4 > scores["majority_baseline"]
    points = cli("sweep", *run, *data, "--chips", 2, "--grid", "stuck_hrs=0.05,0.9").json["points"]
    assert points[0]["chips"] == scores["chips"] and points[1]["accuracy"] < 0.8

    layers = cli("sensitivity", *run, *data, "--chips", 1).json["layers"]
    assert list(layers) == ["conv", "scores"]
    cost = cli("cost", *run, *data).json
    model = hwaware.evaluation.Dies().mount(hwaware.load("run", model="net.py:Net"), 0)
    assert cost["energy_j"] == pytest.approx(hwaware.nn.cost(model, waves()["x_test"]).energy)
    page = cli("report", *run, *data, "--chips", 1, "--out", "page.html")
    assert page.json["cost"]["energy_j"] == cost["energy_j"]
    assert "examples are synthetic" in Path("page.html").read_text()

    cells = cli("export", *run, "--format", "cells", "--out", "cells.csv", "--json").json
    assert cells["cells"] == (2 * 5 * 6 + 36 * 3) * 6
    assert cli("export", *run, "--format", "spice", "--out", "tile.cir").code == 0
    assert "DiSNN" in cli("export", *run, "--format", "nir", "--out", "net.nir").err
    assert cli("export", "run", "--format", "checkpoint", "--out", "copy").code == 0
    assert cli("evaluate", "copy", *run[1:], *data, "--chips", 2).json == scores


def test_a_checkpoint_runs_no_code_that_it_names(run, cli, tmp_path):
    shutil.copytree("run", tmp_path / "run")
    (tmp_path / "trap.py").write_text(SOURCE)
    file = tmp_path / "run/run.toml"
    file.write_text(file.read_text().replace(str(Path.cwd() / "net.py"), f"{tmp_path}/trap.py"))
    for command in (("evaluate", file.parent), ("train", "--resume", "--out", file.parent)):
        done = cli(*command, "--data", "waves.npz")
        assert done.code == 2 and f"--model {tmp_path}/trap.py:Net" in done.err
    assert Path("net.py.ran").exists() and not (tmp_path / "trap.py.ran").exists()


def test_the_default_design_is_the_papers_and_a_warning_says_so(run, cli):
    done = cli("export", *run[:3], "--format", "cells", "--out", "default.npy", "--json")
    assert done.json["hardware"]["mapping"] == "gated" and "--hardware trained" in done.err


def test_a_disnn_fits_the_arrays_and_takes_them_as_they_are(cli):
    done = cli("train", "--data", "waves.npz", "--steps", 100, "--out", "spiking", "--json")
    assert done.json["examples_per_second"] > 0
    scores = cli("evaluate", "spiking", "--data", "waves.npz", "--json").json
    assert scores["accuracy"] > 0.95
    x, y = waves()["x_test"], waves()["y_test"]
    assert np.mean(hwaware.load("spiking")(x).argmax(-1) == y) > 0.95
    assert "trained on arrays" in cli("evaluate", "spiking", "--data", "synthetic").err


def test_arrays_that_the_encoder_would_lose_are_named(tmp_path):
    def fit(x):
        np.savez(tmp_path / "table.npz", x_train=x, y_train=y, x_test=x, y_test=y)
        return recipe_for(load_examples(tmp_path / "table.npz"))

    x, y = waves()["x_test"][:, :5, 0], waves()["y_test"]
    assert fit(x.astype(">f4")).arrays == fit(x).arrays
    with pytest.warns(UserWarning, match="give them as channels"):
        fit(x * [1, 1, 1, 1, 1000])
    with pytest.raises(hwaware.InputError, match="constant"):
        fit(x + 1e12)


@pytest.mark.parametrize("name", ["model", "disnn"])
def test_format_2_opens_whole(name):
    model = hwaware.load(FORMATS / name, model="net.py:Net" if name == "model" else None)
    assert (
        np.mean(
            nnx.jit(lambda model, x: model(x))(model, waves()["x_test"]).argmax(-1)
            == waves()["y_test"]
        )
        > 0.9
    )
    stored = tomllib.loads((FORMATS / name / "run.toml").read_text())
    recipe = read_checkpoint(FORMATS / name, model if name == "model" else None).recipe
    assert recipe.to_dict() == stored.get("recipe", stored.get("model_recipe"))


def spoiled(key, change):
    arrays = waves()
    arrays[key] = change(arrays[key])
    return {key: array for key, array in arrays.items() if array is not None}


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        (spoiled("y_test", lambda y: y[1:]), "x_test has 200 and y_test has 199"),
        (spoiled("x_train", lambda x: np.where(x > 60, np.nan, x)), "has NaN"),
        (spoiled("x_test", lambda x: x * 1e40), "finite numbers that fit float32"),
        (spoiled("y_train", lambda y: y + 0.5), "y_train must be whole numbers"),
        (spoiled("y_train", lambda y: y - 1), "one is -1"),
        (spoiled("y_train", lambda y: y.astype(str)), "y_train must hold real numbers"),
        (spoiled("y_train", lambda y: y.astype(object)), "Python objects"),
        (spoiled("y_test", lambda y: None), "the key y_test is missing"),
        (spoiled("x_test", lambda x: x[:, 1:]), "unlike x_train"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arrays_are_named(arrays, cause, cli, tmp_path):
    np.savez(tmp_path / "bad.npz", **arrays)
    for command in (("train",), ("train", "net.py:Net"), ("evaluate", "net.py:Net")):
        done = cli(*command, "--data", tmp_path / "bad.npz")
        assert done.code == 2 and cause in done.err
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        ("net.py:Nett", "did you mean 'Net'"),
        ("net.py", "give net.py:NAME"),
        ("nets.py:Net", "no file nets.py"),
        ("net.py:broken", "raised KeyError at line 22: 'no weights'"),
        ("net.py:number", "gives a int"),
        ("net.py:narrow", "does not fit inputs of float64 (batch, 24, 2)"),
        ("net.py:two", "it gives (batch, 2), and these labels need scores of (batch, 3)"),
    ],
)
def test_bad_models_are_named(model, cause, cli):
    for command in ("train", "evaluate", "cost"):
        done = cli(command, model, "--data", "waves.npz")
        assert done.code == 2 and cause in done.err
    assert not Path("runs").exists()
