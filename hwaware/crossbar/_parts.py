"""What a layer may know and change of a programmed array, whose fields are private."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from hwaware.crossbar._converters import RangeIs
from hwaware.crossbar._hardware import Hardware, Specialized
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._programmed import Programmed
from hwaware.crossbar._readout import read
from hwaware.crossbar._traits import READ_NOISES

_BY_OUTPUT = ("_g", "_mirrors", "_curves", "_at_rest", "_thresholds", "_unsolved", "_accumulators")


class Parts(NamedTuple):
    """An array's design, the effective siemens of its cells, its rows' order and input range."""

    hardware: Hardware
    layout: Layout
    siemens: Float[Array, "cells rows outputs"]
    rows: Array | None
    input_range: Array | None


def parts_of(array: Programmed) -> Parts:
    """A view of the array."""
    return Parts(array._hardware, array._layout, array._g, array._rows, array._input_range)


class Ranges(struct.PyTreeNode):
    """The ranges of a layer's converters. None and zero are not calibrated.

    Attributes:
        dac: The input that gives the full read voltage.
        adc: The lowest and the highest current, per read voltage.
        dac_is: What is known of `dac`, even if it is traced.
    """

    dac: Array | None
    adc: Array | None
    dac_is: RangeIs = struct.field(pytree_node=False)


def ranges_of(array: Programmed) -> Ranges:
    """Those of its converters."""
    return Ranges(array._input_range, array._adc_range, array._range_is)


def with_ranges(array: Programmed, ranges: Ranges) -> Programmed:
    """The array with these ranges for its converters."""
    return array.replace(_input_range=ranges.dac, _adc_range=ranges.adc, _range_is=ranges.dac_is)


def with_quiet_reads(array: Programmed) -> Programmed:
    """The array without the noises that each read draws."""
    quiet = jax.tree.map_with_path(
        lambda path, value: 0.0 if path[0].name in READ_NOISES else value, array._hardware
    )
    return array.replace(_design=Specialized(quiet))


def in_units_of(array: Programmed, unit: float) -> Programmed:
    """The array with its outputs divided by `unit`."""
    if (held := array._accumulators) is not None:
        array = array.replace(_accumulators=held._replace(unit=held.unit / unit))
    return array.replace(_mirrors=array._mirrors / unit, _offset=array._offset / unit)


def read_banks(
    array: Programmed,
    x: Float[Array, "*batch banks inputs"],
    key: Array | None,
    *,
    spikes: bool,
    exact: bool,
) -> Float[Array, "*batch outputs"]:
    """Each bank of inputs drives the rows while its share of the columns is read."""
    banks, outputs = x.shape[-2], array._g.shape[2]

    def split(cells: Array) -> Array:
        cells = jnp.broadcast_to(cells, (*cells.shape[:-1], outputs))
        return cells.reshape(*cells.shape[:-1], banks, -1)

    def one(x: Array, columns: dict[str, Any], key: Array | None) -> Array:
        bank = array.replace(**columns)
        if array._unsolved is not None:
            bank = bank.replace(_unsolved=columns["_unsolved"]._replace(g=array._unsolved.g))
        return read(bank, x, key, spikes=spikes, exact=exact)

    if banks == 1:
        return read(array, x[..., 0, :], key, spikes=spikes, exact=exact)
    columns = {name: getattr(array, name) for name in _BY_OUTPUT}
    if array._unsolved is not None:  # A bank's rows drive all columns, as with ohmic cells.
        columns["_unsolved"] = columns["_unsolved"]._replace(g=None)
    columns["_offset"] = jnp.atleast_1d(array._offset)
    keys = None if key is None else jax.random.split(key, banks)
    y = jax.vmap(one, (-2, -2, 0), -2)(x, jax.tree.map(split, columns), keys)
    return y.reshape(*x.shape[:-2], outputs)
