"""The numbers that are fitted, and the currents and their slopes at any values of them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._read_back import share_read_back
from hwaware.crossbar._resistances import RESISTANCES, Resistances
from hwaware.crossbar._whole_array import column_currents
from hwaware.crossbar.fitting._measured import Measured
from hwaware.devices import Stanford

NUMBERS = (*RESISTANCES, "gain_error", "offset_current")
# The last coordinate is 1 / v0^2, in which a cell's current is linear at first.
NAMES = (*NUMBERS, "v0")
OHMS, GAIN, OFFSET, BEND = len(RESISTANCES), *range(len(RESISTANCES), len(NAMES))
READ_BACKS = (None, "cell", "row", "column")
MOST_LOST = 0.95  # of the read voltage, on its way to a cell that is read back


class Candidate(NamedTuple):
    """The choices that no gradient can make."""

    read_back: str | None
    nonlinear: bool


def units_of(measured: Measured) -> np.ndarray:
    """For each of `NAMES`, the amount that changes the currents by about their own size."""
    (rows, columns), siemens = measured.conductance.shape, measured.conductance.mean()
    cells = np.array([columns**2 / 2, rows**2 / 2, columns, rows, 1])
    amperes, volts = np.sqrt(np.mean(measured.ideal**2)), np.abs(measured.voltages).max()
    return np.array([*1 / (siemens * cells), 1, amperes, 6 / volts**2])


def lost(ohms: Float[Array, " 5"], g: Array, mode: Array | int) -> Float[Array, "rows columns"]:
    """The share of the voltage that each cell loses as it is read back by `READ_BACKS[mode]`."""
    layout, circuit = Layout.alone(*g.shape), Resistances(*ohms)
    shares = (share_read_back(g[None], layout, circuit, str(name))[0] for name in READ_BACKS[1:])
    return 1 - jnp.stack([jnp.ones_like(g), *shares])[mode]


@jax.jit
def reachable(values: Array, free: Array, g: Array, mode: Array) -> Array:
    """The values, with the free resistances scaled down until cells could read back as `g`."""
    moves, ohms = free[:OHMS], values[:OHMS]
    room = MOST_LOST - lost(jnp.where(moves, 0, ohms), g, mode)
    excess = (lost(jnp.where(moves, ohms, 0), g, mode) / room).max()
    return values.at[:OHMS].divide(jnp.where(moves & (excess > 1), excess, 1))


@functools.partial(jax.jit, static_argnames="nonlinear")
def currents_and_slopes(
    values: Array, free: Array, g: Array, v: Array, mode: Array, nonlinear: bool
) -> tuple[Float[Array, "inputs columns"], Float[Array, "inputs columns names"]]:
    """`column_currents` and its Jacobian. `mode` is traced, so that all compile as one."""
    inside = np.array([*range(OHMS), *[BEND] * nonlinear])

    def solve(moved: Array) -> tuple[Array, Array]:
        at = reachable(values.at[inside].set(moved), free, g, mode)
        circuit = Hardware().replace(**dict(zip(RESISTANCES, at[:OHMS], strict=True)))
        if nonlinear:
            circuit = circuit.replace(nonlinear=True, device=Stanford(v0=at[BEND] ** -0.5))
        return (column_currents(g / (1 - lost(at[:OHMS], g, mode)), v, circuit),) * 2

    inner, raw = jax.jacfwd(solve, has_aux=True)(values[inside])
    gain = 1 + values[GAIN]
    slopes = jnp.zeros((*raw.shape, len(NAMES))).at[..., inside].set(gain * inner)
    return gain * raw + values[OFFSET], slopes.at[..., GAIN].set(raw).at[..., OFFSET].set(1)
