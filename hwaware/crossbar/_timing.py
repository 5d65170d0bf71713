"""When each read happens. The network, its cost and its netlist all keep this time.

The tiles of a layer work side by side, in rounds. In each round a tile takes its next group of
rows that carries anything, and steps through its reads across, one slot each. The busiest tile
sets the number of rounds.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, Shaped

from hwaware.crossbar._layout import Layout


def by_tile(
    groups: Shaped[Array, "*vectors down"], layout: Layout
) -> Shaped[Array, "*vectors tiles each"]:
    """The groups of rows in each tile down, padded with zeros."""
    each = most_rounds(layout)
    padding = [(0, 0)] * (groups.ndim - 1) + [(0, layout.tiles[0] * each - layout.reads[0])]
    return jnp.pad(groups, padding).reshape(*groups.shape[:-1], layout.tiles[0], each)


def most_rounds(layout: Layout) -> int:
    """The groups of rows in the fullest tile."""
    return min(layout.used[0] // layout.read[0], layout.reads[0])


def count_rounds(active: Shaped[Array, "*vectors down"], layout: Layout) -> Array:
    """The rounds that each vector takes, given the groups that carry anything."""
    return by_tile(active, layout).sum(-1).max(-1)


def rounds_left(active: Bool[Array, "vectors down"], layout: Layout) -> Int[Array, "vectors down"]:
    """The rounds that follow each group's own. A silent group counts with the next that is read."""
    tiles = by_tile(active.astype(jnp.int32), layout)
    before = (tiles.cumsum(-1) - tiles).reshape(len(active), math.prod(tiles.shape[1:]))
    return jnp.maximum(count_rounds(active, layout)[:, None] - 1 - before[:, : layout.reads[0]], 0)


def count_slots(layout: Layout, banks: int = 1) -> int:
    """The reads across in one round. A bank reads only its own columns."""
    across = math.ceil(layout.size[1] // banks / layout.read[1])
    return min(across, layout.used[1] // layout.read[1])


def slots_of(places: Int[Array, " outputs"], layout: Layout) -> Int[Array, " outputs"]:
    """The slot of the outputs at these places. An output's cells count as read with its last."""
    return ((places + 1) * layout.cells - 1) % layout.used[1] // layout.read[1]
