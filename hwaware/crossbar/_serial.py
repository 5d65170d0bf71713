"""Bit-serial inputs by look-up: a short read meets few patterns, so each is sensed only once."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._fusion import materialize, once, take_rows
from hwaware._linalg import dot
from hwaware.crossbar._converters import serial_codes
from hwaware.crossbar._folding import by_read
from hwaware.crossbar._nonlinear import patterns_of
from hwaware.crossbar._sensing import Read

if TYPE_CHECKING:
    from hwaware.crossbar._programmed import Programmed

_MOST_ROWS = 8  # so that a pattern is a byte


def is_worth_tables(array: "Programmed", passes: int, vectors: int) -> bool:
    """Whether quiet reads of so many bit-serial inputs meet each pattern several times."""
    rows = array._layout.read[0]
    return array._unsolved is None and rows <= _MOST_ROWS and passes * vectors >= 4 * 2**rows


def looked_up(
    array: "Programmed",
    sense: Callable[..., Array],
    volts: Float[Array, "vectors inputs"],
    worth: Float[np.ndarray, " bits"],
    cells: list[int],
) -> Float[Array, "vectors outputs"]:
    """The sum over all reads and bits of what `sense` gives. No gradient reaches `volts`."""
    layout, rows = array._layout, array._layout.read[0]
    codes = materialize(serial_codes(jax.lax.stop_gradient(volts), len(worth)).astype(jnp.int16))
    patterns = patterns_of(rows).astype(volts.dtype)

    def add(total: Array, one: tuple[Array, Read]) -> tuple[Array, None]:
        table, own = once(sense(patterns, one[1], None, times=dot)), materialize(one[0])
        bits = jnp.arange(len(worth), dtype=own.dtype)[:, None]
        shifted = (
            jnp.where(code & 1 << bits, np.uint8(1 << row), 0) for row, code in enumerate(own)
        )
        numbers = materialize(functools.reduce(jnp.bitwise_or, shifted))
        for number, share in zip(numbers, worth, strict=True):
            # The mask changes nothing, but spares the look-up its bounds check.
            total += share * take_rows(table, (number & 2**rows - 1).astype(jnp.uint32))
        return total.astype(volts.dtype), None

    start = jnp.zeros((len(volts), array._g.shape[2]), volts.dtype)
    return jax.lax.scan(add, start, (layout.split_rows(codes.T, 0), by_read(array, cells)))[0]
