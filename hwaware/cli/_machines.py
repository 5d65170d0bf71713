"""Setting up JAX for a command: all cores, other machines, and a cache of compiled code."""

import contextlib
import dataclasses
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import jax
import tyro
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from hwaware._errors import InputError
from hwaware._kept import keep_in
from hwaware._parameters import check_count
from hwaware._runtime import is_leader, use_all_cores
from hwaware.cli._command import Options
from hwaware.data._internal import cache_folder

_MOST_COMPILED_BYTES = 2**29


@dataclasses.dataclass(frozen=True, kw_only=True)
class MachineOptions(Options):
    """Where the work runs."""

    cores: int | None = None
    """CPU devices in this process. The default is one for each core."""
    distributed: bool = False
    """Join the other processes of a Slurm or MPI job."""
    coordinator: Annotated[str | None, tyro.conf.arg(metavar="HOST:PORT")] = None
    """Join other processes by hand: the address of process 0."""
    processes: int | None = None
    """With --coordinator: how many there are."""
    process_id: int | None = None
    """With --coordinator: which one this is, from 0."""

    def start(self) -> None:
        """Set up the devices. This must come before any computation."""
        by_hand = (self.coordinator, self.processes, self.process_id)
        if 0 < by_hand.count(None) < 3:
            raise InputError("--coordinator, --processes and --process-id go together")
        if self.processes is not None:
            last = check_count("--processes", self.processes) - 1
            check_count("--process-id", self.process_id, least=0, most=last)
        try:
            use_all_cores(self.cores)
        except RuntimeError:
            # A program that calls `main` may have started JAX, with devices of its own choice.
            if self.cores is not None:
                raise InputError("--cores comes too late: JAX is running already") from None
        if self.distributed or self.coordinator:
            _join(*by_hand)


def _join(coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    try:
        jax.distributed.initialize(coordinator, processes, process_id)
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"cannot join other processes ({error}); outside a Slurm or MPI job, give "
            "--coordinator, --processes and --process-id"
        ) from None
    # Gloo greets on standard output, which is kept for the result of process 0 alone.
    result = os.dup(1)
    os.dup2(2, 1)
    sys.stdout = os.fdopen(result, "w") if is_leader() else open(os.devnull, "w")  # noqa: PTH123, SIM115


def keep_compiled_code() -> None:
    """Let later commands reuse what this one compiles, unless the user has set a cache."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    folder = cache_folder() / "compiled"
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        keep_in(folder)
        _trim(folder)


def _trim(folder: Path) -> None:
    """Remove the code that has lain unused longest, until the rest fits.

    JAX's own limit takes a lock and lists the folder for each entry that it writes.
    """
    entries, size = [], 0
    for path in folder.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another command may be trimming too.
            found = path.stat()
            entries.append((max(found.st_atime, found.st_mtime), found.st_size, path))
    for _, own, path in sorted(entries, reverse=True):
        if (size := size + own) > _MOST_COMPILED_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A progress bar on standard error, where that is a terminal."""
    console = Console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    shown = console.is_terminal and is_leader()
    with Progress(*columns, console=console, transient=True, disable=not shown) as bar:
        yield bar
