"""From the conductances that a chip reads back through its own circuit, to those of its cells.

To read a cell back, its row is driven and its column is sensed. If the rest of the column is
switched on too, with its rows at 0 V, those cells take a part of the current. By reciprocity, each
reading G is also the current in that cell when the sink is at 1 V. The column has then fallen by
the closed form's `b` of the readings, so the inverse is exact and needs no solve:

    1 / g = (1 - b) / G - (the ohms of the cell's own row and transistor)

With a row switched on, rows and columns change places.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware.crossbar._fast_wires import loads, paths
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._resistances import Resistances

LEAST_SHARE = 0.01  # A reading that even a short could not give has to end somewhere.


def share_read_back(
    read: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances, mode: str
) -> Float[Array, "cells rows outputs"]:
    """G / g, which is the share of the read voltage that reaches each cell as it is read back."""
    (a, b), (along, down) = loads(read, layout, ohms), paths(layout, ohms)
    a, b = a if mode == "row" else along * read, b if mode == "column" else down * read
    return (1 - a - b - ohms.access * read).astype(read.dtype)


_compiled_share = jax.jit(share_read_back, static_argnums=(1, 3))


def checked_share(read: Array | np.ndarray, hardware: Hardware) -> np.ndarray:
    """`share_read_back` of one array on its own, whose readings must be known, and possible."""
    circuit = Layout.alone(*read.shape), Resistances.of(hardware), hardware.read_back
    with jax.ensure_compile_time_eval():
        share = np.asarray(_compiled_share(read[None], *circuit))[0]
    if share.min() < LEAST_SHARE:
        raise InputError("no cells could read back such conductances through these resistances")
    return share


def own_conductances(
    read: Float[Array, "cells rows outputs"], layout: Layout, ohms: Resistances, mode: str | None
) -> Float[Array, "cells rows outputs"]:
    """The siemens of cells that read back as `read`, where `mode` is `Hardware.read_back`."""
    if mode is None:
        return read
    return read / jnp.maximum(share_read_back(read, layout, ohms, mode), LEAST_SHARE)
