"""Examples that arrive a batch at a time, because they outgrow memory."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from hwaware._errors import InputError
from hwaware.data._examples import Examples, arguments

Data: TypeAlias = Examples | tuple[Any, Any] | Iterable[Any] | Callable[[], Iterable[Any]]
"""Examples, a pair `(inputs, targets)`, an iterable of batches, or a function that gives one."""
_FIRST_ROWS = 256  # are kept at hand, to try the model on and to calibrate it


class Stream:
    """Batches of any sizes, each `Examples` or a pair. It holds only those that are being read."""

    def __init__(self, source: Any) -> None:
        self._source, self.repeats = source, not isinstance(source, Iterator)
        self._form: str | None = None
        self._begun: Iterator[Examples] | None = self._batches()
        first: list[Examples] = []
        while sum(map(len, first)) < _FIRST_ROWS and (batch := next(self._begun, None)):
            first.append(batch)
        self.first = joined(first)

    def in_blocks(self, size: int, cycle: bool = False) -> Iterator[Examples]:
        """All rows in order, `size` at a time. With `cycle`, pass after pass."""
        waiting: list[Examples] = []
        for batch in self._passes(cycle):
            waiting.append(batch)
            if sum(map(len, waiting)) >= size:
                whole = joined(waiting)
                end = len(whole) // size * size
                yield from (whole.take(slice(at, at + size)) for at in range(0, end, size))
                waiting = [whole.take(np.arange(end, len(whole)))]
        if sum(map(len, waiting)):
            yield joined(waiting)

    def _passes(self, cycle: bool) -> Iterator[Examples]:
        begun, self._begun = self._begun, None
        yield from self._batches() if begun is None else itertools.chain([self.first], begun)
        while cycle and self.repeats:
            yield from self._batches()

    def _batches(self) -> Iterator[Examples]:
        """One pass."""
        empty = True
        for batch in self._source if isinstance(self._source, Iterable) else self._source():
            if not isinstance(batch, Examples):
                if not isinstance(batch, tuple | list) or len(batch) != 2:
                    kind = type(batch).__name__
                    raise InputError(f"a batch must be a pair (inputs, targets), not a {kind}")
                batch = Examples(*batch)
            if len(batch):
                empty, self._form = False, self._form or _form(batch)
                if _form(batch) != self._form:
                    raise InputError(f"a batch is {_form(batch)}, and the first {self._form}")
                yield batch.take(np.arange(len(batch)))  # a copy: a loader may reuse its arrays
        if empty:
            raise InputError("the iterable gives no batch; a generator can be read only once")


def as_examples(data: Any) -> Examples | Stream:
    """`Data` in one of its two forms."""
    if isinstance(data, Examples | Stream):
        return data
    if isinstance(data, tuple) and len(data) == 2 and not isinstance(data[1], Examples | tuple):
        return Examples(*data)
    plain = isinstance(data, str | Path | Mapping | np.ndarray | jax.Array)
    if plain or not (isinstance(data, Iterable) or callable(data)):
        raise InputError(
            "give Examples, a pair (inputs, targets) or an iterable of batches, not a "
            f"{type(data).__name__}; hwaware.data.load_examples reads a file into three parts"
        )
    return Stream(data)


def first_of(data: Examples | Stream) -> Examples:
    """The examples that are at hand."""
    return data.first if isinstance(data, Stream) else data


def _form(batch: Examples) -> str:
    arrays = (*arguments(batch), batch.targets)
    return " and ".join(f"{array.dtype} {('batch', *array.shape[1:])}" for array in arrays)


def joined(batches: list[Examples]) -> Examples:
    """The rows of all, in order."""
    if len(batches) == 1:
        return batches[0]
    rows = ((batch.inputs, batch.targets) for batch in batches)
    inputs, targets = jax.tree.map(lambda *arrays: np.concatenate(arrays), *rows)
    return Examples(inputs, targets, batches[0].classes, batches[0].synthetic)
