"""The cache folder, and extracted beats kept in it."""

import contextlib
import hashlib
import os
import zipfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware._output import replacing

_KEPT = 6


def cache_folder() -> Path:
    """`$HWAWARE_CACHE`, or the system's usual place."""
    if folder := os.environ.get("HWAWARE_CACHE"):
        return Path(folder).expanduser()
    import pooch

    return Path(pooch.os_cache("hwaware"))


def cached(
    files: Iterable[Path], settings: object, compute: Callable[[], dict[str, np.ndarray]]
) -> dict[str, np.ndarray]:
    """The arrays that `compute` makes from `files`. The cache only ever saves time."""
    digest = hashlib.sha256(repr(settings).encode())
    # When the code that reads and cuts beats changes, older entries are not found.
    for module in sorted(Path(__file__).parent.rglob("*.py")):
        with contextlib.suppress(OSError):
            digest.update(module.read_bytes())
    for file in files:
        stat = file.stat()
        stamp = (file.name, str(file.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        digest.update(ascii(stamp).encode())
    entry = cache_folder() / "beats" / f"{digest.hexdigest()[:32]}.npz"
    # A zip file carries checksums, so a damaged entry fails here and is made again.
    with contextlib.suppress(OSError, ValueError, EOFError, zipfile.BadZipFile):
        with entry.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            arrays = dict(stored)
        with contextlib.suppress(OSError):
            entry.touch()
        return arrays
    arrays = compute()
    with contextlib.suppress(OSError, InputError):
        with replacing(entry) as partial:
            np.savez(partial, allow_pickle=False, **arrays)
        for old in sorted(entry.parent.glob("*.npz"), key=lambda e: e.stat().st_mtime)[:-_KEPT]:
            old.unlink()
    return arrays
