"""A programmed array, as one call of a model reads it."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from hwaware.crossbar import Programmed
from hwaware.crossbar._internal import (
    Sliding,
    calibrated,
    can_slide,
    check_inputs,
    is_linear,
    parts_of,
    read,
    read_banks,
)
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._xla import once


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
        calibrating: Whether each use sets the converters' ranges for itself.
        stale: Whether other calls get this key too. The inputs then also go into the noise.
        synapses: The array as a matrix or a table, if `for_many_reads` has made one.
    """

    array: Programmed
    identity: Array
    key: Array | None
    spikes: bool = struct.field(pytree_node=False)
    exact: bool = struct.field(pytree_node=False)
    observer: Callable[[Use], str | None] | None = struct.field(pytree_node=False)
    calibrating: bool = struct.field(pytree_node=False)
    stale: bool = struct.field(pytree_node=False)
    synapses: Synapses | None = None

    def for_many_reads(self, banks: int, tables: Synapses | None = None) -> "Port":
        """Do now what each read of spikes would do again, as at each step of a loop."""
        if not self.spikes or self.observer is not None or banks > 1:
            return self
        synapses = Synapses.of(self.array, 1.0, self.exact) if tables is None else tables
        if is_linear(self.array, self.exact):
            synapses = synapses.for_steps()
        elif not self.exact:  # In training, the gradient must meet the converters.
            return self
        return self if synapses.array is not None else self.replace(synapses=synapses)

    def at_step(self, step: Array) -> "Port":
        """With the noise of that step of a loop."""
        return self if self.key is None else self.replace(key=jax.random.fold_in(self.key, step))

    def multiply(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """Drive the rows with each vector."""
        return self._read(x[..., None, :], x)

    def convolve(
        self, x: Float[Array, "batch *space channels"], sliding: Sliding, groups: int
    ) -> Float[Array, "batch *positions outputs"]:
        """Drive the rows with each patch. Feature groups are read one after another."""
        whole = self.observer is None and self.synapses is None and groups == 1 and x.size
        if whole and can_slide(self.array, self.spikes, self.exact):
            rows = parts_of(self.array).layout.size[0]
            check_inputs(x, rows // math.prod(sliding.taps), self.spikes)
            modes = {"spikes": self.spikes, "exact": self.exact}
            y = read(self.array, x, self._key_for(x), sliding=sliding, **modes)
            # XLA would add the noise and round anew for each later use, down a residual network.
            return once(y).astype(x.dtype)
        patches = _patches(x, sliding)
        rows = math.prod(patches.shape[-2:]) // groups
        return self._read(patches.reshape(*patches.shape[:-2], groups, rows), x)

    def _read(self, x: Float[Array, "*batch banks inputs"], source: Array) -> Array:
        array, mark = self.array, None
        x = check_inputs(x, parts_of(array).layout.size[0], self.spikes)
        if self.synapses is not None:
            return self.synapses.of_floats(x[..., 0, :]).astype(x.dtype)
        if self.observer is not None and x.size:
            if self.calibrating:
                array = calibrated(array, jax.lax.stop_gradient(x), self.spikes)
            mark = self.observer(Use(self.identity, array, x, source))
        key = self._key_for(source)
        y = read_banks(array, x, key, spikes=self.spikes, exact=self.exact).astype(x.dtype)
        return y if mark is None else checkpoint_name(y, mark)

    def _key_for(self, x: Array) -> Array | None:
        if self.key is None or not self.stale:
            return self.key
        words = jax.lax.stop_gradient(x).astype(jnp.float32).view(jnp.uint32).ravel()
        odd = 2 * jnp.arange(len(words), dtype=jnp.uint32) + 1
        return jax.random.fold_in(self.key, ((words ^ words >> 16) * odd).sum(dtype=jnp.uint32))


def _patches(
    x: Float[Array, "batch *space channels"], sliding: Sliding
) -> Float[Array, "batch *positions channels taps"]:
    """Shifted slices of the input. XLA's own patches are a convolution, which is slow on a CPU."""
    sizes, strides, padding, input_dilation, kernel_dilation = sliding
    spans = [(taps - 1) * gap + 1 for taps, gap in zip(sizes, kernel_dilation, strict=True)]
    edges = [(*pair, gap - 1) for pair, gap in zip(padding, input_dilation, strict=True)]
    x = jax.lax.pad(x, jnp.zeros((), x.dtype), [(0, 0, 0), *edges, (0, 0, 0)])
    axes = zip(x.shape[1:-1], spans, strides, kernel_dilation, strict=True)
    taps = [
        [slice(start, start + max(size - span + 1, 0), stride) for start in range(0, span, gap)]
        for size, span, stride, gap in axes
    ]
    return jnp.stack([x[:, *tap] for tap in itertools.product(*taps)], -1)
