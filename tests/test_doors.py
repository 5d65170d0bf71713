"""import-linter keeps a package out of another's private modules, and this out of its objects."""

import ast
from pathlib import Path

import pytest

PACKAGES = sorted(path.parent for path in Path(__file__).parents[1].glob("hwaware/*/__init__.py"))
OF_PYTHON = {"_replace", "_asdict", "_fields"}  # a named tuple's
OF_THE_ROOT = {"_check"}  # the hook of every description


def nodes(package):
    return [
        node for file in package.rglob("*.py") for node in ast.walk(ast.parse(file.read_text()))
    ]


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_a_package_uses_only_its_own_private_attributes(package):
    defined, used = OF_PYTHON | OF_THE_ROOT, set()
    for node in nodes(package):
        if isinstance(node, ast.FunctionDef):
            defined.add(node.name)
        elif isinstance(node, ast.AnnAssign) and isinstance(node.target, ast.Name):
            defined.add(node.target.id)
        elif isinstance(node, ast.Attribute) and node.attr[0] == "_" != node.attr[-1]:
            own = getattr(node.value, "id", "") in ("self", "cls")
            (defined if own else used).add(node.attr)
    assert used <= defined


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_a_door_offers_only_what_a_sibling_takes(package):
    def imported(found, wanted):
        imports = (node for node in found if isinstance(node, ast.ImportFrom) and wanted(node))
        return {alias.name for node in imports for alias in node.names}

    door = package / "_internal.py"
    offered = imported(ast.walk(ast.parse(door.read_text() if door.exists() else "")), bool)
    name = f"hwaware.{package.name}._internal"
    assert offered == imported(ALL, lambda node: node.module == name)


ALL = nodes(PACKAGES[0].parent)
