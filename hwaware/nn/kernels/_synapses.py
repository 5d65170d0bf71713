"""From a layer's input spikes, as bits, to the currents of its neurons."""

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float, UInt32

from hwaware._linalg import dot
from hwaware._parameters import is_zero
from hwaware.crossbar import Programmed
from hwaware.crossbar._internal import in_units_of, parts_of, read, response_table
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import settled, time_shape, unpack
from hwaware.nn.kernels._membrane import Currents
from hwaware.nn.kernels._tables import Table

# Floats in a table that serves a whole chip's beats, and in one that is made anew for each batch.
_LARGE_TABLE, _SMALL_TABLE = 2**24, 2**17
_ROWS_A_LOOKUP = 6


class Synapses(struct.PyTreeNode):
    """One layer on its chip, with currents in units of its threshold.

    Gradients always use `matrix`. The way forward uses the `table` where there is one, with the
    inputs in the order `rows`. Only read noise, and long reads that are not linear, need the
    `array` itself.
    """

    matrix: Float[Array, "rows outputs"]
    table: Table | None = None
    rows: Array | None = None
    array: Programmed | None = None

    @classmethod
    def of(cls, array: Programmed, threshold: float, exact: bool) -> "Synapses":
        """Unless `exact`, the sign gates are folded into the matrix."""
        hardware, layout = parts_of(array)[:2]
        array = in_units_of(array, threshold)
        matrix = array.matrix()

        def fits(rows: int, limit: int) -> bool:
            return rows <= 8 and matrix.size * 2**rows <= limit * rows

        if not is_zero(hardware.read_noise):
            return cls(matrix, array=jax.lax.stop_gradient(array))
        if hardware.adc_bits or (exact and hardware.mapping == "gated"):
            if fits(layout.read[0], _LARGE_TABLE):
                return cls(matrix, Table.of(response_table(array)), parts_of(array).rows)
            return cls(matrix, array=array)
        limit = _LARGE_TABLE if exact else _SMALL_TABLE
        if jax.default_backend() == "cpu" and fits(_ROWS_A_LOOKUP, limit):
            return cls(matrix, Table.of_matrix(matrix, _ROWS_A_LOOKUP))
        return cls(matrix)


def patches(
    words: UInt32[Array, "words batch length channels"], stage: Stage, rows_first: bool = False
) -> UInt32[Array, "words vectors rows"]:
    """What the rows carry at each position of each beat. A channel's taps are neighbours.

    With `rows_first` the result is `(rows, words, vectors)`.
    """
    span = (stage.positions - 1) * stage.stride + 1
    places = [slice(tap, tap + span, stage.stride) for tap in range(stage.kernel)]
    if rows_first:
        words = settled(jnp.moveaxis(words, -1, 0))
        taps = settled(jnp.stack([words[..., place] for place in places], 1))
        return taps.reshape(stage.rows, words.shape[1], -1)
    taps = jnp.stack([words[:, :, place] for place in places], -1)
    return taps.reshape(len(words), -1, stage.rows)


def currents(synapses: Synapses, words: Array, stage: Stage, steps: int, key: Array) -> Currents:
    """The currents of every position and output, for all time steps."""
    if synapses.table is not None:
        rows = patches(words, stage, rows_first=True)
        rows = rows if synapses.rows is None else rows[synapses.rows]
        return synapses.table.currents(rows, steps)
    spikes = unpack(patches(words, stage), steps, synapses.matrix.dtype).reshape(-1, stage.rows)
    if synapses.array is None:
        result = dot(spikes, synapses.matrix)
    else:
        result = read(synapses.array, spikes, key, spikes=True, exact=True)
    return Currents(result.reshape(*time_shape(steps), -1))
