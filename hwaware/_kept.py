"""Compiled code that a later process finds without tracing it again.

JAX's cache knows a program by its text, and making that text takes seconds. A function that only
this package's code goes into is known by less: the sources, the settings and its arguments' kinds.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import platform
import types
import uuid
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import flax
import jax
import jaxlib.version
from jax.experimental import serialize_executable

from hwaware._output import replacing

_OURS = ("hwaware", "jax", "jaxlib", "flax", "numpy", "builtins", "collections", "copyreg")
_folders: list[Path] = []


def keep_in(folder: Path) -> None:
    """From now on. The names end as JAX's own do, so that one limit holds for both."""
    _folders[:] = [folder]


class Kept:
    """`jit(function)`, where the function's code depends on `settings` and its arguments alone."""

    def __init__(
        self, jit: Callable[[Any], Any], function: Callable[..., Any], settings: Hashable
    ) -> None:
        self.usual = jit(function)
        self._jit, self._function, self._settings = jit, function, settings
        self._ready: dict[Any, Any] = {}

    def taking(self, *arguments: Any) -> Callable[..., Any]:
        """The code for arguments like these, which are outside any transform."""
        if not _folders or jax.process_count() > 1 or jax.config.values["jax_disable_jit"]:
            return self.usual
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((jax.typeof(x), getattr(x, "sharding", None)) for x in leaves)
        if (ready := self._ready.get(known := (structure, kinds, world := _world()))) is None:
            name = _only_ours((self._settings, structure, repr(kinds), world, _sources()))
            ready = self._ready[known] = self.usual if name is None else self._find(name, arguments)
        return ready

    def _find(self, name: bytes, arguments: tuple[Any, ...]) -> Any:
        path = _folders[0] / f"{self._function.__name__}-{hashlib.sha256(name).hexdigest()}-cache"
        with contextlib.suppress(Exception):  # Whatever is wrong with a file, it is made again.
            (code, given, gives), numbers = pickle.loads(zlib.decompress(path.read_bytes()))
            devices = [next(x for x in jax.devices() if x.id == number) for number in numbers]
            return serialize_executable.deserialize_and_load(
                code, given, gives, execution_devices=devices
            )

        def anew(*arguments: Any) -> Any:
            return self._function(*arguments)

        # Code that comes from JAX's cache would be stored without its kernels.
        anew.__name__ = f"{self._function.__name__}_{uuid.uuid4().hex}"
        compiled = self._jit(anew).lower(*arguments).compile()
        with contextlib.suppress(Exception):  # Code that calls back into Python cannot be stored.
            numbers = [device.id for device in compiled.runtime_executable().local_devices()]
            whole = pickle.dumps((serialize_executable.serialize(compiled), numbers))
            with replacing(path) as partial:
                partial.write_bytes(zlib.compress(whole, 1))
        return compiled


def _only_ours(value: Any) -> bytes | None:
    """The value as bytes, unless it holds code that could change unnoticed."""

    class Pickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            is_code = isinstance(part, type | types.FunctionType)
            if is_code and part.__module__.partition(".")[0] not in _OURS:
                raise pickle.PicklingError
            return NotImplemented

    with contextlib.suppress(Exception):
        pickler = Pickler(stream := io.BytesIO())
        pickler.fast = True  # Equal values then give equal bytes.
        pickler.dump(value)
        return stream.getvalue()
    return None


def _world() -> str:
    flags = sorted(
        (name, value) for name, value in jax.config.values.items() if "cache" not in name
    )
    machine = _processor(), jax.default_backend(), [d.device_kind for d in jax.devices()]
    versions = jax.__version__, jaxlib.version.__version__, flax.__version__
    return repr(
        (flags, os.environ.get("XLA_FLAGS"), machine, versions, jax.sharding.get_abstract_mesh())
    )


@functools.cache
def _processor() -> list[str]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return sorted({x for x in lines if x.startswith(("model name", "flags", "Features"))})
    return [platform.node()]


@functools.cache
def _sources() -> list[tuple[int, int]]:
    files = (path.stat() for path in sorted(Path(__file__).parent.rglob("*.py")))
    return [(found.st_size, found.st_mtime_ns) for found in files]
