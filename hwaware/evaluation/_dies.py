"""Which chips a study runs on."""

import dataclasses
from collections.abc import Iterable
from typing import TypeVar

import jax
import numpy as np
from flax import nnx

from hwaware import nn
from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware, has_faults

M = TypeVar("M", bound=nnx.Module)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Dies:
    """A numbered supply of chips. Every command means the same die by one seed and number.

    Attributes:
        seed: Picks the supply.
        remap: Arrange the weights around each die's faults.
        faults: A measured map, as in `hwaware.nn.use_measured`, like `conductances`.
    """

    seed: int = 0
    remap: bool = False
    faults: np.ndarray | None = None
    conductances: np.ndarray | None = None

    def mount(self, model: M, number: int) -> M:
        """Move the model, in place, to one die."""
        nn.new_chip(model, nnx.Rngs(die_key(self, number)))
        if self.faults is not None:
            nn.use_measured(model, faults=self.faults)
        if self.remap:
            nn.remap(model)
        # Last, since they were read after the cells were programmed in that arrangement.
        if self.conductances is not None:
            nn.use_measured(model, conductances=self.conductances)
        return model


def die_key(dies: Dies, number: int) -> jax.Array:
    """The identity of one die."""
    return jax.random.fold_in(jax.random.key(dies.seed), number)


def check_dies(dies: Dies, designs: Iterable[Hardware]) -> None:
    """Refuse settings that would have no effect on any of these designs."""
    faulty = any(map(has_faults, designs))
    if dies.remap and dies.faults is None and not faulty:
        raise InputError("there is nothing to remap around: give stuck cells or a fault map")
    if dies.faults is not None and faulty:
        raise InputError("a fault map replaces drawn faults: set stuck_lrs and stuck_hrs to 0")


def dies_for(dies: Dies, designs: Iterable[Hardware]) -> Dies:
    """The dies at one point of a study. Where it has no faults, nothing is remapped."""
    if dies.faults is None and not any(map(has_faults, designs)):
        return dataclasses.replace(dies, remap=False)
    return dies
