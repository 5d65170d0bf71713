"""One die, and what it does to the conductances that are programmed into it."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._parameters import Scalar, is_zero
from hwaware._random import fold_in, normal
from hwaware.crossbar._gradients import gradient_only
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._layout import Layout, from_columns, to_columns
from hwaware.crossbar._traits import has_faults
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells, Draws
from hwaware.crossbar.flaws._cycle_variation import CycleVariation
from hwaware.crossbar.flaws._drift import Drift
from hwaware.crossbar.flaws._lognormal import Lognormal
from hwaware.crossbar.flaws._own import applied, cells_for
from hwaware.crossbar.flaws._programming_noise import ProgrammingNoise
from hwaware.crossbar.flaws._stuck_cells import StuckCells, draw_faults
from hwaware.crossbar.flaws._variation import Variation
from hwaware.crossbar.flaws._verify import Verify, trimmed


class _Draw(enum.IntEnum):
    """Each effect has its own stream, so turning one on leaves the others' draws alone."""

    FAULTS = 0
    VARIATION = 1
    LOGNORMAL = 2
    MIRRORS = 3
    CYCLE = 4
    PROGRAMMING = 5  # and 6 to 8, for the device's own drift and 1/f noise
    GAINS = 9
    OFFSETS = 10
    COMPARATORS = 11


class Chip(struct.PyTreeNode):
    """The part of one die that holds one layer.

    Its variation and faults follow from `key` and the hardware's statistics. They are drawn
    where they are used, so a chip takes no memory, and a Monte Carlo study is a `vmap` or `scan`
    over keys. Maps are `(rows, columns)` as on the chip, where each output has several columns.

    Attributes:
        key: The identity of the die.
        cycle: How often it has been programmed. Each cycle has its own programming errors.
        faults: Measured faults, in place of drawn ones: 1 stuck on, -1 stuck off, 0 healthy.
        conductances: Measured siemens, in place of simulated ones, or NaN where not measured.
        rows: The input that drives each row. None keeps their order.
        columns: The output that each group of columns feeds. None keeps their order.
        repair: Choose each weight's cells around the faults.
    """

    key: Array
    cycle: Int[Array, ""] | int = 0
    faults: Int[Array, "rows columns"] | None = None
    conductances: Float[Array, "rows columns"] | None = None
    rows: Int[Array, " rows"] | None = None
    columns: Int[Array, " outputs"] | None = None
    repair: bool = struct.field(pytree_node=False, default=False)


def as_chip(chip: Chip | Array) -> Chip:
    """A chip, or the one that a PRNG key stands for."""
    chip = chip if isinstance(chip, Chip) else Chip(chip)
    try:
        if jax.eval_shape(jax.random.key_data, chip.key).ndim == 1:
            return chip
    except TypeError:
        pass
    raise InputError(f"a chip needs one PRNG key, such as jax.random.key(0), not {chip.key!r}")


def stuck_at_faults(
    hardware: Hardware, chip: Chip, shape: tuple[int, ...]
) -> Int[Array, "cells rows outputs"] | None:
    """1 where a cell is stuck on and -1 where it is stuck off, or None if none can be."""
    layout = Layout.of(hardware, shape)
    if chip.faults is not None:
        return _measured("fault", chip.faults, layout).astype(jnp.int32)
    if not has_faults(hardware):
        return None
    return draw_faults(hardware, layout, Draws(chip.key, shape, _Draw.FAULTS))


