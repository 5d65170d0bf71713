"""Objects in a user's Python file, named as FILE.py:NAME."""

import hashlib
import inspect
import re
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from hwaware._errors import InputError, unknown

_modules: dict[str, types.ModuleType] = {}


def names_python(text: object) -> bool:
    """Whether this is FILE.py:NAME, or a try at it that lacks the name."""
    return bool(re.fullmatch(r".*\.py(:[^/\\]*)?", str(text), re.IGNORECASE | re.DOTALL))


def python_file(text: str) -> Path:
    """The FILE.py of FILE.py:NAME."""
    return Path(text if text.lower().endswith(".py") else text.rpartition(":")[0]).expanduser()


def load_python(text: str, kind: type, **offered: Any) -> Any:
    """Run FILE.py, and return `NAME()`, or `NAME` itself if it is a `kind` already.

    `NAME` is given those of `offered` that it requires.
    """
    path, name = python_file(text), text.rpartition(":")[2]
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    if text.lower().endswith((".py", ":")):
        raise InputError(f"{text} does not say what to take from the file: give {path}:NAME")
    names = vars(_module(path))
    if name not in names:
        own = [n for n, x in names.items() if getattr(x, "__module__", "") == names["__name__"]]
        raise unknown(f"name in {path}", name, own or ["nothing: the file defines none"])
    found = names[name]
    if callable(found) and not isinstance(found, kind):
        try:
            found = found(**{key: offered[key] for key in _required(found) if key in offered})
        except (Exception, SystemExit) as error:
            raise _failure(f"{text}()", path, error) from error
    if not isinstance(found, kind):
        raise InputError(f"{text} gives a {type(found).__name__}, and a {kind.__name__} is needed")
    return found


def _required(function: Any) -> list[str]:
    # A metaclass with a call of its own, like NNX's, hides the constructor's signature.
    parameters = inspect.signature(function.__init__ if inspect.isclass(function) else function)
    return [name for name, given in parameters.parameters.items() if given.default is given.empty]


def _module(path: Path) -> types.ModuleType:
    """The file runs once, so that all its names share their classes. It imports its neighbours."""
    path, source = path.resolve(), path.read_bytes()
    name = f"_hwaware_user_{hashlib.sha256(bytes(path) + source).hexdigest()[:16]}"
    if name not in _modules:
        module = sys.modules[name] = types.ModuleType(name)
        module.__file__ = str(path)
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        try:
            exec(compile(source, path, "exec"), vars(module))
        except (Exception, SystemExit) as error:
            raise _failure(path.name, path, error) from error
        _modules[name] = module
    return _modules[name]


def _failure(what: str, path: Path, error: BaseException) -> InputError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
    where = f" at line {lines[-1]}" if lines else ""
    return InputError(f"{what} raised {type(error).__name__}{where}: {error}")
