"""Currents by look-up. A few rows see one of a few patterns of spikes, and a table holds each sum.

That is how a read's comparator and converter are simulated exactly. On a CPU it also beats a
product: one addition serves a whole group of rows, and the spikes are never unpacked.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Bool, Float, UInt8, UInt32

from hwaware._fusion import materialize, take_rows
from hwaware.nn.kernels._bits import time_shape
from hwaware.nn.kernels._membrane import Currents

# A byte cannot point outside a page of this many entries, so the compiler drops its bounds checks.
_PAGE = 256
_LOOKUPS_A_ROUND, _LOOKUPS_IN_REGISTERS, UNROLLED_GROUPS = 24, 8, 64
_LOADS_A_LOOP = 240  # from about 250, LLVM no longer vectorizes, and is ten times as slow


class Table(struct.PyTreeNode):
    """What each group of `group_rows` rows adds to the outputs. Bit k of a pattern is its row k.

    The groups are summed in rounds of `round_groups`. Those of a round lie end to end on its pages.
    """

    pages: tuple[Float[Array, "rounds 256 outputs"], ...]
    group_rows: int = struct.field(pytree_node=False)
    round_groups: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, sums: Float[Array, "groups patterns outputs"]) -> "Table":
        """Lay the sums out on pages."""
        groups, patterns, outputs = sums.shape
        rounds = -(-groups // _LOOKUPS_A_ROUND)
        round_groups = -(-groups // rounds)
        empty_groups = rounds * round_groups - groups
        sums = jnp.pad(jax.lax.stop_gradient(sums), ((0, empty_groups), (0, 0), (0, 0)))
        sums = sums.reshape(rounds, -1, outputs)
        sums = jnp.pad(sums, ((0, 0), (0, -sums.shape[1] % _PAGE), (0, 0)))
        pages = jnp.split(sums, sums.shape[1] // _PAGE, 1)
        return cls(tuple(map(materialize, pages)), patterns.bit_length() - 1, round_groups)

    @classmethod
    def of_matrix(cls, matrix: Float[Array, "rows outputs"], group_rows: int) -> "Table":
        """The table that multiplies by a matrix."""
        group_rows = min(group_rows, len(matrix))
        groups = jnp.pad(matrix, ((0, -len(matrix) % group_rows), (0, 0)))
        groups = groups.reshape(-1, group_rows, 1, matrix.shape[1])
        patterns = np.arange(2**group_rows)[:, None]
        terms = (jnp.where(patterns >> row & 1, groups[:, row], 0) for row in range(group_rows))
        return cls.of(functools.reduce(jnp.add, terms))

    def currents(self, spikes: UInt32[Array, "rows words vectors"], steps: int) -> Currents:
        """A few look-ups are left to the neuron's own loop, so that no current is ever stored."""
        addresses = self._addresses(spikes, steps)
        if len(addresses) == 1 and self.round_groups * time_shape(steps)[1] <= _LOADS_A_LOOP:
            pages = [page[0] for page in self.pages]
            return Currents(addresses[0], functools.partial(self._sum_round, pages))
        return Currents(self._sum_all_rounds(addresses).reshape(*time_shape(steps), -1))

    def sums(self, spiked: Bool[Array, "*batch rows"]) -> Float[Array, "*batch outputs"]:
        """The currents of one time step, for spikes that are not packed."""
        rows = spiked.reshape(-1, spiked.shape[-1])
        if rows.shape[1] <= UNROLLED_GROUPS * self.group_rows:
            total = self._sum_unrolled(rows)
        else:
            total = self._sum_all_rounds(self._addresses(rows.T[:, None].astype(jnp.uint32), 1))
        return total.reshape(*spiked.shape[:-1], -1)

    def _sum_unrolled(self, spiked: Bool[Array, "vectors rows"]) -> Float[Array, "vectors outputs"]:
        """For the few vectors of one step, where a loop over rounds would mostly copy pages."""
        size, first = self.group_rows, self.pages[0]
        bits = jnp.pad(spiked, ((0, 0), (0, -spiked.shape[1] % size))).astype(jnp.uint8)
        shifted = (bits[:, row::size] << row for row in range(size))
        patterns = materialize(functools.reduce(jnp.bitwise_or, shifted).T)
        total = jnp.zeros((), first.dtype)
        for number, pattern in enumerate(patterns):
            round_, group = divmod(number, self.round_groups)
            page, start = divmod(group << size, _PAGE)
            # The mask changes nothing, but spares the look-up its bounds check.
            index = (pattern & 2**size - 1).astype(jnp.uint32) + np.uint32(round_ * _PAGE + start)
            total += take_rows(self.pages[page].reshape(-1, first.shape[2]), index)
            if (number + 1) % _LOOKUPS_IN_REGISTERS == 0:
                total = materialize(total)
        return total

    def _addresses(
        self, spikes: UInt32[Array, "rows words vectors"], steps: int
    ) -> UInt8[Array, "rounds words word_steps round_groups vectors"]:
        """Where on its page each group's pattern of spikes is: the group's start, plus that."""
        rounds, (words, word_steps) = len(self.pages[0]), time_shape(steps)
        empty_rows = rounds * self.round_groups * self.group_rows - len(spikes)
        # As bytes of eight steps, of which a vector register holds four times as many.
        shifts = jnp.arange(0, word_steps, 8, dtype=jnp.uint32)[:, None]
        octets = materialize((spikes[:, :, None] >> shifts).astype(jnp.uint8))
        octets = materialize(jnp.pad(octets, [(0, empty_rows)] + [(0, 0)] * 3))
        groups = rounds, self.round_groups, self.group_rows
        octets = octets.reshape(*groups, words, len(shifts), 1, -1)
        masks = 1 << jnp.arange(8, dtype=jnp.uint8)[:, None]
        # A byte wraps around at the end of a page.
        starts = (jnp.arange(self.round_groups) << self.group_rows).astype(jnp.uint8)
        addresses = starts.reshape(-1, 1, 1, 1, 1)
        for row in range(self.group_rows):
            spiked = octets[:, :, row] & masks != 0
            addresses = jnp.where(spiked, addresses + np.uint8(1 << row), addresses)
        addresses = materialize(jnp.moveaxis(addresses, 1, -2))
        return addresses.reshape(rounds, words, -1, *addresses.shape[-2:])[:, :, :word_steps]

    def _sum_all_rounds(
        self, addresses: UInt8[Array, "rounds words word_steps round_groups vectors"]
    ) -> Float[Array, "words*word_steps*vectors outputs"]:
        def add_round(total: Array, one_round: tuple) -> tuple[Array, None]:
            pages, addresses = one_round
            return self._sum_round(pages, addresses, total), None

        by_group = materialize(jnp.moveaxis(addresses, 3, 1))
        by_group = by_group.reshape(len(addresses), self.round_groups, -1)
        zeros = jnp.zeros((by_group.shape[2], self.pages[0].shape[2]), self.pages[0].dtype)
        return materialize(jax.lax.scan(add_round, zeros, (self.pages, by_group))[0])

    def _sum_round(
        self,
        pages: list[Float[Array, "256 outputs"]],
        addresses: UInt8[Array, "round_groups vectors"],
        total: Float[Array, "vectors outputs"] | None = None,
    ) -> Float[Array, "vectors outputs"]:
        for group in range(self.round_groups):
            entries = take_rows(pages[(group << self.group_rows) // _PAGE], addresses[group])
            total = entries if total is None else total + entries
        assert total is not None
        return total
