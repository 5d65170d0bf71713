"""Reading a programmed array: driving its rows, and adding up its reads."""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._fusion import once, once_if_differentiated
from hwaware._linalg import dot, einsum
from hwaware._random import fold_in
from hwaware.crossbar._converters import RangeIs, bit_planes, drive
from hwaware.crossbar._fast_cells import bent, terms
from hwaware.crossbar._folding import added_at_rest, by_read, each_read, fold, weighted_cells
from hwaware.crossbar._gradients import gradient_only, straight_through
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._joining import join_reads, joins_reads, rectified
from hwaware.crossbar._nonlinear import patterns_of
from hwaware.crossbar._rows import product
from hwaware.crossbar._sensing import Read, gated, noise, sense, sides
from hwaware.crossbar._serial import is_worth_tables, looked_up
from hwaware.crossbar._sliding import Sliding
from hwaware.crossbar._traits import follows_cells, has_noisy_reads, needs_input_range

if TYPE_CHECKING:
    from hwaware.crossbar._programmed import Programmed

_UNROLLED_READS = 4  # inside a loop, the gradient of a convolution is twenty times slower on a CPU


@functools.partial(jax.jit, static_argnames=("spikes", "exact", "sliding"))
def read(
    array: "Programmed",
    x: Array,
    key: Array | None,
    *,
    spikes: bool,
    exact: bool,
    sliding: Sliding | None = None,
) -> Array:
    """The outputs for `x`. Unless `exact`, the sign gates are folded into the matrix.

    With `sliding`, which needs `can_slide`, `x` holds images, and each patch is one vector.
    """
    hardware, noisy = array._hardware, has_noisy_reads(array._hardware)
    if noisy and key is None:
        raise InputError("hardware with read noise needs a key for each read")
    batch = x.shape[:-1] if sliding is None else (len(x), *sliding.positions(x.shape[1:-1]))
    if sliding is None:
        x = x.reshape(-1, x.shape[-1])
    elif _any_range(hardware):
        array = array.replace(_input_range=jnp.ones(()), _range_is=RangeIs.SURE)
    volts, scale = driven(array, x.astype(array._g.dtype), spikes)
    # The gradient of whole inputs can pass the ADC itself, and so learn where that clips.
    direct = follows_cells(hardware) and (spikes or not hardware.bit_serial)
    passes, worth = passes_of(array, volts if direct else jax.lax.stop_gradient(volts), spikes)
    singly = _read_singly(array, exact)
    if joins_reads(array):
        # The passes that count as positive are worth 1 together, so they share the gradient.
        passes = straight_through(passes, volts * (worth > 0)[:, None, None])
        y = join_reads(array, passes, worth, singly, key if noisy else None, spikes, exact)
        return (y * scale).astype(volts.dtype).reshape(*batch, y.shape[-1])
    together = [cell for cell in range(len(array._g)) if cell not in singly]
    times = functools.partial(product, sliding=sliding)
    curved = array._curves is not None and not (spikes or hardware.bit_serial)

    if (together and not curved) or array._offset.ndim == 2:
        y = times(volts, fold(array, [] if curved else together))
    elif hardware.mapping == "differential":
        y = jnp.zeros((), volts.dtype)
    else:  # Only the digital term is left, and it is the same for every row.
        ones = jnp.ones((array._g.shape[1], 1), volts.dtype)
        y = (times(volts, ones) if sliding else volts.sum(-1, keepdims=True)) * array._offset
    if together and curved:
        assert array._curves is not None
        for term, g in zip(terms(volts, hardware), (array._g, *array._curves), strict=True):
            y += times(
                term, functools.reduce(jnp.add, weighted_cells(array.replace(_g=g), together))
            )
    if together and array._at_rest is not None:
        y += worth.sum() * added_at_rest(array, together).sum(0)
    if singly:
        one = functools.partial(sense, array, singly, spikes=spikes, exact=exact)
        quiet = exact and hardware.bit_serial and not (spikes or noisy or sliding)
        if quiet and is_worth_tables(array, len(worth), len(volts)):
            y += looked_up(array, one, volts, worth, singly)
        else:
            y += _sum_reads(array, one, passes, worth, singly, key if noisy else None, sliding)
    if singly and not direct:
        # A closed gate would hide a negative weight from the gradient of its silent input.
        hidden = functools.reduce(jnp.add, weighted_cells(array, singly))
        y += gradient_only(times(volts, jax.lax.stop_gradient(hidden)))
    if noisy and together:
        assert key is not None
        passes = bent(passes, hardware) if curved else passes
        power = passes[0] ** 2 if len(worth) == 1 else einsum("p,p...->...", worth**2, passes**2)

        def squares(order: int) -> Array:
            cells = weighted_cells(array, together, order / 2)
            return times(power, functools.reduce(jnp.add, map(jnp.square, cells)))

        lines = sides(by_read(array, together).mirrors.swapaxes(0, 1), hardware)[0]
        sensed = (worth**2).sum() * (lines**2).sum((0, 1))
        y = once_if_differentiated(y + noise(array, squares, sensed, y.shape, key, exact))
    if sliding:
        y = y.reshape(*batch, y.shape[-1])
    y = (y * scale).astype(volts.dtype).reshape(*batch, y.shape[-1])
    # XLA would add the noise and round anew for each later use, down a residual network.
    return once(y) if noisy or sliding else y


