"""Arrays without transistors, in which all cells of a tile conduct in every read.

With ohmic cells a tile is solved once, for the admittance among the ends of all its lines. Each
read then holds the ends that it does not select at their bias, or eliminates those that float.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hwaware._linalg import dot
from hwaware._parameters import Scalar
from hwaware.crossbar._layout import Layout, from_columns, to_columns
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._wires import solve_ports

# The unselected rows and columns, in shares of the read voltage.
BIAS = {"grounded": (0, 0), "floating": (0, 0), "half": (1 / 2, 1 / 2), "third": (1 / 3, 2 / 3)}


@dataclasses.dataclass(frozen=True)
class Tiles:
    """A layer's whole tiles, unused cells included. Lines count the rows, then the columns."""

    layout: Layout

    @property
    def whole(self) -> Layout:
        """The tiles as one array of single cells, of which each read selects a tile."""
        (down, across), tile = self.layout.tiles, self.layout.tile
        return Layout(1, (down * tile[0], across * tile[1]), tile, tile)

    def fill(self, cells: Array, unused: Scalar) -> Float[Array, "1 all_rows all_columns"]:
        """An array of cells in the layout `whole`."""
        layout = self.layout
        (down, across), used, unused = layout.tiles, layout.used, jnp.asarray(unused, cells.dtype)
        ends = [(0, -size % each, 0) for size, each in zip(layout.size, used, strict=True)]
        tiles = jax.lax.pad(to_columns(cells), unused, ends).reshape(down, used[0], across, used[1])
        rows, columns = layout.tile
        rest = [(0, 0, 0), (0, rows - used[0], 0), (0, 0, 0), (0, columns - used[1], 0)]
        return jax.lax.pad(tiles, unused, rest).reshape(1, *self.whole.size)

    def used(self, filled: Array) -> Float[Array, "cells rows outputs"]:
        """The inverse of `fill`."""
        layout, (rows, columns) = self.layout, self.layout.used
        tiles = self.split(filled)[:, :rows, :, :columns].reshape(layout.tiles[0] * rows, -1)
        return from_columns(tiles[: layout.size[0], : layout.size[1]], layout.cells)

    def split(self, filled: Array) -> Float[Array, "down tile_rows across tile_columns"]:
        """Tile by tile."""
        (down, across), (rows, columns) = self.layout.tiles, self.layout.tile
        return filled.reshape(down, rows, across, columns)

    def selected(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """For each read down or across: its tile, and its lines, or -1 beyond the layer's end."""
        layout = self.layout
        index = np.arange(layout.reads[axis] * layout.read[axis]).reshape(-1, layout.read[axis])
        tile, line = np.divmod(index, layout.used[axis])
        return tile[:, 0], np.where(index < layout.size[axis], line + axis * layout.tile[0], -1)

    def columns(self, outputs: Bool[Array, " outputs"] | None) -> tuple[Array, Array]:
        """`selected(1)`, with -1 also for the columns of any other than these outputs."""
        tile, lines = map(jnp.asarray, self.selected(1))
        if outputs is None:
            return tile, lines
        own = jnp.repeat(outputs, self.layout.cells)
        own = jnp.pad(own, (0, lines.size - len(own))).reshape(lines.shape)
        return tile, jnp.where(own, lines, -1)


class Response(NamedTuple):
    """A read senses `v @ matrix + sneak`. With w = (v, 1), it dissipates `w @ admittance @ w`.

    All are in siemens, for voltages in shares of the read voltage.
    """

    matrix: Array
    sneak: Array
    admittance: Array


def bias_of(scheme: str, rows: int, columns: int) -> np.ndarray:
    """Each line's share of the read voltage while it is not selected."""
    return np.repeat(np.array(BIAS[scheme], np.float32), (rows, columns))


def ports_of(
    g: Float[Array, "1 all_rows all_columns"], whole: Layout, ohms: Resistances
) -> Float[Array, "down across lines lines"]:
    """The admittance among the ends of each tile's lines."""
    if ohms.couple:
        effective, drivers, sinks = (m.transpose(2, 3, 0, 1) for m in solve_ports(g, whole, ohms))
    else:
        effective = whole.to_reads(ohms.behind_access(g)).transpose(1, 3, 2, 0)
        drivers, sinks = (jnp.zeros((*whole.reads, n, n), g.dtype) for n in whole.read)
    ports = jnp.block([[drivers, -effective], [-effective.swapaxes(2, 3), sinks]])
    # No current leaves but through a line, which gives the diagonal without a cancellation.
    eye = jnp.eye(sum(whole.read), dtype=bool)
    return jnp.where(eye, -jnp.where(eye, 0, ports).sum(-1, keepdims=True), ports)


def respond(
    ports: Float[Array, "lines lines"], bias: np.ndarray | None, rows: Array, columns: Array
) -> Response:
    """One read of these lines of a tile. The others are at their `bias`, or without one float."""
    lines, count = jnp.concatenate([rows, columns]), len(rows)
    real, free = lines >= 0, (jnp.arange(len(ports))[:, None] != lines).all(1)
    coupling = ports[lines] * real[:, None]
    own, toward = coupling[:, lines] * real, coupling * free
    held = jnp.zeros(len(ports), ports.dtype) if bias is None else jnp.where(free, bias, 0)
    if bias is None:
        # Conductances span many decades, so the lines are scaled alike. A trace of leakage keeps
        # a part that is cut off from all selected lines from being singular.
        diagonal = jax.lax.stop_gradient(ports.diagonal())
        scale = free * jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        leak = jnp.where(free & (diagonal > 0), 2 * jnp.finfo(ports.dtype).eps, 1)
        inner, scaled = scale[:, None] * ports * scale + jnp.diag(leak), toward * scale
        own -= dot(scaled, jnp.linalg.solve(inner, scaled.T))
    pull, idle = dot(toward, held)[:, None], dot(held, dot(ports, held))
    admittance = jnp.block([[own[:count, :count], pull[:count]], [pull[:count].T, idle]])
    return Response(-own[:count, count:], -pull[count:, 0], admittance)


def read_tiles(
    ports: Float[Array, "down across lines lines"],
    layout: Layout,
    scheme: str,
    outputs: Bool[Array, " outputs"] | None = None,
) -> tuple[
    Float[Array, "cells rows outputs"],
    Float[Array, "cells down outputs"],
    Float[Array, "down read_rows+1 read_rows+1"],
]:
    """The `Response` of all reads of a layer, or of some outputs. Admittances are summed across."""
    tiles = Tiles(layout)
    bias = None if scheme == "floating" else bias_of(scheme, *layout.tile)

    def along(row: tuple[Array, Array]) -> Response:
        @jax.checkpoint
        def one(column: tuple[Array, Array]) -> Response:
            def read() -> Response:
                return respond(ports[row[0], column[0]], bias, row[1], column[1])

            def skip() -> Response:
                return jax.tree.map(jnp.zeros_like, jax.eval_shape(read))

            return read() if outputs is None else jax.lax.cond((column[1] >= 0).any(), read, skip)

        return jax.lax.map(one, tiles.columns(outputs))

    def as_cells(reads: Float[Array, "down across n read_columns"]) -> Array:
        columns = reads.swapaxes(1, 2).reshape(-1, layout.reads[1] * layout.read[1])
        return from_columns(columns[:, : layout.size[1]], layout.cells)

    matrix, sneak, admittance = jax.lax.map(along, tiles.selected(0))
    return as_cells(matrix)[:, : layout.size[0]], as_cells(sneak[:, :, None]), admittance.sum(1)
