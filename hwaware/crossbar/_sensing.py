"""What a column's current meets in one read: its pair, noise, the sign gate and the ADC."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._fusion import once_if_differentiated
from hwaware._parameters import Scalar, is_zero
from hwaware._random import normal, quick_normal
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._coding import coding_of
from hwaware.crossbar._converters import digitize, digitize_signed
from hwaware.crossbar._fast_cells import bent, terms
from hwaware.crossbar._gradients import gradient_only, straight_through
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._nonlinear import solve_down

if TYPE_CHECKING:
    from hwaware.crossbar._programmed import Programmed

Product = Callable[[Array, Array], Array]


class Read(NamedTuple):
    """The fields of a `Programmed`, for some cells of every output in one read down."""

    down: Any
    g: Float[Array, "cells read_rows outputs"]
    lines: Float[Array, "lines read_rows outputs"]  # the `net` of `g`
    mirrors: Float[Array, "cells outputs"]
    curves: Float[Array, "nodes cells read_rows outputs"] | None
    at_rest: Float[Array, "cells outputs"] | None
    thresholds: Float[Array, "cells outputs"] | None


def gated(array: "Programmed") -> range:
    """The cells that hold a sign behind a comparator."""
    cells = len(array._g) if array._hardware.mapping == "gated" else 0
    return range(0, cells, len(coding_of(array._hardware).cells))


def gate_reference(hardware: Hardware) -> Array:
    """The comparator's threshold: twice a read of off cells, or halfway to one on cell."""
    on, off = at_full_input(hardware)
    all_off = hardware._read_shape[0] * off
    return jnp.minimum(2 * all_off, (all_off + on) / 2)


