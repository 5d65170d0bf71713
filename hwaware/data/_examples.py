"""Inputs with their targets: what any model is trained and scored on."""

import copy
import dataclasses
from typing import Any, Self

import jax
import numpy as np

from hwaware._errors import InputError

_CHECKED_AT_ONCE = 2**22  # values, so that checking a mapped file takes little memory


@dataclasses.dataclass(frozen=True, eq=False)
class Examples:
    """Examples, one a row. Their arrays go to the model as they are.

    Attributes:
        inputs: An array `(examples, ...)` of finite numbers, such as pixels or tokens. A tuple of
            arrays gives the model several arguments.
        targets: `(examples, ...)`. To classify, whole numbers from 0. With a loss or a metric of
            your own, any finite numbers.
        classes: The names of the classes. By default they are "0", "1" and so on.
        synthetic: Whether the examples are generated.

    >>> len(Examples(np.zeros((5, 28, 28)), [0, 1, 2, 1, 0]).take(slice(2)))
    2
    """

    inputs: Any
    targets: np.ndarray
    classes: tuple[str, ...] | None = None
    synthetic: bool = False

    def __post_init__(self) -> None:
        targets = checked_array("targets", self.targets)
        arrays = tuple(checked_array("inputs", array) for array in arguments(self))
        if not arrays:
            raise InputError("inputs must hold at least one array")
        for array in arrays:
            check_lengths({"inputs": array, "targets": targets})
        object.__setattr__(self, "inputs", arrays if isinstance(self.inputs, tuple) else arrays[0])
        object.__setattr__(self, "targets", targets)
        if self.classes is not None:
            object.__setattr__(self, "classes", names := tuple(map(str, self.classes)))
            if not names or len(set(names)) < len(names):
                raise InputError(f"the classes need distinct names, not {names}")
            object.__setattr__(self, "targets", as_labels("targets", targets, len(names)))

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, indices: np.ndarray | slice) -> Self:
        """The examples at some indices, or where a mask is true."""
        part = copy.copy(self)
        inputs = jax.tree.map(lambda array: array[indices], self.inputs)
        vars(part).update(inputs=inputs, targets=self.targets[indices])
        return part


def arguments(examples: Examples) -> tuple[np.ndarray, ...]:
    """What the model is called with."""
    return examples.inputs if isinstance(examples.inputs, tuple) else (examples.inputs,)


def rectangular(name: str, value: Any) -> np.ndarray:
    """The value as an array, of any type."""
    try:
        return np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length") from None


def real_array(name: str, value: Any) -> np.ndarray:
    """The value as an array of real numbers."""
    array = rectangular(name, value)
    if not np.can_cast(array.dtype, np.float64, "same_kind"):
        raise InputError(f"{name} must hold real numbers, not {array.dtype} values")
    return array


def checked_array(name: str, value: Any) -> np.ndarray:
    """An array of rows, whose numbers JAX can hold."""
    array = real_array(name, value)
    if array.ndim == 0 or 0 in array.shape[1:]:
        raise InputError(f"{name} needs a row of values for each example, and is {array.shape}")
    if not array.dtype.isnative or array.dtype.itemsize > 8:
        array = array.astype(array.dtype.newbyteorder("=") if array.itemsize <= 8 else float)
    held = jax.dtypes.canonicalize_dtype(array.dtype)
    if held.kind == "b" or (held.kind in "iu" and held.itemsize == array.dtype.itemsize):
        return array
    limits: Any = np.iinfo(held) if held.kind in "iu" else jax.dtypes.finfo(held)
    rows = max(1, _CHECKED_AT_ONCE * len(array) // max(array.size, 1))
    for start in range(0, len(array), rows):
        block = array[start : start + rows]
        if not limits.min <= block.min() <= block.max() <= limits.max:
            at = tuple(np.argwhere(~((block >= limits.min) & (block <= limits.max)))[0])
            found = "NaN" if np.isnan(block[at]) else block[at]
            raise InputError(
                f"{name} must hold finite numbers that fit {held}, but example {start + at[0]} "
                f"has {found}"
            )
    return array


def check_lengths(arrays: dict[str, np.ndarray]) -> None:
    """Refuse arrays that differ in their number of examples."""
    if len(set(map(len, arrays.values()))) > 1:
        lengths = " and ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise InputError(f"the arrays are of unequal length: {lengths} examples")


def as_labels(name: str, targets: np.ndarray, classes: int = 2**31) -> np.ndarray:
    """Targets as the indices of classes."""
    if targets.dtype.kind not in "biu":
        for odd in targets[np.rint(targets) != targets][:1]:
            raise InputError(f"the labels in {name} must be whole numbers, not {odd:g}")
    if targets.size and not 0 <= int(targets.min()) <= int(targets.max()) < classes:
        odd = targets.min() if targets.min() < 0 else targets.max()
        most = "up" if classes == 2**31 else f"to {classes - 1}"
        raise InputError(f"the labels in {name} must run from 0 {most}, and one is {odd:g}")
    return targets.astype(np.int32, copy=False)
