"""A crossbar that is fed by spikes, its neurons and its pool: layer by layer, or in the kernels."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, Float

from hwaware.crossbar._internal import is_linear
from hwaware.nn._packed_port import is_quiet, plain_read, synapses_of
from hwaware.nn._port import Port
from hwaware.nn.kernels._entering import on_each_device, shortcut
from hwaware.nn.kernels._membrane import Dynamics
from hwaware.nn.kernels._propagate import Spikes, propagate
from hwaware.nn.kernels._stage import Stage
from hwaware.nn.kernels._synapses import Synapses
from hwaware.nn.kernels._unit import Unit
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.stacks._maps import MaxPool


class Block(struct.PyTreeNode):
    """One layer of a spiking network on its chip. `tables` are those of its array, if made."""

    stage: Stage = struct.field(pytree_node=False)
    port: Port
    neurons: LIF
    bias: Float[Array, " outputs"] | None = None
    tables: Synapses | None = None

    def __call__(self, x: Float[Array, "batch time ..."]) -> Float[Array, "batch time ..."]:
        """The spikes, as the three layers make them one by one."""
        stage = self.stage
        y = plain_read(stage, self.port, x.reshape(-1, *stage.space, stage.channels))
        y = y.reshape(*x.shape[:2], *y.shape[1:])
        spikes = self.neurons(y if self.bias is None else y + self.bias)
        return MaxPool(stage.window)(spikes) if stage.pool > 1 else spikes

    @property
    def is_fusable(self) -> bool:
        """Whether `run_blocks` gives what its call gives, and the same gradients."""
        return is_quiet(self.port) and self.neurons._observer is None

    @property
    def is_linear(self) -> bool:
        """Whether the gradient of its read is that of its matrix."""
        return is_linear(self.port.array, self.port.exact)


def suits_kernels(neurons: object) -> bool:
    """Whether they are a `LIF` that the kernels can run: one kind of neuron for each output."""
    if type(neurons) is not LIF or neurons._rule.reset != "zero":
        return False
    shapes = (jnp.shape(leaf) for leaf in jax.tree.leaves(neurons._given()))
    return all(size == 1 for shape in shapes for size in shape[:-1])


def unit_of(stage: Stage, synapses: Synapses, neurons: LIF, bias: Array | None = None) -> Unit:
    """The kernels' form of a layer, with the constants that the neurons have on their die."""
    dtype, rule = synapses.matrix.dtype, neurons._rule

    def of_each(value: float | Array) -> Array:
        return jnp.broadcast_to(jnp.ravel(value), stage.outputs).astype(dtype)

    threshold, decay = map(of_each, neurons._constants(dtype, (stage.outputs,))[:2])
    is_one = isinstance(neurons.threshold, float) and neurons.threshold == 1
    gain = None if is_one and neurons._mismatch is None else 1 / threshold
    bias = None if bias is None else of_each(bias) / threshold
    if (dynamics := neurons._dynamics) is not None:
        return Unit(stage, dynamics, synapses, gain, bias)
    dynamics = Dynamics(0.0, rule.surrogate, rule.width, rule.backward_leak, rule.rectify)
    return Unit(stage, dynamics, synapses, gain, bias, decay)


@jax.jit
def run_blocks(
    blocks: Sequence[Block], x: Float[Array, "batch time ..."]
) -> Float[Array, "batch time ..."]:
    """The spikes of the last block. The kernels' gradient serves only reads that are linear."""
    if all(block.is_linear for block in blocks):
        return _fused(blocks, x)
    return shortcut(_fused, _one_by_one, blocks, x)


def _one_by_one(blocks: Sequence[Block], x: Array) -> Array:
    return functools.reduce(lambda x, block: block(x), blocks, x)


def _fused(blocks: Sequence[Block], x: Array) -> Array:
    units = [unit_of(b.stage, synapses_of(b.port, b.tables), b.neurons, b.bias) for b in blocks]
    return on_each_device(_trains, units, x)


def _trains(units: list[Unit], x: Array) -> Array:
    last, spikes = units[-1].stage, propagate(units, Spikes.of(x))[0].floats
    shape = *x.shape[:2], *last.pooled_space, last.outputs
    return spikes.swapaxes(0, 1).reshape(shape).astype(x.dtype)
