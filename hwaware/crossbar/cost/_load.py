"""What a layer's sources meet when a group of rows is read, summed over its reads across.

Voltages are in shares of the read voltage, and watts are per its square. A bank selects only its
own columns, so in a passive tile those of other banks are biased like any other.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from hwaware._parameters import is_zero
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._nonlinear import number_of, patterns_of, solve_down
from hwaware.crossbar._passive import Tiles, ports_of, read_tiles
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._traits import is_nonlinear
from hwaware.crossbar._wires import solve_reads

_TABLE_ROWS = 8


class Load(NamedTuple):
    """One bank's load, in one of three forms.

    Attributes:
        admittance: Ohmic cells dissipate v Y v. In a passive tile v ends in a 1, for the bias.
        table: The watts of nonlinear cells, for each pattern of 0 and 1 on a few rows.
        circuit: Their own siemens and the bank's outputs, to be solved for any other input.
    """

    admittance: Float[Array, "down sources sources"] | None = None
    table: Float[Array, "down patterns"] | None = None
    circuit: tuple[Float[Array, "cells rows outputs"], Bool[Array, " outputs"]] | None = None

    @property
    def dtype(self) -> np.dtype:
        """That of the cells."""
        return jax.tree.leaves(self)[0].dtype


def loads_of(
    g: Float[Array, "cells rows outputs"],
    hardware: Hardware,
    banks: Bool[Array, "banks outputs"],
    binary: bool,
) -> Load:
    """A stack of each bank's load, for cells of `g` siemens of their own."""
    layout, ohms = Layout.of(hardware, g.shape), Resistances.of(hardware)
    ports = None
    if hardware.passive and not is_nonlinear(hardware):
        tiles = Tiles(layout)
        ports = ports_of(tiles.fill(g, hardware.device.g_off), tiles.whole, ohms)

    def of_bank(outputs: Array) -> Load:
        if is_nonlinear(hardware):
            load = Load(circuit=(g, outputs))
            if not binary or layout.read[0] > _TABLE_ROWS:
                return load
            every = jnp.asarray(patterns_of(layout.read[0]), g.dtype)[:, None]
            return Load(table=nonlinear_watts(every.repeat(layout.reads[0], 1), load, hardware).T)
        if ports is not None:
            return Load(read_tiles(ports, layout, str(hardware.passive), outputs)[2])
        selected = jnp.where(outputs, g, 0)
        if is_zero(ohms):
            return Load(jax.vmap(jnp.diag)(layout.split_rows(selected.sum((0, 2)), 0)))
        return Load(solve_reads(selected, layout, ohms)[1])

    return jax.lax.map(of_bank, banks)


def nonlinear_watts(
    shares: Float[Array, "vectors down read_rows"], load: Load, hardware: Hardware
) -> Float[Array, "vectors down"]:
    """What each group of rows dissipates, if it is read."""
    down = np.arange(shares.shape[1])
    if load.table is not None:
        return load.table[down, number_of(shares)]
    assert load.circuit is not None
    g, outputs = load.circuit

    def watts(group: tuple[Array, Array]) -> Array:
        return solve_down(g, hardware, *group, binary=False, outputs=outputs)[1]

    return jax.lax.map(watts, (down, shares.swapaxes(0, 1))).T
