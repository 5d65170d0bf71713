"""A programmed array in the form in which spikes read it quickest."""

import jax
from flax import struct
from jaxtyping import Array, Float, Int

from hwaware._fusion import once
from hwaware._linalg import dot
from hwaware.crossbar import Programmed
from hwaware.crossbar._internal import (
    can_tabulate,
    follows_reads,
    has_noisy_reads,
    in_units_of,
    is_linear,
    parts_of,
    response_table,
    straight_through,
)
from hwaware.nn.kernels._tables import UNROLLED_GROUPS, Table

# Floats in a table that serves a whole chip's beats, and in one that is made anew for each batch.
_LARGE_TABLE, _SMALL_TABLE = 2**24, 2**17
_ROWS_A_LOOKUP = 6
# A table that is read step by step has to stay in cache, and pays only for long rows of outputs.
_ROWS_IN_STEPS, _OUTPUTS_IN_STEPS = 4, range(128, 257)


class Synapses(struct.PyTreeNode):
    """One layer on its chip, with currents in units of its threshold.

    Gradients always use `matrix`. The way forward uses the `table` where there is one, with the
    inputs in `row_order`. Only read noise, long reads that are not linear, and an accumulator that
    leaks or saturates need the `array` itself. It also stands beside a table where the hardware
    `follows_reads`, for a caller that can take the gradient through it.
    """

    matrix: Float[Array, "rows outputs"]
    table: Table | None = None
    row_order: Int[Array, " rows"] | None = None
    array: Programmed | None = None
    transposed: Float[Array, "outputs rows"] | None = None  # quicker for a gradient in a loop

    @classmethod
    def of(cls, array: Programmed, threshold: float, exact: bool) -> "Synapses":
        """Unless `exact`, the sign gates are folded into the matrix."""
        hardware, layout = parts_of(array)[:2]
        array = in_units_of(array, threshold)
        matrix = array.matrix()

        def table_fits(group_rows: int, floats: int) -> bool:
            return group_rows <= 8 and matrix.size * 2**group_rows <= floats * group_rows

        if has_noisy_reads(hardware):
            return cls(
                matrix, array=array if follows_reads(hardware) else jax.lax.stop_gradient(array)
            )
        if not is_linear(array, exact):
            if can_tabulate(array) and table_fits(layout.read[0], _LARGE_TABLE):
                kept = array if follows_reads(hardware) else None
                return cls(matrix, Table.of(response_table(array)), parts_of(array).rows, kept)
            return cls(matrix, array=array)
        limit = _LARGE_TABLE if exact else _SMALL_TABLE
        if jax.default_backend() == "cpu" and table_fits(_ROWS_A_LOOKUP, limit):
            return cls(matrix, Table.of_matrix(matrix, _ROWS_A_LOOKUP))
        return cls(matrix)

    def for_steps(self) -> "Synapses":
        """A linear array, to be read by `of_floats` at each step of a loop."""
        (rows, outputs), cpu = self.matrix.shape, jax.default_backend() == "cpu"
        pays = cpu and outputs in _OUTPUTS_IN_STEPS and rows <= UNROLLED_GROUPS * _ROWS_IN_STEPS
        table = Table.of_matrix(self.matrix, _ROWS_IN_STEPS) if pays else None
        return self.replace(table=table, row_order=None, transposed=once(self.matrix.T))

    def of_floats(self, spikes: Float[Array, "*batch rows"]) -> Float[Array, "*batch outputs"]:
        """The currents for spikes that are not packed, unless they need the `array`."""
        spikes = spikes.astype(self.matrix.dtype)
        product = dot(spikes, self.matrix if self.transposed is None else self.transposed.T)
        if self.table is None:
            return straight_through(dot(spikes, self.matrix), product)
        rows = spikes if self.row_order is None else spikes[..., self.row_order]
        return straight_through(self.table.sums(rows > 0), product)
