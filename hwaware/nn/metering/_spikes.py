"""Counting the traffic of a DiSNN, whose spikes travel as bits."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, UInt32

from hwaware.crossbar import Chip, Technology
from hwaware.crossbar._internal import (
    Block,
    Load,
    Specialized,
    Traffic,
    Weights,
    count_traffic,
    loads_of,
    own_cells,
    realize,
)
from hwaware.nn._chips import contents_of, layout_of
from hwaware.nn._disnn import DiSNN
from hwaware.nn._disnn_inputs import encode
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn._network import Network
from hwaware.nn.kernels._bits import unpack
from hwaware.nn.kernels._forward import forward, whole_batch
from hwaware.nn.kernels._propagate import Spikes
from hwaware.nn.kernels._stage import patches
from hwaware.nn.kernels._unit import Unit
from hwaware.nn.metering._disnn import disnn_blocks


def load_of(layer: CrossbarLayer) -> Load:
    """What the drivers meet, with a leading axis of banks."""
    binary = layer._crossbar.spikes or layer.hardware.bit_serial
    return _load(*contents_of(layer), layer._banks, binary)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _load(weights: Weights, design: Specialized, chip: Chip, banks: int, binary: bool) -> Load:
    hardware = design.hardware
    g = own_cells(realize(weights.levels(hardware, chip), hardware, chip), hardware)
    outputs = jnp.arange(g.shape[2]) if chip.columns is None else chip.columns
    owned = outputs // (g.shape[2] // banks) == jnp.arange(banks)[:, None]
    return loads_of(g, hardware, owned, binary)


def measure_disnn(
    model: DiSNN, tech: Technology, inputs: tuple, options: dict[str, Any]
) -> dict[str, Block]:
    """The cost of a mean beat of `model(*inputs, **options)`."""

    def units_and_beats(x: Any, side: Any = None, *, rngs: nnx.Rngs | None = None) -> tuple:
        first = model.layers[0]._crossbar
        keys = jax.random.split(first.chip.key if rngs is None else first.draw(rngs), len(x))
        return model._units(rngs), (*model._checked(x, side), keys)

    drivers = [
        (load_of(layer), Specialized(layer.hardware), layer._crossbar.chip.rows)
        for layer in model.layers
    ]
    static = model.network, tuple(map(layout_of, model.layers))
    counts = _count_beats(*static, drivers, *units_and_beats(*inputs, **options))
    traffic, fired_counts = jax.tree.map(lambda beats: np.asarray(beats, float).mean(), counts)
    return disnn_blocks(model, traffic, fired_counts, tech)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _count_beats(
    network: Network, layouts: tuple, drivers: list, units: list[Unit], beats: tuple
) -> tuple[list[Traffic], list[Array]]:
    """Each layer's traffic and spikes, by beat. `drivers` has its load, design and row order."""

    def count_beat(beat: tuple[Array, ...]) -> tuple[list[Traffic], list[Array]]:
        trains = spike_trains(network, units, *(part[None] for part in beat))
        traffic, fired_counts = [], []
        for (inputs, fired), unit, layout, (banks, design, row_order) in zip(
            trains, units, layouts, drivers, strict=True
        ):
            rows, load = patches(inputs, unit.stage), jax.tree.map(operator.itemgetter(0), banks)
            volts = unpack(rows, network.time_steps, load.dtype).reshape(-1, layout.size[0])
            volts = volts if row_order is None else volts[:, row_order]
            counted = count_traffic(volts, load, design.hardware, layout)
            traffic.append(counted._replace(vectors=network.time_steps * unit.stage.positions))
            fired_counts.append(jax.lax.population_count(fired).sum())
        return traffic, fired_counts

    return jax.lax.map(count_beat, beats)


def spike_trains(
    network: Network, units: list[Unit], x: Array, side: Array, keys: Array
) -> list[tuple[UInt32[Array, "words batch inputs"], UInt32[Array, "words neurons"]]]:
    """As bits: each layer's input, and what its neurons fire before pooling."""
    signal, side = (Spikes.of(trains).bits for trains in encode(network, x, side, keys))
    convolutions, steps = len(network.channels), network.time_steps
    features, below = forward(units[:convolutions], signal, steps, keys[0])
    _, above = forward(units[convolutions:], jnp.concatenate([features, side], -1), steps, keys[0])
    return [(whole_batch(record.inputs), whole_batch(record.fired)) for record in below + above]
