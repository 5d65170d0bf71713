"""The folder of a run in progress: its lock, its saves and its metrics."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from hwaware._errors import InputError
from hwaware._output import replacing
from hwaware._runtime import anywhere, is_leader
from hwaware.training import _saves
from hwaware.training._run import Run, read_run, write_run
from hwaware.training._step import Parts, State

_LOCK = ".lock"


class RunFolder:
    """A folder that this run alone may write."""

    def __init__(self, path: Path) -> None:
        self.path, self.metrics = path, path / "metrics.jsonl"

    def save(self, state: State) -> None:
        """Save the state, unless its step is saved already."""
        step = int(state.step)
        if not anywhere(step in _saves.saved_steps(self.path))[0]:
            _saves.save(self.path, step, state.parts)

    def restore(self, like: Parts) -> tuple[int, Parts] | None:
        """The last save's step and parts. Metrics of later steps are dropped, to be run again."""
        steps = _saves.saved_steps(self.path)
        step, state = steps[-1] if steps else 0, None
        if steps:
            arrays = _saves.restore(self.path, step)
            parts = {part: _saves.select(arrays, part) for part in like}
            if any(like[part] and not parts[part] for part in like):
                raise InputError(f"{self.path} holds weights alone: start from it with --init")
            if jax.tree.map(np.shape, parts) != jax.tree.map(np.shape, like):
                raise InputError(f"{self.path} holds the run of another model or optimizer")
            state = step, parts
        if is_leader():
            kept = [line for line in read_metrics(self.path) if line["step"] <= step]
            with replacing(self.metrics) as partial:
                partial.write_text("".join(json.dumps(line) + "\n" for line in kept))
        return state

    def log(self, line: dict[str, Any]) -> None:
        """Add a line to the metrics."""
        if is_leader():
            with self.metrics.open("a") as file:
                file.write(json.dumps(line) + "\n")


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    """The lines of a run's metrics. A last line that was cut short is left out."""
    file = folder / "metrics.jsonl"
    return [json.loads(line) for line in file.read_text().split("\n")[:-1]] if file.exists() else []


@contextlib.contextmanager
def claimed(path: Path, run: Run, resume: bool) -> Iterator[RunFolder]:
    """Lock a folder for `run`. It must be new or empty or, to resume, hold the same run."""
    with contextlib.ExitStack() as held:
        refusal = None
        if is_leader():
            try:
                _claim(path, run, resume, held)
            except (InputError, OSError) as error:
                refusal = error
        if anywhere(refusal is not None)[0]:
            raise refusal or InputError(f"the first process could not take {path}")
        yield RunFolder(path)


def _claim(path: Path, run: Run, resume: bool, held: contextlib.ExitStack) -> None:
    if path.is_file():
        raise InputError(f"{path} is a file: a run needs a folder")
    others = (file for file in path.glob("*") if not file.name.startswith((_LOCK, ".partial-")))
    if any(others) and not (path / "run.toml").exists():
        raise InputError(f"{path} holds other files: name a new or empty folder")
    path.mkdir(parents=True, exist_ok=True)
    try:
        held.enter_context(filelock.FileLock(path / _LOCK, blocking=False))
    except filelock.Timeout:
        raise InputError(f"another run is writing to {path} now") from None
    if not (path / "run.toml").exists():
        write_run(path, run)
    elif not resume:
        raise InputError(f"{path} holds a run already: pass --resume, or name another folder")
    elif changes := list(_differences(_identity(read_run(path), path), _identity(run, path))):
        raise InputError(f"{path} holds another run, which cannot resume: {'; '.join(changes)}")


def _identity(run: Run, path: Path) -> dict[str, Any]:
    """A user's file may move, and its first weights no longer count once there is a save."""
    free = run.model_recipe and not run.model_recipe.distill and _saves.saved_steps(path)
    ignored = ("model", "initial_weights") if free else ("model",)
    return {key: value for key, value in run.to_dict().items() if key not in ignored}


def _differences(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for name in sorted(old.keys() | new.keys()):
        was, now = old.get(name), new.get(name)
        if isinstance(was, dict) and isinstance(now, dict):
            yield from _differences(was, now, "" if "recipe" in name else f"{prefix}{name}.")
        elif "recipe" in name:
            yield f"it {'is not' if was is None else 'is'} a run with a {name}"
        elif was != now:
            digested = name in ("data", "initial_weights", "fault_map")
            yield f"its {name} differs" if digested else f"{prefix}{name} was {was}, not {now}"
