"""Weights to a programmed array: codes, cells, this chip's flaws, and the wires."""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number, is_zero
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._chip import Chip, as_chip, periphery_of, realize, stuck_at_faults
from hwaware.crossbar._circuit import Connected, connect, own_cells
from hwaware.crossbar._coding import code_step, coding_of
from hwaware.crossbar._fast_wires import warn_outside_range
from hwaware.crossbar._gradients import gradient_only
from hwaware.crossbar._hardware import Hardware, Specialized, check_hardware
from hwaware.crossbar._joining import Accumulators
from hwaware.crossbar._layout import Layout, to_columns
from hwaware.crossbar._programmed import Programmed, Unsolved
from hwaware.crossbar._repair import choose_levels, choose_order
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._timing import slots_of
from hwaware.crossbar._traits import (
    follows_cells,
    has_accumulator,
    has_lossy_accumulator,
    is_nonlinear,
)


class Weights(struct.PyTreeNode):
    """What a layer stores: its kernel and, if `beta` is not 0, an adaptive one to subtract.

    `column_shares` are learned: each output's range, over its largest weight.
    """

    groups: Float[Array, "groups inputs outputs"]
    beta: float = struct.field(pytree_node=False, default=0.0)
    weight_range: float | None = struct.field(pytree_node=False, default=None)
    column_shares: Float[Array, " outputs"] | None = None

    @property
    def signs(self) -> np.ndarray:
        """The factor on each group's current (MSPAN, Eq. 16)."""
        return np.array([1, -self.beta][: len(self.groups)], np.float32)

    def worth(self, hardware: Hardware) -> np.ndarray:
        """The codes that each cell of an output adds when it is fully on."""
        return np.outer(self.signs, coding_of(hardware).worth).ravel()

    def cell_shape(self, hardware: Hardware) -> tuple[int, int, int]:
        """(cells, rows, outputs)."""
        return len(self.worth(hardware)), self.groups.shape[1], self.groups.shape[2]

    def in_codes(self, hardware: Hardware) -> tuple[Array, Array]:
        """The weights in steps of one code, and that step."""
        groups, shares = self.groups, self.column_shares
        if shares is not None and not hardware.column_scales:  # What they clipped stays clipped.
            limit = shares * jnp.abs(jax.lax.stop_gradient(groups)).max((0, 1))
            groups, shares = (
                jnp.where(jnp.abs(groups) > limit, jnp.sign(groups) * limit, groups),
                None,
            )
        step = code_step(groups, hardware, self.weight_range)
        step = step if shares is None else step * shares
        return groups / step, step

    def levels(self, hardware: Hardware, chip: Chip) -> Float[Array, "cells rows outputs"]:
        """The level that each cell is programmed to, in the chip's order."""
        coding, scaled = coding_of(hardware), self.in_codes(hardware)[0]
        if chip.rows is not None:
            scaled = scaled[:, chip.rows]
        if chip.columns is not None:
            scaled = scaled[:, :, chip.columns]
        levels = coding.levels(scaled)
        faults = stuck_at_faults(hardware, chip, levels.shape) if chip.repair else None
        if faults is None:
            return levels
        steps = None if coding.analog else np.tile(coding.steps, len(self.groups))
        return choose_levels(levels, faults, self.worth(hardware), steps)

    def remapped(self, hardware: Hardware, chip: Chip) -> Chip:
        """The chip with its rows, columns and cell levels chosen around its faults."""
        if chip.conductances is not None:
            raise InputError(
                "measured conductances fix the cells: remap first, then program and measure"
            )
        as_given = Chip(chip.key, faults=chip.faults)
        levels, _, faults = jax.device_get(program_cells(self, Specialized(hardware), as_given))
        if faults is None:
            return chip
        rows, columns = choose_order(levels, faults, self.worth(hardware))
        return chip.replace(rows=jnp.asarray(rows), columns=jnp.asarray(columns), repair=True)


def program(
    weights: Float[ArrayLike, "inputs outputs"],
    hardware: Hardware,
    chip: Chip | Array,
    *,
    weight_range: float | None = None,
    fast: bool = False,
) -> Programmed:
    """Program a matrix into a chip, to be read any number of times.

    Gradients reach the weights, straight through the rounding, and the hardware's real fields
    but for those that `Hardware` names.

    Args:
        weights: The matrix.
        hardware: The design.
        chip: A `Chip`, or the PRNG key of one.
        weight_range: Codes span minus to plus this. By default they span the weights.
        fast: For training. Use the fast forms for the wires and for nonlinear cells in place of
            the exact solves, and pass the weights' gradient straight through the whole array.
            With `column_scales`, `subtract_pairs`, `adc_range` or nonlinear cells, the gradient
            still follows the cells and the ADC.

    >>> array = program(jnp.array([[7.0], [-5.2]]), Hardware.preset("ideal"), jax.random.key(0))
    >>> array(jnp.ones(2)).round(3)
    Array([2.], dtype=float32)
    """
    stored, chip = _checked(weights, hardware, chip, weight_range)
    if fast:
        warn_outside_range(hardware)
    return program_weights(stored, Specialized(hardware), chip, fast)


def cell_conductances(
    weights: Float[ArrayLike, "inputs outputs"],
    hardware: Hardware,
    chip: Chip | Array,
    *,
    weight_range: float | None = None,
) -> Float[Array, "rows columns"]:
    """The siemens of each cell after `program`, before the wires, as the cells lie on the chip."""
    stored, chip = _checked(weights, hardware, chip, weight_range)
    return to_columns(program_cells(stored, Specialized(hardware), chip)[1])


