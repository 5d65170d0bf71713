"""Finding the recipes and checkpoints that come with hwaware."""

from pathlib import Path

from hwaware._errors import InputError

_PACKAGE = Path(__file__).parents[1]
_HOMES = {
    "recipe": (_PACKAGE / "_shipped" / "recipes", _PACKAGE.parent / "train" / "recipes"),
    "checkpoint": (_PACKAGE / "_shipped" / "checkpoints", _PACKAGE.parent / "checkpoints"),
}


def expanded(path: str | Path) -> Path:
    """A leading ~ is a home folder, unless a file or folder of that very name is here."""
    path = Path(path)
    if not path.parts or Path(path.parts[0]).exists():
        return path
    try:
        return path.expanduser()
    except RuntimeError:  # no such user
        return path


def locate(kind: str, name_or_path: str | Path) -> Path:
    """The user's own recipe file or checkpoint folder, or else the shipped one of that name."""
    path, is_recipe = expanded(name_or_path), kind == "recipe"
    if path.is_file() if is_recipe else (path / "run.toml").is_file():
        return path
    in_wheel, in_checkout = _HOMES[kind]
    folder = in_wheel if in_wheel.is_dir() else in_checkout
    if is_recipe:
        shipped = {file.stem: file for file in sorted(folder.glob("*.toml"))}
    else:
        shipped = {file.parent.name: file.parent for file in sorted(folder.glob("*/run.toml"))}
    if str(name_or_path) in shipped:
        return shipped[str(name_or_path)]
    wanted = "a TOML file" if is_recipe else "a run's folder, with a run.toml,"
    raise InputError(
        f"no {kind} {str(name_or_path)!r}: give {wanted} or one of {', '.join(shipped)}"
    )
