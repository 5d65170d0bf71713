"""Reading many vectors of spikes at once, as bits and from tables."""

import functools
import math
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from hwaware.crossbar._internal import Sliding, check_inputs, is_linear, parts_of
from hwaware.nn._port import Port
from hwaware.nn.kernels._currents import currents_of
from hwaware.nn.kernels._entering import on_each_device, shortcut
from hwaware.nn.kernels._stage import Stage
from hwaware.nn.kernels._synapses import Synapses

_FEWEST_VECTORS = 512  # A table costs as much as reading a vector for each of its patterns.


class PackedPort(NamedTuple):
    """It reads as its `port` does, with the same gradients. Where that is quicker, it packs.

    Attributes:
        tables: Those of the port's array, if they are made.
        backward: Whether the kernels may find gradients too, which rules out `jax.jvp`.
    """

    port: Port
    tables: Synapses | None
    backward: bool

    def multiply(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        """Where the read is linear, one product is as quick as any table."""
        vectors = math.prod(x.shape[:-1])
        if not self._packs(vectors) or is_linear(self.port.array, self.port.exact):
            return self.port.multiply(x)
        stage = Stage(x.shape[-1], self._outputs)
        return self._read(stage, x.reshape(vectors, -1)).reshape(*x.shape[:-1], -1)

    def convolve(
        self, x: Float[Array, "batch *space channels"], sliding: Sliding, groups: int
    ) -> Float[Array, "batch *positions outputs"]:
        """As in `Port`."""
        stage = Stage.pointwise(x.shape[-1], self._outputs, x.shape[1:-1])._replace(sliding=sliding)
        if groups > 1 or max(sliding.input_dilation) > 1 or not self._packs(len(x) * stage.pooled):
            return self.port.convolve(x, sliding, groups)
        return self._read(stage, x)

    @property
    def _outputs(self) -> int:
        return parts_of(self.port.array).siemens.shape[-1]

    def _packs(self, vectors: int) -> bool:
        return is_quiet(self.port) and vectors >= _FEWEST_VECTORS

    def _read(self, stage: Stage, x: Array) -> Array:
        x = check_inputs(x, stage.channels, spikes=True)
        backward = self.backward and is_linear(self.port.array, self.port.exact)
        return _read(stage, backward, (self.port, self.tables), x)


def is_quiet(port: Port) -> bool:
    """Whether spikes drive it with no noise and no observer, so that tables give its outputs."""
    same = port.exact or is_linear(port.array, port.exact)
    return port.spikes and not port.is_watched and port.key is None and same


def synapses_of(port: Port, tables: Synapses | None) -> Synapses:
    """The `tables`, or new ones."""
    return Synapses.of(port.array, 1.0, port.exact) if tables is None else tables


def plain_read(stage: Stage, port: Port, x: Float[Array, "maps *space channels"]) -> Array:
    """The port's own."""
    return port.convolve(x, stage.sliding, 1) if stage.space else port.multiply(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _read(stage: Stage, backward: bool, cells: tuple[Port, Synapses | None], x: Array) -> Array:
    def packed(cells: tuple[Port, Synapses | None], x: Array) -> Array:
        read = functools.partial(currents_of, stage)
        return on_each_device(read, synapses_of(*cells), x).astype(x.dtype)

    if backward:
        return packed(cells, x)
    return shortcut(packed, lambda cells, x: plain_read(stage, cells[0], x), cells, x)
