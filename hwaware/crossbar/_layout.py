"""Where a layer's cells sit: in which tile, in which read, and behind how much wire.

Inside the package, arrays of cells are `(cells, rows, outputs)`, so that the long axes
vectorize. On the chip, the cells of one output are neighbours: column `output * cells + cell`.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Shaped

from hwaware.crossbar._hardware import Hardware, tile_of


def to_columns(cells: Shaped[Array, "cells rows outputs"]) -> Shaped[Array, "rows columns"]:
    """An array of cells as it lies on the chip."""
    return cells.transpose(1, 2, 0).reshape(cells.shape[1], -1)


def from_columns(
    columns: Shaped[Array, "rows columns"], cells: int
) -> Shaped[Array, "cells rows outputs"]:
    """The inverse of `to_columns`."""
    return columns.reshape(len(columns), -1, cells).transpose(2, 0, 1)


@dataclasses.dataclass(frozen=True)
class Layout:
    """One layer on its tiles. Pairs are (rows, columns).

    A tile is filled from its first row and column with whole reads, so 128 rows read six at a
    time hold 126 inputs.
    """

    cells: int
    size: tuple[int, int]
    tile: tuple[int, int]
    read: tuple[int, int]

    @classmethod
    def of(cls, hardware: Hardware, shape: tuple[int, ...]) -> "Layout":
        """The layout of an array of cells of this shape."""
        cells, rows, outputs = shape
        read_rows, read_columns = hardware._read_shape
        read = min(read_rows, rows), min(read_columns, cells * outputs)
        return cls(cells, (rows, cells * outputs), tile_of(hardware), read)

    @classmethod
    def alone(cls, rows: int, columns: int) -> "Layout":
        """One array of single cells that is read whole."""
        return cls(1, *[(rows, columns)] * 3)

    @property
    def reads(self) -> tuple[int, int]:
        """The number of reads down and across the layer."""
        return math.ceil(self.size[0] / self.read[0]), math.ceil(self.size[1] / self.read[1])

    @property
    def used(self) -> tuple[int, int]:
        """The rows and columns of a tile that can hold cells."""
        rows, columns = self.tile
        return rows - rows % self.read[0], columns - columns % self.read[1]

    @property
    def tiles(self) -> tuple[int, int]:
        """The number of tiles down and across the layer."""
        return math.ceil(self.size[0] / self.used[0]), math.ceil(self.size[1] / self.used[1])

    @property
    def column_index(self) -> np.ndarray:
        """The column of each (cell, output)."""
        return np.arange(self.size[1]).reshape(-1, self.cells).T

    def leads(self) -> tuple[np.ndarray, np.ndarray]:
        """Segments from the driver to each read across, and from each read down to the sink."""
        first_row = np.arange(self.reads[0]) * self.read[0] % self.used[0]
        first_column = np.arange(self.reads[1]) * self.read[1] % self.used[1]
        to_sink = self.tile[0] - first_row - self.read[0] + 1
        return (first_column + 1).astype(np.float32), to_sink.astype(np.float32)

    def split_rows(self, array: Array, axis: int) -> Array:
        """Split an axis of rows into (reads down, rows of a read), padded with zeros."""
        axis %= array.ndim
        padding = [(0, 0)] * array.ndim
        padding[axis] = (0, -self.size[0] % self.read[0])
        shape = (*array.shape[:axis], self.reads[0], self.read[0], *array.shape[axis + 1 :])
        return jnp.pad(array, padding).reshape(shape)

    def by_row(self, values: Shaped[Array, "*lead #down outputs"]) -> Array:
        """Each read's values for each of its rows. A single read's are left to broadcast."""
        if values.shape[-2] == 1:
            return values
        return jnp.repeat(values, self.read[0], -2)[..., : self.size[0], :]

    def to_reads(self, cells: Array) -> Shaped[Array, "read_columns down read_rows across"]:
        """Group cells by the read that selects them."""
        if self.read[1] != self.cells:
            columns = jnp.pad(to_columns(cells), ((0, 0), (0, -self.size[1] % self.read[1])))
            cells = from_columns(columns, self.read[1])
        return self.split_rows(cells, 1)

    def from_reads(self, reads: Array) -> Shaped[Array, "cells rows outputs"]:
        """The inverse of `to_reads`."""
        cells = reads.reshape(self.read[1], -1, self.reads[1])[:, : self.size[0]]
        if self.read[1] != self.cells:
            cells = from_columns(to_columns(cells)[:, : self.size[1]], self.cells)
        return cells

    def to_tiles(self, columns: np.ndarray, fill: float) -> np.ndarray:
        """A `(rows, columns)` array as whole tiles, `(tiles, *tile)`, across then down."""
        tiles = np.full((math.prod(self.tiles), *self.tile), fill, columns.dtype)
        tiles[self.places()] = columns
        return tiles

    def from_tiles(self, tiles: np.ndarray) -> np.ndarray:
        """The inverse of `to_tiles`."""
        return tiles[self.places()]

    def places(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The tile, row and column of each cell, which broadcast to `size`."""
        down, row = np.divmod(np.arange(self.size[0])[:, None], self.used[0])
        across, column = np.divmod(np.arange(self.size[1]), self.used[1])
        return down * self.tiles[1] + across, row, column
