"""The scripts in train/ and evaluate/ do nothing that a user could not."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(
    path.relative_to(ROOT) for name in ("train", "evaluate") for path in (ROOT / name).rglob("*.py")
)


def dotted(node, aliases):
    """What a name, or a chain of attributes on one, stands for."""
    if isinstance(node, ast.Attribute):
        return f"{dotted(node.value, aliases)}.{node.attr}"
    return aliases.get(node.id, "") if isinstance(node, ast.Name) else ""


def names_reached(source):
    """The full name of everything of hwaware's that is imported, or reached by attribute."""
    nodes, aliases, names = list(ast.walk(ast.parse(source))), {}, set()
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            full = alias.name if isinstance(node, ast.Import) else f"{node.module}.{alias.name}"
            names.add(full)
            if alias.asname or isinstance(node, ast.ImportFrom):
                aliases[alias.asname or alias.name] = full
    aliases.setdefault("hwaware", "hwaware")
    names |= {dotted(node, aliases) for node in nodes}
    return {name for name in names if name.split(".")[0] == "hwaware"}


def is_public(name):
    """Whether each step is in its module's `__all__`, or leads to a module that has one."""
    thing, parts = importlib.import_module("hwaware"), name.split(".")[1:]
    if any(part.startswith("_") for part in parts):
        return False
    for part in parts:
        if not inspect.ismodule(thing):
            break
        if part in thing.__all__:
            thing = getattr(thing, part)
            continue
        try:
            thing = importlib.import_module(f"{thing.__name__}.{part}")
        except ModuleNotFoundError:
            return False
        if not hasattr(thing, "__all__"):
            return False
    return True


def private_names(source):
    return sorted(name for name in names_reached(source) if not is_public(name))


@pytest.mark.parametrize("script", SCRIPTS, ids=str)
def test_a_script_compiles_and_uses_only_public_names(script):
    source = (ROOT / script).read_text()
    compile(source, script, "exec")
    assert not private_names(source)


@pytest.mark.parametrize(
    "source",
    [
        "from hwaware.data._internal import write_csv",
        "from hwaware.data import _internal",
        "from hwaware.data import ecg",
        "import hwaware._runtime",
        "import hwaware\nhwaware.lazy_names",
        "import hwaware.nn\nhwaware.nn.no_such_layer",
        "import hwaware.data as files\nfiles.ecg",
        "def late():\n    from hwaware import Hardware as H\n    H._check",
    ],
)
def test_each_way_to_a_private_name_is_seen(source):
    assert private_names(source)


def test_the_scripts_of_evaluate_import():
    """In a process of their own, since some choose JAX's devices. The peers have their own."""
    modules = [
        ".".join(script.with_suffix("").parts)
        for script in SCRIPTS
        if script.parts[0] == "evaluate" and not script.stem.endswith(("__init__", "peers"))
    ]
    command = [sys.executable, "-c", f"import {', '.join(modules)}"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
