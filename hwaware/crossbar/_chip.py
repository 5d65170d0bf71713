"""One die, and what it does to the conductances that are programmed into it."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jaxtyping import Array, Float, Int

from hwaware import devices
from hwaware._errors import InputError
from hwaware._parameters import Scalar, is_zero
from hwaware._random import normal, uniform
from hwaware.crossbar._gradients import gradient_only, straight_through
from hwaware.crossbar._hardware import Hardware, has_faults
from hwaware.crossbar._layout import Layout, from_columns


class _Draw(enum.IntEnum):
    """Each effect has its own stream, so turning one on leaves the others' draws alone."""

    FAULTS = 0
    VARIATION = 1
    LOGNORMAL = 2
    MIRRORS = 3
    CYCLE = 4
    PROGRAMMING = 5
    DRIFT = 6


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
    rows, columns = np.arange(shape[1])[:, None], layout.column_index[:, None]
    if hardware.fault_pattern == "row":
        lines = uniform(chip.key, (shape[1], layout.tiles[1]), _Draw.FAULTS)
        draw = lines[rows, columns // layout.used[1]]
    elif hardware.fault_pattern == "column":
        lines = uniform(chip.key, (layout.tiles[0], layout.size[1]), _Draw.FAULTS)
        draw = lines[rows // layout.used[0], columns]
    else:
        draw = uniform(chip.key, shape, _Draw.FAULTS)
    on, off = draw < hardware.stuck_lrs, draw > 1 - hardware.stuck_hrs
    return jnp.where(on, 1, jnp.where(off, -1, 0))


def realize(
    levels: Float[Array, "cells rows outputs"], hardware: Hardware, chip: Chip
) -> Float[Array, "cells rows outputs"]:
    """The siemens that cells take on this chip when they are programmed to `levels`."""
    device, shape = hardware.device, levels.shape
    target = device.g_off + (device.g_on - device.g_off) * levels
    gain: Scalar = 1.0
    if not is_zero(hardware.variation):
        gain = 1 + hardware.variation * (uniform(chip.key, shape, _Draw.VARIATION) - 0.5)
    if not is_zero(hardware.lognormal):
        gain *= jnp.exp(hardware.lognormal * normal(chip.key, shape, _Draw.LOGNORMAL))
    if hardware.verify_tolerance is not None:
        # The programmer reads the cell itself, so it undoes the gain as far as the range allows.
        wanted = target / gain
        reached = jnp.clip(wanted, device.g_off, device.g_on)
        target = straight_through(reached, jnp.where(reached == wanted, wanted, target))
    g = _written(target, hardware, chip)
    faults = stuck_at_faults(hardware, chip, shape)
    if faults is not None:
        g = jnp.where(faults > 0, device.g_on, jnp.where(faults < 0, device.g_off, g))
    g *= gain
    if chip.conductances is not None:
        measured = _measured("conductance", chip.conductances, Layout.of(hardware, shape))
        g = jnp.where(jnp.isnan(measured), g, jnp.maximum(measured, 0) + gradient_only(g))
    return g.astype(levels.dtype)


def mirror_gains(hardware: Hardware, chip: Chip, shape: tuple[int, ...]) -> Array | float:
    """The gain that each column meets in each read down, `(cells, down, outputs)`.

    A tile has one mirror for each column of a read, and its multiplexer shares them.
    """
    if is_zero(hardware.mirror_mismatch):
        return 1.0
    layout = Layout.of(hardware, shape)
    error = normal(chip.key, (*layout.tiles, layout.read[1]), _Draw.MIRRORS)
    down = np.arange(layout.reads[0])[:, None] * layout.read[0] // layout.used[0]
    columns = layout.column_index[:, None]
    mine = error[down, columns // layout.used[1], columns % layout.read[1]]
    return jnp.maximum(1 + hardware.mirror_mismatch * mine, 0)


def _written(target: Array, hardware: Hardware, chip: Chip) -> Array:
    """Healthy cells after programming and `hardware.time` seconds of drift."""
    device, shape, g = hardware.device, target.shape, target
    key = jax.random.fold_in(chip.key, chip.cycle)
    if hardware.verify_tolerance is not None:
        g = straight_through(1 / _verified(1 / g, hardware, key), g)
    elif not is_zero(hardware.cycle_variation):
        g *= 1 + hardware.cycle_variation * (uniform(key, shape, _Draw.CYCLE) - 0.5)
    if not is_zero(hardware.drift):
        g *= jnp.maximum(hardware.time, 1.0) ** -hardware.drift
    if device.noise is None and is_zero(hardware.programming_noise):
        return g
    sigma = hardware.programming_noise * device.g_on
    if device.noise is not None:
        shift, own, spread = device.noise.moments(target, hardware.time)
        g += shift + spread * normal(key, shape, _Draw.DRIFT)
        sigma = jnp.sqrt(sigma**2 + own**2 + 1e-30)
    return jnp.maximum(g + sigma * normal(key, shape, _Draw.PROGRAMMING), 0)


def _verified(resistance: Array, hardware: Hardware, key: Array) -> Array:
    resistance, hardware = jax.lax.stop_gradient((resistance, hardware))
    assert hardware.verify_tolerance is not None
    return devices.program_and_verify(
        hardware.device,
        resistance,
        key,
        cycle_variation=hardware.cycle_variation,
        read_noise=hardware.read_noise,
        tolerance=hardware.verify_tolerance,
    ).resistance


def _measured(what: str, columns: Array, layout: Layout) -> Array:
    if columns.shape != layout.size:
        raise InputError(f"the {what} map is {columns.shape}, but the layer takes {layout.size}")
    return from_columns(jnp.asarray(columns), layout.cells)
