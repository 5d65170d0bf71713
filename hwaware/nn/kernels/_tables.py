"""Currents by look-up. A few rows see one of a few patterns of spikes, and a table holds each sum.

That is how a read's comparator and converter are simulated exactly. On a CPU it also beats a
product: one addition serves a whole group of rows, and the spikes are never unpacked.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Float, UInt8, UInt32

from hwaware.nn.kernels._bits import settled, time_shape
from hwaware.nn.kernels._membrane import Currents

# A byte cannot point outside a page of this many entries, so the compiler drops its bounds checks.
_PAGE = 256
_LOOKUPS_AT_ONCE = 24
_LOADS_A_LOOP = 240  # from about 250, LLVM no longer vectorizes, and is ten times as slow


def take_rows(matrix: Array, index: ArrayLike) -> Array:
    """`matrix[index]`, for an index that is in bounds. Unlike indexing, this keeps its type."""
    axes, starts = jax.lax.GatherDimensionNumbers((1,), (0,), (0,)), jnp.asarray(index)[:, None]
    return jax.lax.gather(matrix, starts, axes, (1, matrix.shape[1]), mode="promise_in_bounds")


class Table(struct.PyTreeNode):
    """What each group of `rows` rows adds to the outputs. Bit k of a pattern is its row k.

    The groups are summed in rounds of `width`, and those of a round lie end to end on its pages.
    """

    pages: tuple[Float[Array, "rounds 256 outputs"], ...]
    rows: int = struct.field(pytree_node=False)
    width: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, sums: Float[Array, "groups patterns outputs"]) -> "Table":
        """Lay the sums out on pages."""
        groups, patterns, outputs = sums.shape
        rounds = -(-groups // _LOOKUPS_AT_ONCE)
        width = -(-groups // rounds)
        sums = jnp.pad(jax.lax.stop_gradient(sums), ((0, rounds * width - groups), (0, 0), (0, 0)))
        sums = sums.reshape(rounds, -1, outputs)
        sums = jnp.pad(sums, ((0, 0), (0, -sums.shape[1] % _PAGE), (0, 0)))
        pages = jnp.split(sums, sums.shape[1] // _PAGE, 1)
        return cls(tuple(map(settled, pages)), patterns.bit_length() - 1, width)

    @classmethod
    def of_matrix(cls, matrix: Float[Array, "rows outputs"], rows: int) -> "Table":
        """The table that multiplies by a matrix, in groups of `rows`."""
        rows = min(rows, len(matrix))
        groups = jnp.pad(matrix, ((0, -len(matrix) % rows), (0, 0)))
        groups = groups.reshape(-1, rows, 1, matrix.shape[1])
        patterns = np.arange(2**rows)[:, None]
        terms = (jnp.where(patterns >> row & 1, groups[:, row], 0) for row in range(rows))
        return cls.of(functools.reduce(jnp.add, terms))

    def currents(self, spikes: UInt32[Array, "rows words vectors"], steps: int) -> Currents:
        """A few look-ups are left to the neuron's own loop, so that no current is ever stored."""
        index = self._index(spikes, steps)
        if len(index) == 1 and self.width * time_shape(steps)[1] <= _LOADS_A_LOOP:
            pages = [page[0] for page in self.pages]
            return Currents(index[0], functools.partial(self._add, pages))

        def add(total: Array, inputs: tuple) -> tuple[Array, None]:
            return self._add(inputs[0], inputs[1], total), None

        flat = settled(jnp.moveaxis(index, 3, 1)).reshape(len(index), self.width, -1)
        start = jnp.zeros((flat.shape[2], self.pages[0].shape[2]), self.pages[0].dtype)
        total = jax.lax.scan(add, start, (self.pages, flat))[0]
        return Currents(settled(total).reshape(*time_shape(steps), -1))

    def _index(self, spikes: Array, steps: int) -> UInt8[Array, "rounds words steps width vectors"]:
        rounds, (words, bits) = len(self.pages[0]), time_shape(steps)
        missing = rounds * self.width * self.rows - len(spikes)
        # As bytes of eight steps, of which a vector register holds four times as many.
        eights = jnp.arange(0, bits, 8, dtype=jnp.uint32)[:, None]
        spikes = settled((spikes[:, :, None] >> eights).astype(jnp.uint8))
        spikes = settled(jnp.pad(spikes, [(0, missing)] + [(0, 0)] * 3))
        spikes = spikes.reshape(rounds, self.width, self.rows, words, len(eights), 1, -1)
        step = 1 << jnp.arange(8, dtype=jnp.uint8)[:, None]
        index = (jnp.arange(self.width) << self.rows).astype(jnp.uint8).reshape(-1, 1, 1, 1, 1)
        for row in range(self.rows):
            index = jnp.where(spikes[:, :, row] & step != 0, index + np.uint8(1 << row), index)
        index = settled(jnp.moveaxis(index, 1, -2))
        return index.reshape(rounds, words, -1, *index.shape[-2:])[:, :, :bits]

    def _add(self, pages: list[Array], index: Array, total: Array | None = None) -> Array:
        for group in range(self.width):
            entries = take_rows(pages[(group << self.rows) // _PAGE], index[group])
            total = entries if total is None else total + entries
        assert total is not None
        return total