def remap(
    weights: Float[ArrayLike, "inputs outputs"],
    hardware: Hardware,
    chip: Chip | Array,
    *,
    weight_range: float | None = None,
) -> Chip:
    """The chip, arranged to hold these weights around its faults. This does not run under `jit`."""
    stored, chip = _checked(weights, hardware, chip, weight_range)
    return stored.remapped(hardware, chip)


def _checked(
    weights: ArrayLike, hardware: Hardware, chip: Chip | Array, weight_range: float | None
) -> tuple[Weights, Chip]:
    check_hardware(hardware)
    matrix = jnp.asarray(weights)
    if matrix.ndim != 2 or matrix.size == 0:
        raise InputError(f"weights must be a matrix, not an array of shape {matrix.shape}")
    check_number("weights", matrix)
    if weight_range is not None:
        weight_range = float(check_number("weight_range", weight_range, above=0))
    matrix = matrix.astype(jnp.result_type(matrix, jnp.float32))
    return Weights(matrix[None], 0.0, weight_range), as_chip(chip)


@jax.jit
def program_cells(
    weights: Weights, design: Specialized, chip: Chip
) -> tuple[Array, Array, Array | None]:
    """Each cell's intended level, its siemens, and its fault, all `(cells, rows, outputs)`."""
    hardware = design.hardware
    levels = weights.levels(hardware, chip)
    return levels, realize(levels, hardware, chip), stuck_at_faults(hardware, chip, levels.shape)


@functools.partial(jax.jit, static_argnames="fast")
def program_weights(weights: Weights, design: Specialized, chip: Chip, fast: bool) -> Programmed:
    """`program` for a layer's checked weights."""
    hardware = design.hardware
    (on, off), coding = at_full_input(hardware), coding_of(hardware)
    straight = fast and not follows_cells(hardware)
    levels = (jax.lax.stop_gradient(weights) if straight else weights).levels(hardware, chip)
    compensates = hardware.drift_compensation and not is_zero(hardware.time)
    ages = [hardware, hardware.replace(time=0.0)] if compensates else [hardware]
    cells = [own_cells(realize(levels, age, chip), hardware) for age in ages]
    (g, curves, sneak), *new = _connected(cells, hardware, fast)
    gain, sensed, threshold, mirror = periphery_of(hardware, chip, g.shape)

    scaled, step = weights.in_codes(hardware)
    span, worth = on - off, weights.worth(hardware)[:, None, None]
    placed = step[chip.columns] if step.ndim and chip.columns is not None else step
    mirrors = placed / span * worth
    mirrors *= 1.0 if mirror is None else mirror
    unit = step * on / span * np.abs(coding.worth).min()
    if compensates:
        factor = _compensation(new[0].g, g, worth)
        factor = jax.lax.stop_gradient(factor) if fast else factor
        mirrors, unit = mirrors * factor, unit * factor
    # The offset mapping subtracts a digital term anyway, which then cancels the off current too.
    leak = coding.worth.sum() * off / span if hardware.mapping == "offset" else 0
    offset = step * (coding.bias - leak) * weights.signs.sum()
    if straight:
        groups = jnp.unstack(step * coding.tangent(scaled))
        ideal = functools.reduce(jnp.add, map(jnp.multiply, weights.signs, groups))
        offset += gradient_only(ideal if chip.rows is None else ideal[chip.rows])

    if gain is not None:
        by_row = Layout.of(hardware, g.shape).by_row(gain)
        g, curves = jax.tree.map(lambda x: (x * by_row).astype(x.dtype), (g, curves))
        sneak = None if sneak is None else sneak * gain
    at_rest = sensed if sneak is None else sneak if sensed is None else sneak + sensed
    columns = [g, mirrors, curves, at_rest, threshold, gain, sensed]
    back = None if chip.columns is None else jnp.argsort(chip.columns)
    if back is not None:
        columns = jax.tree.map(lambda x: x[..., back] if x.shape[-1] > 1 else x, columns)
    columns = jax.tree.map(lambda x: x.astype(levels.dtype), columns)
    g, mirrors, curves, at_rest, threshold, gain, sensed = columns
    places, layout = jnp.arange(g.shape[2]) if back is None else back, Layout.of(hardware, g.shape)
    circuit = accumulators = None
    if is_nonlinear(hardware) and not fast:
        circuit = Unsolved(cells[0], places, gain, sensed)
    if has_lossy_accumulator(hardware) and has_accumulator(hardware, layout.reads[0]):
        units = jnp.broadcast_to(unit, places.shape).astype(g.dtype)
        accumulators = Accumulators(units, slots_of(places, layout))
    rest = offset.astype(g.dtype), chip.rows, curves, at_rest, threshold, circuit, accumulators
    return Programmed(design, g, mirrors, *rest)


def _connected(arrays: list[Array], hardware: Hardware, fast: bool) -> list[Connected]:
    if fast or len(arrays) == 1 or not Resistances.of(hardware).couple:
        return [connect(g, hardware, fast) for g in arrays]
    stacked = jax.lax.map(lambda g: connect(g, hardware, fast), jnp.stack(arrays))
    return [jax.tree.map(operator.itemgetter(index), stacked) for index in range(len(arrays))]


def _compensation(new: Array, aged: Array, worth: np.ndarray) -> Array:
    """Driving one row at a time reads out the matrix. The noise of those reads averages out."""
    folded = (functools.reduce(jnp.add, map(jnp.multiply, worth, g)) for g in (new, aged))
    before, now = (jnp.abs(matrix).sum() for matrix in folded)
    return jnp.where(now > 0, before / jnp.where(now > 0, now, 1), 1)
