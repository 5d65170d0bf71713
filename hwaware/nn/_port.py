"""A programmed array, as one call of a model reads it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from hwaware._fusion import take_rows
from hwaware._random import fold_in
from hwaware._runtime import briefly_used
from hwaware.crossbar import Programmed
from hwaware.crossbar._internal import (
    Ranges,
    Sliding,
    calibrated,
    can_slide,
    check_inputs,
    is_linear,
    parts_of,
    ranges_of,
    read,
    read_banks,
    shifted,
    thinned,
    with_ranges,
)
from hwaware.nn._splitting import like_a_product, unsplit
from hwaware.nn.kernels._synapses import Synapses


class Use(NamedTuple):
    """One use of an array: its rows' inputs, and the layer's input that they were cut from."""

    identity: Array
    array: Programmed
    rows: Float[Array, "*batch banks inputs"]
    source: Array


class Port(struct.PyTreeNode):
    """All that reading needs, as a value that can enter a loop. A stack has a stack of each leaf.

    Attributes:
        array: The cells.
        identity: The words of the chip's key, by which an observer tells a stack's layers apart.
        key: Gives the noise of a read, if there is any.
        spikes: Whether the inputs are 0 or 1.
        exact: Whether each sign gate is decided read by read.
        observer: Is shown each use. It may return a name, which the outputs get in a trace.
        on_ranges: If given, each use sets the converters' ranges for itself, and shows them to it
            with the `identity`: the DAC's, and the ends of the ADC's. They are zero where there
            is none, and NaN if an input is not finite.
        stale: Whether other calls get this key too. The inputs then also go into the noise.
        synapses: The array as a matrix or a table, if `for_many_reads` has made one.
    """

    array: Programmed
    identity: Array
    key: Array | None
    spikes: bool = struct.field(pytree_node=False)
    exact: bool = struct.field(pytree_node=False)
    observer: Callable[[Use], str | None] | None = struct.field(pytree_node=False)
    on_ranges: Callable[[Array, Array], None] | None = struct.field(pytree_node=False)
    stale: bool = struct.field(pytree_node=False)
    synapses: Synapses | None = None

    @property
    def is_watched(self) -> bool:
        """Whether something must see each use."""
        return self.observer is not None or self.on_ranges is not None

    def for_many_reads(self, banks: int, tables: Synapses | None = None) -> "Port":
        """Do now what each read of spikes would do again, as at each step of a loop."""
        if not self.spikes or self.is_watched or banks > 1:
            return self
        synapses = Synapses.of(self.array, 1.0, self.exact) if tables is None else tables
        if is_linear(self.array, self.exact):
            synapses = synapses.for_steps()
        elif not self.exact:  # In training, the gradient must meet the converters.
            return self
        return self if synapses.array is not None else self.replace(synapses=synapses)

    def at_step(self, step: Array) -> "Port":
        """With the noise of that step of a loop."""
        return self if self.key is None else self.replace(key=fold_in(self.key, step))

    def multiply(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """Drive the rows with each vector."""
        return self._read(check_inputs(x, self._rows, self.spikes), None, 1)

    def convolve(
        self, x: Float[Array, "batch *space channels"], sliding: Sliding, groups: int
    ) -> Float[Array, "batch *positions outputs"]:
        """Drive the rows with each patch. Feature groups are read one after another."""
        channels = self._rows * groups // math.prod(sliding.taps)
        return self._read(check_inputs(x, channels, self.spikes), sliding, groups)

    @property
    def _rows(self) -> int:
        return parts_of(self.array).layout.size[0]

    def _read(self, x: Array, sliding: Sliding | None, banks: int) -> Array:
        if self.synapses is not None:
            return self.synapses.of_floats(_vectors(x, sliding, 1)[..., 0, :]).astype(x.dtype)
        key, how = self._key_for(x), _How(sliding, banks, self.spikes, self.exact)
        if self.on_ranges is not None and x.size:
            ranges, y = _calibrating(self.array, x, key, how)
            self.on_ranges(self.identity, ranges)
            return y
        if self.observer is None or not x.size:
            return _split_outputs(self.array, x, key, how)
        mark = self.observer(Use(self.identity, self.array, _vectors(x, sliding, banks), x))
        y = _split_outputs(self.array, x, key, how, True)
        return y if mark is None else checkpoint_name(y, mark)

    def _key_for(self, x: Array) -> Array | None:
        if self.key is None or not self.stale:
            return self.key
        words = jax.lax.stop_gradient(x).astype(jnp.float32).view(jnp.uint32).ravel()
        odd = 2 * jnp.arange(len(words), dtype=jnp.uint32) + 1
        return fold_in(self.key, ((words ^ words >> 16) * odd).sum(dtype=jnp.uint32))


class _How(NamedTuple):
    sliding: Sliding | None
    banks: int
    spikes: bool
    exact: bool


def _split_outputs(
    array: Programmed, x: Array, key: Array | None, how: _How, cut: bool = False
) -> Array:
    outputs = functools.partial(_outputs, how=how, cut=cut)
    return like_a_product(outputs, x, parts_of(array).siemens, array, x, key)


@functools.partial(jax.jit, static_argnames=("how", "cut"))
def _outputs(array: Programmed, x: Array, key: Array | None, how: _How, cut: bool = False) -> Array:
    sliding, banks, spikes, exact = how
    if sliding and not cut and banks == 1 and x.size and can_slide(array, spikes, exact):
        return read(array, x, key, sliding=sliding, spikes=spikes, exact=exact).astype(x.dtype)
    vectors = _vectors(x, sliding, banks)
    return read_banks(array, vectors, key, spikes=spikes, exact=exact).astype(x.dtype)


@functools.partial(briefly_used, static_argnums=3)
def _calibrating(array: Programmed, x: Array, key: Array | None, how: _How) -> tuple[Array, Array]:
    ranges = unsplit(functools.partial(_calibrated, how=how), array, x)
    dac = 0.0 if ranges.dac is None else ranges.dac
    adc = (0.0, 0.0) if ranges.adc is None else ranges.adc
    shown = jnp.where(jnp.isfinite(x).all(), jnp.array([dac, *adc]), jnp.nan)
    return shown, _split_outputs(with_ranges(array, ranges), x, key, how)


def _calibrated(array: Programmed, x: Array, how: _How) -> Ranges:
    vectors = held = jax.lax.stop_gradient(x)
    if how.sliding is not None:  # Only the patches that count are cut out, by numbered pixels.
        numbers = jnp.arange(1, math.prod(x.shape[:-1]) + 1).reshape(*x.shape[:-1], 1)
        taps = _vectors(numbers, how.sliding, 1)
        taps = thinned(taps.reshape(-1, taps.shape[-1]))
        pixels = jnp.pad(held.reshape(-1, x.shape[-1]), ((1, 0), (0, 0)))
        vectors = take_rows(pixels, taps.ravel()).reshape(*taps.shape, -1).swapaxes(1, 2)
    return ranges_of(calibrated(array, vectors, how.spikes))


def _vectors(x: Array, sliding: Sliding | None, banks: int) -> Float[Array, "*batch banks inputs"]:
    """Shifted slices of an image. XLA's own patches are a convolution, which is slow on a CPU."""
    if sliding is None:
        return x[..., None, :]
    patches = jnp.stack(shifted(x, sliding), -1)
    return patches.reshape(*patches.shape[:-2], banks, math.prod(patches.shape[-2:]) // banks)
