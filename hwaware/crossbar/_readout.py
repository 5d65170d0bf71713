"""Reading a programmed array: column currents, the sign gate, converters and mirrors."""

import functools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._linalg import dot, einsum
from hwaware._parameters import Scalar, check_number, is_zero
from hwaware._random import normal
from hwaware.crossbar._coding import coding_of
from hwaware.crossbar._converters import bit_planes, check_inputs, digitize, drive, reach, thinned
from hwaware.crossbar._gradients import gradient_only, straight_through
from hwaware.crossbar._hardware import Hardware, Specialized
from hwaware.crossbar._layout import Layout

_CALIBRATION_VECTORS, _CALIBRATION_CURRENTS = 4096, 2**20


class Programmed(struct.PyTreeNode):
    """A matrix on a chip, made by `program`. Call it on inputs. Its fields are private."""

    _design: Specialized
    _g: Float[Array, "cells rows outputs"]  # effective siemens, wires included
    _mirrors: Float[Array, "cells #down #outputs"]  # output for one siemens at full input
    _offset: Float[Array, "..."]  # added to every weight digitally
    _rows: Int[Array, " rows"] | None
    _input_range: Float[Array, ""] | None = None
    _adc_range: Float[Array, " 2"] | None = None

    def __call__(
        self,
        x: Float[ArrayLike, "*batch inputs"],
        key: Array | None = None,
        *,
        spikes: bool = False,
    ) -> Float[Array, "*batch outputs"]:
        """The outputs, read by read as the circuit makes them.

        `key` draws the read noise. `spikes` promises inputs of 0 and 1, which need no DAC.
        """
        return read(self, check_inputs(x, self._g.shape[1], spikes), key, spikes=spikes, exact=True)

    def matrix(self) -> Float[Array, "inputs outputs"]:
        """The array folded into one matrix: no converters, no read noise, and fixed sign gates.

        A gate counts as open if it would be with all rows of its read driven.
        """
        folded = _fold(self, range(len(self._g)))
        return folded if self._rows is None else folded[jnp.argsort(self._rows)]

    def calibrated(
        self, x: Float[ArrayLike, "*batch inputs"], *, spikes: bool = False, keep: float = 0.9999
    ) -> "Programmed":
        """A copy whose DAC and ADC ranges just cover the share `keep` of what `x` gives them.

        The ranges are settings: do not rely on a gradient through them.
        """
        check_number("keep", keep, above=0, most=1)
        x = check_inputs(x, self._g.shape[1], spikes)
        if x.size == 0:
            raise InputError("calibration needs at least one input")
        check_number("the inputs of a calibration", x.astype(self._g.dtype))
        return calibrated(self, x, spikes, keep)

    @property
    def _hardware(self) -> Hardware:
        return self._design.hardware

    @property
    def _layout(self) -> Layout:
        return Layout.of(self._hardware, self._g.shape)


