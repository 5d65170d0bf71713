"""A crossbar with its neurons and its pool, and the way from its input bits to their currents."""

from typing import NamedTuple

import jax
from flax import struct
from jaxtyping import Array, Float, UInt32

from hwaware._linalg import dot
from hwaware.crossbar._internal import read
from hwaware.nn.kernels._bits import time_shape, unpack
from hwaware.nn.kernels._membrane import Currents, Dynamics, repeated
from hwaware.nn.kernels._stage import Stage, patches, patches_by_row
from hwaware.nn.kernels._synapses import Synapses

_MOST_LAYERS = 256  # that draw their read noise apart


class Learned(NamedTuple):
    """What the backward pass finds the gradients of. The matrix and the bias are in thresholds."""

    matrix: Float[Array, "rows outputs"]
    bias: Float[Array, " outputs"] | None
    decay: Float[Array, " outputs"] | None


class Unit(struct.PyTreeNode):
    """All that the kernels need of one layer. What it lacks is None.

    Attributes:
        gain: Turns what the synapses give into thresholds. So a table serves any thresholds.
        bias: In thresholds.
        decay: That of each output, in place of the one that is in `shared`.
        number: The layer's place in its network, which sets its read noise.
    """

    stage: Stage = struct.field(pytree_node=False)
    shared: Dynamics = struct.field(pytree_node=False)
    synapses: Synapses
    gain: Float[Array, " outputs"] | None = None
    bias: Float[Array, " outputs"] | None = None
    decay: Float[Array, " outputs"] | None = None
    number: int = struct.field(pytree_node=False, default=0)

    @property
    def dynamics(self) -> Dynamics:
        """Those of its neurons."""
        return self.shared if self.decay is None else self.shared._replace(decay=self.decay)

    @property
    def learned(self) -> Learned:
        """The gradient of a threshold passes through the matrix and the bias."""
        matrix = self.synapses.matrix
        return Learned(matrix if self.gain is None else matrix * self.gain, self.bias, self.decay)

    def currents(
        self,
        spikes: UInt32[Array, "words batch neurons"],
        steps: int,
        key: Array | None,
        micro_batch: UInt32[Array, ""],
    ) -> Currents:
        """Those of every position and step, with the same read noise every time."""
        if key is not None:
            key = jax.random.fold_in(key, micro_batch * _MOST_LAYERS + self.number)
        currents = synaptic_currents(self.synapses, spikes, self.stage, steps, key)
        if currents.look_up is None:
            return Currents(self._in_thresholds(currents.entries))
        return Currents(currents.entries, lambda x: self._in_thresholds(currents.resolve(x)))

    def _in_thresholds(self, current: Array) -> Array:
        if self.gain is not None:
            current *= repeated(self.gain, current.shape[-1])
        return current if self.bias is None else current + repeated(self.bias, current.shape[-1])


def synaptic_currents(
    synapses: Synapses,
    spikes: UInt32[Array, "words batch neurons"],
    stage: Stage,
    steps: int,
    noise_key: Array | None,
) -> Currents:
    """The currents of every position and output, for all time steps."""
    if synapses.table is not None:
        rows = patches_by_row(spikes, stage)
        rows = rows if synapses.row_order is None else rows[synapses.row_order]
        return synapses.table.currents(rows, steps)
    vectors = unpack(patches(spikes, stage), steps, synapses.matrix.dtype).reshape(-1, stage.rows)
    if synapses.array is None:
        currents = dot(vectors, synapses.matrix)
    else:
        currents = read(synapses.array, vectors, noise_key, spikes=True, exact=True)
    return Currents(currents.reshape(*time_shape(steps), -1))
