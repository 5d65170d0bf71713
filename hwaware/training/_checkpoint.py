"""Checkpoints: a folder with `run.toml`, and an Orbax checkpoint under `steps/` for each save."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from flax import nnx

from hwaware._errors import InputError
from hwaware._parameters import Parameters, count, flag, part, text
from hwaware.crossbar._internal import Hardware
from hwaware.data._internal import read_settings, write_settings
from hwaware.nn import DiSNN
from hwaware.training._recipe import Recipe
from hwaware.training._saves import Arrays, restore, save, saved_steps, select
from hwaware.training._shipped import locate


class Run(Parameters):
    """What `run.toml` holds. The texts are digests, by which a resumed run knows its inputs."""

    seed: int = count(least=0)
    synthetic: bool = flag(False)
    data: str = text()
    initial_weights: str | None = text(None)
    fault_map: str | None = text(None)
    recipe: Recipe = part(Recipe)


@dataclasses.dataclass(frozen=True, eq=False)
class Checkpoint:
    """A trained network, with all that its evaluation needs.

    Attributes:
        recipe: How it was trained. Its `task` gives the classes and the split.
        step: The updates that it has had.
        synthetic: Whether it was trained on generated beats.
    """

    recipe: Recipe
    step: int
    synthetic: bool
    _weights: Arrays

    def model(self, hardware: Hardware | None = None) -> DiSNN:
        """The network, in evaluation mode, on `hardware` or else the preset "mspan"."""
        model = self.recipe._model(0, hardware or Hardware.preset("mspan"))
        set_weights(model, self._weights)
        return model


def read_checkpoint(checkpoint: str | Path) -> Checkpoint:
    """The last save in a run's folder, or a shipped model by name."""
    folder = locate("checkpoint", checkpoint)
    run, steps = read_run(folder), saved_steps(folder)
    if not steps:
        raise InputError(f"the run in {folder} has saved no weights yet")
    weights = select(restore(folder, steps[-1]), "weights")
    return Checkpoint(run.recipe, steps[-1], run.synthetic, weights)


def load(checkpoint: str | Path, hardware: Hardware | None = None) -> DiSNN:
    """The trained network of a run's folder or a shipped model, in evaluation mode.

    It is on `hardware`, or on the preset "mspan": never on the chips that it was trained through.
    """
    return read_checkpoint(checkpoint).model(hardware)


def copy_weights(checkpoint: str | Path, target: Path) -> None:
    """Write a checkpoint without its optimizer state, for sharing."""
    folder, trained = locate("checkpoint", checkpoint), read_checkpoint(checkpoint)
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise InputError(f"{target} exists already: name a new folder")
    save(target, trained.step, {"weights": trained._weights})
    # Orbax's marker quotes the folder's full path, which a shared copy should not carry.
    for marker in target.glob("steps/*/commit_success.txt"):
        marker.write_text("")
    write_run(target, read_run(folder))


def read_run(folder: Path) -> Run:
    """The description of the run in a folder."""
    return read_settings(folder / "run.toml", Run, "checkpoint")


def write_run(folder: Path, run: Run) -> None:
    """Mark a folder as a run's."""
    write_settings(folder / "run.toml", run, "checkpoint")


def weights_of(model: nnx.Module) -> dict[str, jax.Array]:
    """The trainable arrays, by dotted path."""
    return {name: parameter[...] for name, parameter in _parameters(model).items()}


def set_weights(model: nnx.Module, weights: Mapping[str, Any]) -> None:
    """The inverse of `weights_of`."""
    parameters = _parameters(model)
    for name in sorted(parameters.keys() | weights.keys()):
        found, wanted = (getattr(of.get(name), "shape", "missing") for of in (weights, parameters))
        if found != wanted:
            raise InputError(f"the stored {name} is {found}, and in the recipe it is {wanted}")
        parameters[name].set_value(jax.numpy.asarray(weights[name]))


def _parameters(model: nnx.Module) -> dict[str, nnx.Param]:
    nodes = nnx.iter_graph(model)
    return {".".join(map(str, path)): node for path, node in nodes if isinstance(node, nnx.Param)}
