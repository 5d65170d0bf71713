"""How often a layer's rows are driven, and what its cells then dissipate."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware._linalg import einsum
from hwaware._parameters import Scalar
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._fast_cells import bent
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._passive import BIAS
from hwaware.crossbar._timing import by_tile, count_rounds
from hwaware.crossbar._traits import is_nonlinear
from hwaware.crossbar.cost._load import Load, nonlinear_watts


class Traffic(NamedTuple):
    """Sums over the vectors v on a layer's rows, in shares of the read voltage.

    Attributes:
        vectors: Their number. Each pass of a bit-serial input is one.
        busy: Those of them that carry anything.
        pulses: The sum of v squared.
        groups: The groups of rows that carry anything.
        rounds: The same, in the busiest tile for each vector.
        siemens: The watts of the reads of those groups, per squared read voltage.
    """

    vectors: Scalar
    busy: Scalar
    pulses: Scalar
    groups: Scalar
    rounds: Scalar
    siemens: Scalar


def count_traffic(
    volts: Float[Array, "vectors rows"], load: Load, hardware: Hardware, layout: Layout
) -> Traffic:
    """The exact traffic of some vectors."""
    split, rows = layout.split_rows(volts, 1), layout.read[0]
    active = (split != 0).any(-1).astype(volts.dtype)
    if load.admittance is None:
        pulses = jnp.square(volts).sum()
        siemens = (active * nonlinear_watts(split, load, hardware)).sum()
    else:
        # The bias is one more source, which is on while a group is read.
        sources = jnp.concatenate([split, active[..., None]], -1) if hardware.passive else split
        pairs = einsum("ndr,nds->drs", sources, sources)
        pulses = jnp.trace(pairs[:, :rows, :rows], axis1=1, axis2=2).sum()
        siemens = (pairs * load.admittance).sum()
    busy, rounds = active.max(-1).sum(), count_rounds(active, layout).sum()
    return Traffic(float(len(volts)), busy, pulses, active.sum(), rounds, siemens)


def expect_traffic(
    spikes: Float[Array, " rows"],
    vectors: int,
    row_siemens: Float[Array, " rows"],
    hardware: Hardware,
    layout: Layout,
) -> Traffic:
    """The traffic from spike counts alone, as if rows were independent and met no resistance."""
    active = vectors * (1 - (1 - layout.split_rows(spikes / vectors, 0)).prod(-1))
    siemens = (spikes * row_siemens).sum()
    if hardware.passive:
        siemens += _unselected(spikes, active, row_siemens, hardware, layout)
    busy = vectors * (1 - (1 - spikes / vectors).prod())
    return Traffic(vectors, busy, spikes.sum(), active.sum(), count_rounds(active, layout), siemens)


def _unselected(
    spikes: Array, active: Array, row_siemens: Array, hardware: Hardware, layout: Layout
) -> Array:
    """What the other cells of a passive tile add. Floating lines count as grounded."""

    def watts(share: float) -> Scalar:
        return share * (bent(jnp.float32(share), hardware) if is_nonlinear(hardware) else share)

    (row, column), off = BIAS[str(hardware.passive)], at_full_input(hardware)[1]
    # Each row's cells, once for each read across that leaves their column out.
    turns, tile_row = layout.reads[1] / layout.tiles[1], layout.tile[1] * layout.reads[1] * off
    beside = (turns - 1) * (row_siemens - layout.size[1] * off) + tile_row - layout.size[1] * off
    unused = watts(row) * layout.size[1] * off
    unused += watts(row - column) * (tile_row - layout.size[1] * off)
    # Each row while it is not selected, over an unused one.
    waiting = watts(row) * row_siemens + watts(row - column) * beside - unused
    in_tile = by_tile(layout.split_rows(waiting, 0).sum(-1), layout).sum(-1)
    reads = (by_tile(active, layout).sum(-1) * (in_tile + layout.tile[0] * unused)).sum()
    selected = layout.split_rows(watts(-column) * beside - waiting - unused, 0).sum(-1)
    driven = (watts(1 - column) - watts(-column)) * beside
    return reads + (active * selected).sum() + (spikes * driven).sum()