@functools.partial(jax.jit, static_argnames="spikes")
def calibrated(array: Programmed, x: Array, spikes: bool, keep: float = 0.9999) -> Programmed:
    """`Programmed.calibrated`, for checked inputs. Zeros tell nothing, and give ranges of zero."""
    layout, g = array._layout, array._g
    x = thinned(x.reshape(-1, g.shape[1]), _CALIBRATION_VECTORS).astype(g.dtype)
    if not spikes:
        array = array.replace(_input_range=reach(jnp.abs(x), keep)[1])
    if array._hardware.adc_bits is None:
        return array
    volts = _passes(array, _driven(array, x, spikes)[0], spikes)[0].reshape(-1, g.shape[1])
    volts = thinned(volts, max(_CALIBRATION_CURRENTS * layout.read[0] // g.size, 16))
    currents = einsum("ndr,cdro->ndco", layout.split_rows(volts, 1), layout.split_rows(g, 1))
    return array.replace(_adc_range=reach(currents, keep))


def _adc_range(array: Programmed, spikes: bool) -> tuple[Scalar, Scalar]:
    """As calibrated, or else the currents of a read of on cells at the extreme inputs."""
    high = array._layout.read[0] * array._hardware.device.g_on
    low = 0.0 if spikes or array._hardware.bit_serial else -high
    if (span := array._adc_range) is None:
        return low, high
    return jnp.where(span.any(), span[0], low), jnp.where(span.any(), span[1], high)


@functools.partial(jax.jit, static_argnames=("spikes", "exact"))
def read(array: Programmed, x: Array, key: Array | None, *, spikes: bool, exact: bool) -> Array:
    """The outputs for `x`. Unless `exact`, the sign gates are folded into the matrix."""
    hardware, batch = array._hardware, x.shape[:-1]
    noisy = not is_zero(hardware.read_noise)
    if noisy and key is None:
        raise InputError("hardware with read noise needs a key for each read")
    volts, scale = _driven(array, x.reshape(-1, x.shape[-1]).astype(array._g.dtype), spikes)
    passes, worth = _passes(array, jax.lax.stop_gradient(volts), spikes)
    singly = _read_singly(array) if exact or hardware.adc_bits else []
    together = [cell for cell in range(len(array._g)) if cell not in singly]

    if together or array._offset.ndim == 2:
        y = dot(volts, _fold(array, together))
    else:  # Only the digital term is left, and it is the same for every row.
        y = volts.sum(-1, keepdims=True) * array._offset
    if singly:
        y += _sum_reads(array, passes, worth, singly, key if noisy else None, spikes)
        # A closed gate would hide a negative weight from the gradient of its silent input.
        hidden = jax.lax.stop_gradient(sum(_weighted(array, singly)))
        y += gradient_only(dot(volts, hidden))
    if noisy and together:
        assert key is not None
        power = einsum("p,pbr->br", worth**2, passes**2)
        variance = dot(power, sum(cell**2 for cell in _weighted(array, together)))
        y += _noise(variance, hardware, key)
    return (y * scale).astype(volts.dtype).reshape(*batch, y.shape[-1])


def response_table(array: Programmed) -> Float[Array, "down patterns outputs"]:
    """What each read down adds to the outputs, for every pattern of spikes on its rows.

    Bit k of a pattern is row k of the read. This is the exact readout, but for read noise.
    """
    rows = array._layout.read[0]
    patterns = ((np.arange(2**rows)[:, None] >> np.arange(rows)) & 1).astype(array._g.dtype)
    singly = _read_singly(array)
    together = [cell for cell in range(len(array._g)) if cell not in singly]
    table = dot(patterns, array._layout.split_rows(_fold(array, together), 0))
    if singly:
        sense = functools.partial(_sense, array, singly, patterns, key=None, spikes=True)
        table += jax.lax.map(lambda cells: sense(*cells), _by_read(array, singly))
    return table


def _driven(array: Programmed, x: Array, spikes: bool) -> tuple[Array, Array | float]:
    volts, scale = (x, 1.0) if spikes else drive(x, array._hardware, array._input_range)
    return volts if array._rows is None else volts[:, array._rows], scale


def _passes(array: Programmed, volts: Array, spikes: bool) -> tuple[Array, np.ndarray]:
    """What the rows carry in each pass over the array, and the weight of that pass."""
    hardware = array._hardware
    if spikes or not hardware.bit_serial:
        return volts[None], np.ones(1, np.float32)
    assert hardware.dac_bits is not None
    return bit_planes(volts, hardware.dac_bits)


def _gated(array: Programmed) -> range:
    """The cells that hold a sign behind a comparator."""
    cells = len(array._g) if array._hardware.mapping == "gated" else 0
    return range(0, cells, len(coding_of(array._hardware).cells))


def _read_singly(array: Programmed) -> list[int]:
    """The cells whose currents meet something nonlinear, and so cannot be summed over reads."""
    return list(range(len(array._g)) if array._hardware.adc_bits else _gated(array))


def _gate_reference(hardware: Hardware) -> Array:
    """The comparator's threshold: twice a read of off cells, or halfway to one on cell."""
    all_off = hardware._read_shape[0] * hardware.device.g_off
    return jnp.minimum(2 * all_off, (all_off + hardware.device.g_on) / 2)


def _weighted(array: Programmed, cells: Sequence[int]) -> Iterator[Float[Array, "rows outputs"]]:
    layout = array._layout

    def by_row(gains: Array) -> Array:
        return jnp.repeat(gains, layout.read[0], 0)[: layout.size[0]] if len(gains) > 1 else gains

    for cell, (g, mirrors) in enumerate(zip(jnp.unstack(array._g), array._mirrors, strict=True)):
        if cell not in cells:
            continue
        passed = mirrors
        if cell in _gated(array):
            column = sum(jnp.unstack(layout.split_rows(g, 0), axis=1))
            passed = jnp.where(column > _gate_reference(array._hardware), mirrors, 0)
        weighted = g * by_row(passed)
        # A weight of one bit has only its sign cell to learn through, even behind a closed gate.
        binary = array._hardware.bits == 1
        yield straight_through(weighted, g * by_row(mirrors)) if binary else weighted


def _fold(array: Programmed, cells: Sequence[int]) -> Float[Array, "rows outputs"]:
    return sum(_weighted(array, cells), jnp.broadcast_to(array._offset, array._g.shape[1:]))


def _by_read(array: Programmed, cells: list[int]) -> tuple[Array, Array]:
    layout, chosen = array._layout, np.array(cells)
    shape = len(cells), layout.reads[0], array._g.shape[2]
    mirrors = jnp.broadcast_to(array._mirrors[chosen], shape)
    return layout.split_rows(array._g[chosen], 1).swapaxes(0, 1), mirrors.swapaxes(0, 1)


def _sense(
    array: Programmed,
    cells: list[int],
    volts: Float[ArrayLike, "batch read_rows"],
    g: Float[Array, "cells read_rows outputs"],
    mirrors: Float[Array, "cells outputs"],
    key: Array | None,
    spikes: bool,
) -> Float[Array, "batch outputs"]:
    """One read of some cells of every output (MSPAN, Eq. 17). Currents are per read voltage."""
    hardware = array._hardware
    current = dot(volts, g)
    if key is not None:
        current += _noise(dot(jnp.square(volts), g**2), hardware, key)
    ungated = np.array([cell not in _gated(array) for cell in cells])[:, None, None]
    passed = jnp.where(ungated | (current > _gate_reference(hardware)), current, 0)
    current = straight_through(passed, current) if hardware.bits == 1 else passed
    if hardware.adc_bits is not None:
        current = digitize(current, hardware.adc_bits, *_adc_range(array, spikes))
    return functools.reduce(jnp.add, current * mirrors[:, None])


def _sum_reads(
    array: Programmed,
    passes: Float[Array, "passes batch rows"],
    worth: np.ndarray,
    cells: list[int],
    key: Array | None,
    spikes: bool,
) -> Float[Array, "batch outputs"]:
    volts = jnp.moveaxis(array._layout.split_rows(passes, 2), 2, 0)

    @jax.checkpoint
    def one_read(volts: Array, g: Array, mirrors: Array, index: Array) -> Array:
        mine = None if key is None else jax.random.fold_in(key, index)
        y = _sense(array, cells, volts.reshape(-1, volts.shape[-1]), g, mirrors, mine, spikes)
        return (
            (worth[:, None, None] * y.reshape(len(worth), -1, y.shape[-1])).sum(0).astype(g.dtype)
        )

    start = jnp.zeros((passes.shape[1], array._g.shape[2]), passes.dtype)
    reads = volts, *_by_read(array, cells), jnp.arange(len(volts))
    return jax.lax.scan(lambda total, read: (total + one_read(*read), None), start, reads)[0]


def _noise(variance: Array, hardware: Hardware, key: Array) -> Array:
    """The cells' noises are independent and normal, so their sum is drawn in one go."""
    sigma = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    return hardware.read_noise * sigma * normal(key, variance.shape)
