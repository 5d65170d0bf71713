"""Named arrays in an Orbax checkpoint, at any path, by one process alone.

Orbax takes a path for a glob pattern, and TensorStore for part of a URL. So they are shown only
plain paths, and any other is reached by way of a temporary folder.
"""

import contextlib
import functools
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_MANIFEST, _WRITTEN = "manifest.ocdbt", "ocdbt.process_0"


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """Write a new checkpoint."""
    path = path.resolve()
    with _checkpointer() as checkpointer:
        if _is_plain(path):
            checkpointer.save(path, arrays)
            return
        with _scratch() as scratch:
            checkpointer.save(scratch, arrays)
            shutil.copytree(scratch, path, copy_function=_copy_durably)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Read a checkpoint, and change nothing in it."""
    path = path.resolve()
    # Given a path with brackets, Orbax writes every array, but not the index that joins them.
    unjoined = not (path / _MANIFEST).exists() and (path / _WRITTEN / _MANIFEST).exists()
    with _checkpointer() as checkpointer:
        if _is_plain(path) and not unjoined:
            return dict(checkpointer.restore(path))
        with _scratch() as scratch:
            for source in (path, *[path / _WRITTEN] * unjoined):
                for file in filter(Path.is_file, source.rglob("*")):
                    copy = scratch / file.relative_to(source)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(file, copy)  # not its permissions, which may forbid writing
            return dict(checkpointer.restore(scratch))


def _is_plain(path: Path) -> bool:
    reserved = ".__lock" in str(path) or "orbax-checkpoint-tmp" in str(path)
    return not reserved and all(re.fullmatch(r"[\w .-]+", part) for part in path.parts[1:])


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        yield Path(folder) / "arrays"


def _copy_durably(source: str, target: str) -> None:
    with Path(source).open("rb") as old, Path(target).open("wb") as new:
        shutil.copyfileobj(old, new)
        new.flush()
        os.fsync(new.fileno())


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    import orbax.checkpoint as ocp

    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    try:
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    except Exception:
        _hush_abandoned_work()
        raise


@functools.cache
def _hush_abandoned_work() -> None:
    """At the first error Orbax closes its event loop. Each read or write that is still under way
    would later print a traceback about that, and bury the cause."""
    report = sys.unraisablehook

    def hook(event: Any) -> None:
        if str(event.exc_value) != "Event loop is closed":
            report(event)

    sys.unraisablehook = hook
