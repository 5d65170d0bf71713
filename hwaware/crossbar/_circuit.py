"""A layer's cells in their circuit: what each read senses, as matrices."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._fast_cells import NODES, bent, gain_at
from hwaware.crossbar._fast_wires import attenuate
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._passive import BIAS, Tiles, ports_of, read_tiles
from hwaware.crossbar._read_back import own_conductances
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._traits import is_nonlinear
from hwaware.crossbar._wires import solve_cells

_NO_OHMS = Resistances(0.0, 0.0)


class Connected(NamedTuple):
    """Currents per read voltage. With nonlinear cells they are those of the fast form.

    Attributes:
        g: What each cell adds at full input.
        curves: The same for the fast form's other nodes.
        sneak: What each read senses while its rows are silent.
    """

    g: Float[Array, "cells rows outputs"]
    curves: Float[Array, "nodes cells rows outputs"] | None
    sneak: Float[Array, "cells down outputs"] | None


def own_cells(g: Array, hardware: Hardware) -> Float[Array, "cells rows outputs"]:
    """The siemens of the cells themselves, where `g` may be what the chip reads back."""
    layout, ohms = Layout.of(hardware, g.shape), Resistances.of(hardware)
    return own_conductances(g, layout, ohms, hardware.read_back)


def connect(g: Float[Array, "cells rows outputs"], hardware: Hardware, fast: bool) -> Connected:
    """For cells of `g` siemens of their own. `fast` takes the closed form for the resistances."""
    layout, ohms = Layout.of(hardware, g.shape), Resistances.of(hardware)
    if hardware.passive:
        return _passive(g, Tiles(layout), hardware, fast)
    if fast or not ohms.couple:
        linear = attenuate(g, layout, ohms).astype(g.dtype)
    else:
        # The solve regroups the cells, and this has its result split over devices as they are.
        linear = jnp.where(jnp.isnan(g), g, solve_cells(g, layout, ohms))
    if not is_nonlinear(hardware):
        return Connected(linear, None, None)
    gain = gain_at(g, layout, hardware)
    return Connected(*_at_nodes(lambda share: linear * gain(share), linear, hardware), None)


def _passive(g: Array, tiles: Tiles, hardware: Hardware, fast: bool) -> Connected:
    scheme, ohms, whole = str(hardware.passive), Resistances.of(hardware), tiles.whole
    filled = tiles.fill(g, hardware.device.g_off)
    direct = attenuate(filled, whole, ohms).astype(g.dtype)
    reads = functools.partial(read_tiles, layout=tiles.layout, scheme=scheme)
    ports = ports_of(direct, whole, _NO_OHMS) if fast else ports_of(filled, whole, ohms)
    linear, sneak, _ = reads(ports)
    bias = BIAS[scheme][0]
    if not is_nonlinear(hardware):
        return Connected(linear, None, sneak if bias else None)
    gain = gain_at(filled, whole, hardware)
    if bias:
        sneak = reads(ports_of(direct * gain(jnp.asarray(bias, g.dtype)), whole, _NO_OHMS))[1]

    def at(share: Array) -> Array:
        # A sneak path shares the voltage among three cells, and so stays nearly ohmic.
        if scheme == "floating":
            return linear + tiles.used(direct * (gain(share) - 1))
        return linear * tiles.used(gain(share))

    return Connected(*_at_nodes(at, linear, hardware), sneak if bias else None)


def _at_nodes(
    chords: Callable[[Array], Array], at_rest: Array, hardware: Hardware
) -> tuple[Array, Array]:
    """The matrices that `terms` multiply. Spikes need only the first, so it is found apart."""
    shares = jnp.array([share for share in NODES[1:] if share], at_rest.dtype)
    others = jax.vmap(lambda share: chords(share) * share / bent(share, hardware))(shares)
    rest = at_rest * (at_full_input(hardware)[0] / hardware.device.g_on)
    curves = jnp.insert(others, NODES.index(0) - 1, rest.astype(at_rest.dtype), 0)
    return chords(jnp.ones((), at_rest.dtype)), curves
