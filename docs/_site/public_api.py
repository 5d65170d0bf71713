"""Fit Sphinx's autodoc to our docstrings, and hold the API pages to each package's `__all__`."""

import importlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
from flax import nnx
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging
from sphinx.util.inspect import stringify_signature
from sphinx.util.typing import stringify_annotation

import hwaware

LONGEST_DEFAULT = 44


class Elided:
    """Stands for a default that is too long to show."""

    def __repr__(self) -> str:
        return "..."


def public_names() -> dict[str, Any]:
    """Everything in a package's `__all__`, by dotted path. The command line is left out."""
    root, found = Path(hwaware.__file__).parent, {}
    for file in root.rglob("__init__.py"):
        parts = file.parent.relative_to(root.parent).parts
        if "cli" not in parts and not any(part.startswith("_") for part in parts):
            package = importlib.import_module(".".join(parts))
            for name in getattr(package, "__all__", ()):
                if not inspect.ismodule(thing := getattr(package, name)):
                    found[f"{package.__name__}.{name}"] = thing
    return found


def load_lazy_names(app: Sphinx) -> None:
    """Bind the names that load on first use: autodoc sees only what a module already holds."""
    for path, thing in public_names().items():
        package, name = path.rsplit(".", 1)
        setattr(importlib.import_module(package), name, thing)


def skip_member(app: Sphinx, what: str, name: str, thing: Any, skip: bool, options: Any) -> bool:
    """Hide fields, which a class's signature shows, and the methods that Flax adds."""
    if what == "module":
        return not callable(thing)  # `list_constants` shows the others.
    function = getattr(thing, "fget", None) or getattr(thing, "func", thing)
    return skip or not (inspect.isroutine(function) and function.__module__.startswith("hwaware"))


def shorten_types(text: str) -> str:
    """Write the unions of JAX's and NumPy's arrays as one type."""
    for name, alias in (("ArrayLike", jax.typing.ArrayLike), ("Filter", nnx.filterlib.Filter)):
        text = text.replace(stringify_annotation(alias, "smart"), name)
    text = re.sub(r"~?jaxtyping\.(\w+)\[[\w.]*Array, ", r"\1[Array, ", text)
    either = r"(\w+)\[Array, ('[^']*')\] \| [~\w.]*\1\[ndarray, \2\]"
    return re.sub(either, r"\1[ArrayLike, \2]", text)


def signature(app: Sphinx, what: str, name: str, thing: Any, *_: Any) -> tuple[str, str] | None:
    """The public parameters, with their real defaults and array shapes."""
    if what not in ("class", "function", "method"):
        return None
    # The metaclass of an NNX module hides its constructor behind (*args, **kwargs).
    constructor = inspect.isclass(thing) and not issubclass(thing, tuple)
    found = inspect.signature(thing.__init__ if constructor else thing)
    shown = []
    for parameter in found.parameters.values():
        if parameter.name not in ("self", "cls") and not parameter.name.startswith("_"):
            text = repr(parameter.default)
            long = len(text) > LONGEST_DEFAULT or text.startswith(("<", "Ellipsis"))
            elide = long and parameter.default is not parameter.empty
            shown.append(parameter.replace(default=Elided()) if elide else parameter)
    text = stringify_signature(found.replace(parameters=shown), unqualified_typehints=True)
    parameters, _, result = shorten_types(text).partition(" -> ")
    return parameters, "" if what == "class" else result


def keep_equations(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """Show an indented block as it is written, and |x| as an absolute value."""
    text = re.sub(r"^(\S.*\n\n)(?= )", r"\1::\n\n", "\n".join(lines), flags=re.M)
    prose = re.compile(r"^(?!>>>|\.\.\.| )(.*)", re.M)
    lines[:] = prose.sub(lambda line: escape_bars(line[0]), text).split("\n")


def escape_bars(line: str) -> str:
    """Escape each | outside backticks."""
    return re.sub(r"`[^`]*`|\|", lambda found: r"\|" if found[0] == "|" else found[0], line)


def list_constants(app: Sphinx, what: str, name: str, thing: Any, _: Any, lines: list[str]) -> None:
    """Add a package's public constants to its docstring, and of a mapping only the keys."""
    for member in thing.__all__ if what == "module" else ():
        value = getattr(thing, member)
        if not callable(value) and not inspect.ismodule(value):
            keys = isinstance(value, Mapping) and ", ".join(f"`{key}`" for key in value)
            text = f"Keys: {keys}." if keys else f"`{value!r}`"
            lines += ["", f".. py:data:: {member}", "", f"   {text}", ""]


def check_coverage(app: Sphinx, env: BuildEnvironment) -> None:
    """Warn of a public name that no page shows, as when a new package has no page."""
    shown = {name for name, *_ in env.get_domain("py").get_objects()}
    for name in sorted(public_names().keys() - shown):
        logging.getLogger(__name__).warning("%s is public, but not in docs/api", name)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", load_lazy_names)
    app.connect("autodoc-skip-member", skip_member)
    app.connect("autodoc-process-signature", signature)
    app.connect("autodoc-process-docstring", keep_equations, priority=100)  # before napoleon
    app.connect("autodoc-process-docstring", list_constants)
    app.connect("env-check-consistency", check_coverage)