def can_slide(array: "Programmed", spikes: bool, exact: bool) -> bool:
    """Whether all patches are driven alike, in their own order, and in a few reads.

    A traced range counts if it was last seen above zero. Should it be zero after all, each image
    gets its own range, and not each patch.
    """
    few = not _read_singly(array, exact) or array._layout.reads[0] <= _UNROLLED_READS
    ranged = array._range_is is not RangeIs.UNKNOWN and array._input_range is not None
    alike = ranged or (exact and (spikes or _any_range(array._hardware)))
    plain = array._rows is None and array._unsolved is None and not joins_reads(array)
    return alike and plain and few


def is_linear(array: "Programmed", exact: bool) -> bool:
    """Whether, but for noise, spikes meet just its `matrix`."""
    return not (_read_singly(array, exact) or joins_reads(array)) and array._at_rest is None


def can_tabulate(array: "Programmed") -> bool:
    """Whether what a read adds to the outputs depends on its own rows alone."""
    return array._accumulators is None


def _any_range(hardware: Hardware) -> bool:
    return not (needs_input_range(hardware) or hardware.adc_bits)


def response_table(array: "Programmed") -> Float[Array, "down patterns outputs"]:
    """What each read down adds to the outputs, for every pattern of spikes on its rows.

    Bit k of a pattern is row k of the read. With `can_tabulate`, this is the exact readout, but
    for its noise.
    """
    patterns = patterns_of(array._layout.read[0]).astype(array._g.dtype)
    singly = _read_singly(array, True)
    together = [cell for cell in range(len(array._g)) if cell not in singly]
    table = dot(patterns, array._layout.split_rows(fold(array, together), 0))
    if together and array._at_rest is not None:
        table += added_at_rest(array, together)[:, None]
    if singly:
        one = functools.partial(sense, array, singly, times=dot, spikes=True, exact=True)
        volts = jnp.asarray(patterns)
        table += jax.lax.map(lambda read: one(volts, read, None), by_read(array, singly))
    return rectified(table) if array._hardware.rectify_reads else table


def driven(array: "Programmed", x: Array, spikes: bool) -> tuple[Array, Array | float]:
    """Shares of the read voltage, in the order of the rows, and the scale that undoes that."""
    ranged = array._input_range, array._range_is.positive, x.ndim > 2
    volts, scale = (x, 1.0) if spikes else drive(x, array._hardware, *ranged)
    return volts if array._rows is None else volts[:, array._rows], scale


def passes_of(array: "Programmed", volts: Array, spikes: bool) -> tuple[Array, np.ndarray]:
    """What the rows carry in each pass over the array, and the weight of that pass."""
    hardware = array._hardware
    if spikes or not hardware.bit_serial:
        return volts[None], np.ones(1, np.float32)
    assert hardware.dac_bits is not None
    return bit_planes(volts, hardware.dac_bits)


def _read_singly(array: "Programmed", exact: bool) -> list[int]:
    """The cells whose currents meet something nonlinear, and so cannot be summed over reads."""
    if array._hardware.adc_bits or array._unsolved is not None:
        return list(range(len(array._g)))
    return list(gated(array)) if exact else []


def _sum_reads(
    array: "Programmed",
    sense_one: functools.partial[Array],
    passes: Float[Array, "passes batch *space inputs"],
    worth: np.ndarray,
    cells: list[int],
    key: Array | None,
    sliding: Sliding | None,
) -> Float[Array, "vectors outputs"]:
    layout = array._layout

    def one_read(volts: Array, read: Read, first: int = 0) -> Array:
        mine = None if key is None else fold_in(key, read.down)
        times = functools.partial(product, sliding=sliding, first=first)
        y = sense_one(volts.reshape(-1, *volts.shape[2:]), read, mine, times=times)
        if len(worth) > 1:
            y = (worth[:, None, None] * y.reshape(len(worth), -1, y.shape[-1])).sum(0)
        return y.astype(read.g.dtype)

    few = layout.reads[0] <= _UNROLLED_READS and array._unsolved is None
    if sliding or (follows_cells(array._hardware) and few):
        total = jnp.zeros((), passes.dtype)
        for read in each_read(array, cells):
            first = int(read.down) * layout.read[0]
            volts = passes if sliding else passes[..., first : first + layout.read[0]]
            total += one_read(volts, read, first)
        return total

    start = jnp.zeros((passes.shape[1], array._g.shape[2]), passes.dtype)
    each, again = (
        (jnp.moveaxis(layout.split_rows(passes, 2), 2, 0), by_read(array, cells)),
        jax.checkpoint(one_read),
    )
    return jax.lax.scan(lambda total, read: (total + again(*read), None), start, each)[0]
