"""The three parts of a data set."""

import dataclasses
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Split(Generic[T]):
    """Three sets of `Beats` or of `Examples`, with no row in common. Any may be empty."""

    train: T
    validation: T
    test: T