def realize(
    levels: Float[Array, "cells rows outputs"], hardware: Hardware, chip: Chip
) -> Float[Array, "cells rows outputs"]:
    """The siemens that cells take on this chip when they are programmed to `levels`.

    The built-in flaws act cell by cell, so they take the arrays as they are here. A user's flaw
    gets them as they lie on the chip.
    """
    device, shape = hardware.device, levels.shape
    g = target = device.g_off + (device.g_on - device.g_off) * levels
    found = stuck_at_faults(hardware, chip, shape)
    faults = jnp.zeros(shape, int) if found is None else found
    keys = chip.key, fold_in(chip.key, chip.cycle)

    def through(flaw: Flaw, g: Any, aim: Array, stream: int = 0) -> Array:
        die, programming = (Draws(key, shape, stream) for key in keys)
        return flaw.apply(g, Cells(hardware, aim, faults, die, programming))

    # A cell's own gain comes last, since it holds for a stuck cell too. Verifying needs it first.
    gain: Scalar = 1.0
    if not is_zero(hardware.variation):
        gain = through(Variation(spread=hardware.variation), gain, target, _Draw.VARIATION)
    if not is_zero(hardware.lognormal):
        gain = through(Lognormal(sigma=hardware.lognormal), gain, target, _Draw.LOGNORMAL)
    aim = target
    if hardware.verify_tolerance is not None:
        aim = trimmed(target, gain, device)
        g = through(Verify(tolerance=hardware.verify_tolerance), aim, aim)
    elif not is_zero(hardware.cycle_variation):
        g = through(CycleVariation(spread=hardware.cycle_variation), g, aim, _Draw.CYCLE)
    if not is_zero(hardware.drift):
        g = through(Drift(exponent=hardware.drift), g, aim)
    if device.noise is not None or not is_zero(hardware.programming_noise):
        g = through(ProgrammingNoise(share=hardware.programming_noise), g, aim, _Draw.PROGRAMMING)
    if found is not None:
        g = through(StuckCells(), g, aim)
    g *= gain
    for flaw in hardware.flaws:
        known = to_columns(target), to_columns(faults), chip.key, chip.cycle
        g = from_columns(applied(flaw, to_columns(g), cells_for(flaw, hardware, *known)), shape[0])
    if chip.conductances is not None:
        measured = _measured("conductance", chip.conductances, Layout.of(hardware, shape))
        g = jnp.where(jnp.isnan(measured), g, jnp.maximum(measured, 0) + gradient_only(g))
    return g.astype(levels.dtype)


class Periphery(NamedTuple):
    """What each column meets in each read down, `(cells, down, outputs)`, or None if it is ideal.

    A tile has one set for the columns of a read, and its multiplexer shares them. The offsets are
    per read voltage.
    """

    gain: Array | None
    offset: Array | None
    threshold: Array | None
    mirror: Array | None


def periphery_of(hardware: Hardware, chip: Chip, shape: tuple[int, ...]) -> Periphery:
    """This chip's sensing of a layer of cells of this shape."""
    layout = Layout.of(hardware, shape)
    down = np.arange(layout.reads[0])[:, None] * layout.read[0] // layout.used[0]
    columns = layout.column_index[:, None]

    def drawn(sigma: Scalar, stream: _Draw) -> Array:
        if is_zero(sigma):
            return jnp.zeros((shape[0], layout.reads[0], shape[2]), jnp.float32)
        error = normal(chip.key, (*layout.tiles, layout.read[1]), stream)
        return sigma * error[down, columns // layout.used[1], columns % layout.read[1]]

    gain = offset = threshold = mirror = None
    if not is_zero(hardware.gain_error, hardware.gain_mismatch):
        gain = jnp.maximum(1 + drawn(hardware.gain_mismatch, _Draw.GAINS), 0)
        gain *= 1 + hardware.gain_error
    if not is_zero(hardware.offset_current, hardware.offset_mismatch):
        offset = hardware.offset_current + drawn(hardware.offset_mismatch, _Draw.OFFSETS)
        offset /= hardware.read_voltage
    if hardware.mapping == "gated" and not is_zero(hardware.comparator_offset):
        threshold = drawn(hardware.comparator_offset, _Draw.COMPARATORS) / hardware.read_voltage
    if not is_zero(hardware.mirror_mismatch):
        mirror = jnp.maximum(1 + drawn(hardware.mirror_mismatch, _Draw.MIRRORS), 0)
    return Periphery(gain, offset, threshold, mirror)


def _measured(what: str, columns: Array, layout: Layout) -> Array:
    if columns.shape != layout.size:
        raise InputError(f"the {what} map is {columns.shape}, but the layer takes {layout.size}")
    return from_columns(jnp.asarray(columns), layout.cells)