def sides(cells: Array, hardware: Hardware) -> tuple[Array, Array | float]:
    """The cells of each sensed line, along the first axis, and those that are taken from them."""
    if not hardware.subtract_pairs:
        return cells, 0.0
    pairs = cells.reshape(-1, 2, len(coding_of(hardware).cells) // 2, *cells.shape[1:])
    added, taken = (side.reshape(-1, *cells.shape[1:]) for side in jnp.unstack(pairs, axis=1))
    return added, taken


def net(cells: Array, hardware: Hardware) -> Array:
    """The difference of the `sides`."""
    if not hardware.subtract_pairs:
        return cells
    pairs = cells.reshape(-1, 2, len(coding_of(hardware).cells) // 2, *cells.shape[1:])
    signs = np.array([1, -1], cells.dtype).reshape(2, *[1] * cells.ndim)
    # The gradient of a sum is a broadcast, which XLA need not store.
    smooth = (pairs * signs).sum(1).reshape(-1, *cells.shape[1:])
    return straight_through(jnp.subtract(*sides(cells, hardware)), smooth)


def line_currents(
    volts: Array, g: Array, curves: Array | None, hardware: Hardware, times: Product
) -> Array:
    """What the inputs add to each sensed line: by Ohm's law, or with `curves` by the fast form."""
    if curves is None:
        return times(volts, net(g, hardware))
    parts = zip(terms(volts, hardware), (g, *jnp.unstack(curves)), strict=True)
    return functools.reduce(jnp.add, (line_currents(*x, None, hardware, times) for x in parts))


def _solved(array: "Programmed", down: Array, volts: Array, binary: bool) -> Array:
    """The current of each sensed line, from the exact solve of nonlinear cells."""
    assert array._unsolved is not None
    g, order, gain, offset = array._unsolved
    currents = solve_down(g, array._hardware, down, volts, binary)[0][..., order]
    currents = currents if gain is None else currents * gain[:, down, None]
    currents = currents if offset is None else currents + offset[:, down, None]
    return net(currents, array._hardware)


def sense(
    array: "Programmed",
    cells: list[int],
    volts: Array,
    read: Read,
    key: Array | None,
    *,
    times: Product,
    spikes: bool,
    exact: bool,
) -> Float[Array, "vectors outputs"]:
    """One read of some cells of every output (MSPAN, Eq. 17). Currents are per read voltage."""
    hardware, g = array._hardware, read.g
    binary = spikes or hardware.bit_serial
    curves = None if binary else read.curves
    if array._unsolved is None:
        ohmic = curves is None
        current = (
            times(volts, read.lines) if ohmic else line_currents(volts, g, curves, hardware, times)
        )
        if read.at_rest is not None:
            current += net(read.at_rest, hardware)[:, None]
    elif binary:  # A spike's gradient is the step that it makes, and not the slope at either end.
        current = _solved(array, read.down, jax.lax.stop_gradient(volts), True)
        step = times(volts, jax.lax.stop_gradient(read.lines))
        current += gradient_only(step)
    else:
        current = _solved(array, read.down, volts, False)
    if key is not None:
        (added, taken), driven = (
            sides(g, hardware),
            volts if curves is None else bent(volts, hardware),
        )

        def squares(power: int) -> Array:
            return times(jnp.square(driven), added**power + taken**power)

        drawn = noise(array, squares, 1.0, current.shape, key, exact)
        current = once_if_differentiated(current + drawn)  # or the gradient would draw it anew
    if gated(array):
        ungated = np.array([cell not in gated(array) for cell in cells])[:, None, None]
        reference = gate_reference(hardware)
        if read.thresholds is not None:
            reference += read.thresholds[:, None]
        passed = jnp.where(ungated | (current > reference), current, 0)
        current = straight_through(passed, current) if hardware.bits == 1 else passed
    if hardware.adc_bits is not None:
        convert = digitize_signed if hardware.subtract_pairs else digitize
        current = convert(current, hardware.adc_bits, *_adc_range(array, spikes))
    # A pair has one converter, and so one gain.
    return functools.reduce(jnp.add, current * sides(read.mirrors, hardware)[0][:, None])


def noise(
    array: "Programmed",
    squares: Callable[[int], Array],
    sensed: Array | float,
    shape: tuple[int, ...],
    key: Array,
    exact: bool,
) -> Array:
    """The noises of the cells and of the outputs are independent and normal, so sums are drawn.

    `squares(n)` is the sum over cells of v^2 g^n, and `sensed` that over the sensed lines of 1,
    each term times the square of its gain.
    """
    hardware, total = array._hardware, jnp.zeros(shape, array._g.dtype)
    if not is_zero(hardware.read_noise):
        total += hardware.read_noise * _root(squares(2)) * normal(key, shape)
    if is_zero(hardware.short_term_noise, hardware.output_noise):
        return total
    g_on = at_full_input(hardware)[0]
    variance = hardware.output_noise**2 * sensed
    if not is_zero(hardware.short_term_noise):
        load = squares(1) if exact else _held(array, squares(1))
        variance += hardware.short_term_noise**2 / g_on * load
    return total + g_on * _root(variance) * quick_normal(key, shape, 1)


def _held(array: "Programmed", squares: Array) -> Array:
    """Spare training two products: of the whole gradient, keep that of the input range."""
    held = jax.lax.stop_gradient(squares)
    reach = array._input_range
    if reach is None or not array._range_is.positive or array._hardware.bit_serial:
        return held
    return held * (jax.lax.stop_gradient(reach) / reach) ** 2


def _root(variance: Scalar) -> Array:
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)


def _adc_range(array: "Programmed", spikes: bool) -> tuple[Scalar, Scalar]:
    """As designed, as calibrated, or else the currents of on cells at the extreme inputs."""
    hardware = array._hardware
    cells = array._layout.read[0] if hardware.adc_range is None else hardware.adc_range
    high = cells * at_full_input(hardware)[0]
    low = 0.0 if (spikes or hardware.bit_serial) and not hardware.subtract_pairs else -high
    if (span := array._adc_range) is None or hardware.adc_range is not None:
        return low, high
    return jnp.where(span.any(), span[0], low), jnp.where(span.any(), span[1], high)
