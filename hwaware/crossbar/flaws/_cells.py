"""What a flaw knows of the cells that it acts on."""

import dataclasses
from typing import TYPE_CHECKING

import jax
from jaxtyping import Array, Float, Int

from hwaware._random import normal, uniform
from hwaware.devices import Device

if TYPE_CHECKING:
    from hwaware.crossbar._hardware import Hardware


class Draws:
    """One flaw's random numbers. Each call gives new ones, by default one for each cell."""

    def __init__(self, key: Array, shape: tuple[int, ...], stream: int = 0) -> None:
        self._root, self._shape, self._stream = key, shape, stream

    def uniform(self, shape: tuple[int, ...] | None = None) -> Array:
        """Draws from (0, 1)."""
        return uniform(self._root, self._shape if shape is None else shape, self._next())

    def normal(self, shape: tuple[int, ...] | None = None) -> Array:
        """Standard normal draws."""
        return normal(self._root, self._shape if shape is None else shape, self._next())

    def key(self) -> Array:
        """A key for the other distributions of `jax.random`, which is slower."""
        return jax.random.fold_in(self._root, self._next())

    def _next(self) -> int:
        self._stream += 1
        return self._stream - 1


@dataclasses.dataclass(frozen=True, eq=False)
class Cells:
    """One layer's cells, as `Flaw.apply` meets them.

    `die` and `programming` have the methods `uniform(shape)`, `normal(shape)` and `key()`. Each
    call gives new numbers, by default one for each cell. They depend on the flaw's name, so adding
    or moving a flaw changes no other's draws. Each layer has its own.

    Attributes:
        hardware: The design, with the `time` since programming.
        target: The siemens that the cells were programmed to.
        faults: 1 where a cell is stuck on, -1 where it is stuck off, and 0 elsewhere.
        die: Draws that stay with the die.
        programming: Draws that are new each time it is programmed.
    """

    hardware: "Hardware"
    target: Float[Array, "rows columns"]
    faults: Int[Array, "rows columns"]
    die: Draws
    programming: Draws

    @property
    def device(self) -> Device:
        """The memristor."""
        return self.hardware.device
