"""Examples in a `.npz` file."""

from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data._examples import Examples, as_labels, check_lengths, checked_array
from hwaware.data._split import Split
from hwaware.data.recordings._arrays import read_archive

_NEEDED = ("x_train", "y_train", "x_test", "y_test")
_VALIDATION = ("x_validation", "y_validation")
_HELD_OUT_SHARE, _MOST_HELD_OUT = 0.1, 5000
MOST_CLASSES = 4096


def load_examples(path: str | Path, *, labels: bool = True) -> Split[Examples]:
    """The examples in a `.npz` file with `x_train`, `y_train`, `x_test` and `y_test`.

    Unless it has `x_validation` and `y_validation`, a fixed random tenth of the training part,
    at most 5000 examples, is held out for validation. An array `classes` may name the classes,
    and `synthetic`, if true, says that the examples are generated.

    Args:
        path: The file.
        labels: Whether the targets are classes. Pass False for a loss and a metric of your own.
    """
    arrays = read_archive(path, (*_NEEDED, *_VALIDATION, "classes", "synthetic"))
    try:
        parts = _parts(arrays, labels)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if "validation" not in parts:
        whole = parts["train"]
        order = np.random.default_rng(0).permutation(len(whole))
        held = order < min(int(_HELD_OUT_SHARE * len(whole)), _MOST_HELD_OUT)
        parts.update(train=whole.take(~held), validation=whole.take(held))
    return Split(**parts)


def _parts(arrays: dict[str, np.ndarray], labels: bool) -> dict[str, Examples]:
    needed = _NEEDED + _VALIDATION * any(key in arrays for key in _VALIDATION)
    if missing := [key for key in needed if key not in arrays]:
        raise InputError(f"the key {missing[0]} is missing: it needs {', '.join(needed)}")
    found = {key: checked_array(key, arrays[key]) for key in needed}
    names = [key[2:] for key in needed[::2]]
    for part in names:
        check_lengths({key: found[key] for key in (f"x_{part}", f"y_{part}")})
    for key, array in found.items():
        if not len(array):
            raise InputError(f"{key} holds no example")
        if array.shape[1:] != (first := found[f"{key[0]}_train"]).shape[1:]:
            raise InputError(f"{key} is {array.shape}, unlike {key[0]}_train, {first.shape}")
    classes = None
    if labels:
        classes = (
            tuple(map(_name, arrays["classes"].ravel().tolist())) if "classes" in arrays else None
        )
        for key in needed[1::2]:
            column = found[key].shape[1:] == (1,)
            targets = found[key][:, 0] if column else found[key]
            found[key] = as_labels(key, targets, len(classes) if classes else MOST_CLASSES)
    synthetic = bool(np.any(arrays.get("synthetic", False)))
    return {n: Examples(found[f"x_{n}"], found[f"y_{n}"], classes, synthetic) for n in names}


def _name(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
