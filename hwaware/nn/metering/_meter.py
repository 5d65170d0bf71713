"""Running a model, and counting what its circuits do."""

import collections
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.crossbar import Cost, Technology
from hwaware.crossbar._internal import (
    Block,
    Layout,
    Load,
    Mapped,
    Specialized,
    Traffic,
    bit_planes,
    cost_of,
    count_traffic,
    drive,
    parts_of,
    with_leakage,
)
from hwaware.nn._chips import layers_of, layout_of, members_of, programmed
from hwaware.nn._disnn import DiSNN
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn._port import Use
from hwaware.nn._signature import call_options
from hwaware.nn.conversion._inventory import crossbar_layers, digital_layers
from hwaware.nn.metering._feeders import feeders_of, neurons_of
from hwaware.nn.metering._spikes import load_of, measure_disnn
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._on_die import with_mismatch
from hwaware.nn.neurons._recurrent import Recurrent

_SAMPLES_A_CALL = 128
Totals = collections.defaultdict[str, float]


def cost(
    model: nnx.Module, *inputs: Any, technology: Technology | None = None, **options: Any
) -> Cost:
    """The energy, latency and area of a model on its present chip, for a mean sample.

    It runs a copy of the model, in evaluation mode, as `model(*inputs, **options)`. The leading
    axis of the first input counts the samples. It counts crossbar layers with their buffers and
    converters, spiking neurons, and a `DiSNN`'s encoder and counters. Call it outside `jit`.

    >>> from hwaware import Hardware, convert
    >>> layer = convert(nnx.Linear(3, 2, rngs=nnx.Rngs(0)), Hardware.preset("mspan"))
    >>> cost(layer, jnp.ones((5, 3))).energy > cost(layer, jnp.zeros((5, 3))).energy > 0
    True
    """
    return _cost(model, [inputs], technology, options)


def mean_cost(model: nnx.Module, inputs: tuple, technology: Technology | None) -> Cost:
    """`cost` for any number of samples, which every input counts along its leading axis."""
    size = len(inputs[0]) if isinstance(model, DiSNN) else _SAMPLES_A_CALL
    starts = range(0, len(inputs[0]), size)
    batches = [tuple(array[start : start + size] for array in inputs) for start in starts]
    return _cost(model, batches, technology, call_options(model, inputs))


def _cost(
    model: nnx.Module, batches: list[tuple], technology: Technology | None, options: dict[str, Any]
) -> Cost:
    technology = Technology() if technology is None else technology
    if not isinstance(technology, Technology):
        raise InputError(f"technology must be a Technology, not {technology!r}")
    layers_of(model)
    for inputs in batches:
        if not inputs or np.shape(inputs[0])[:1] in ((), (0,)):
            raise InputError("cost needs a batch of at least one input")
        check_number("the input", np.asarray(inputs[0]))
    model = nnx.clone(model)
    model.eval()
    if isinstance(model, DiSNN):
        return cost_of(measure_disnn(model, technology, batches[0], options))
    with programmed(model):
        return cost_of(_measure_any(model, technology, batches, options))


def _measure_any(
    model: nnx.Module, tech: Technology, batches: list[tuple], options: dict[str, Any]
) -> dict[str, Block]:
    def run(model: nnx.Module, inputs: tuple = batches[0]) -> Any:
        with with_mismatch(model):
            return model(*inputs, **options)

    layers, neurons = crossbar_layers(model), neurons_of(model)
    feeders = feeders_of(model, run) if neurons else {}
    loops = {id(x.feedback) for _, x in nnx.iter_modules(model) if isinstance(x, Recurrent)}
    feedbacks = {name for name, layer in layers.items() if id(layer) in loops}
    driving = feedbacks.union(*(feeders or {}).values())
    reads: dict[str, Totals] = {}
    meters = {name: _Meter(name, layer, name in driving, reads) for name, layer in layers.items()}
    if feeders is None:
        warnings.warn(
            "the model cannot be traced, so neurons count with the layer that is read before them",
            stacklevel=4,
        )
        feeders = {name: set(layers) for name in neurons}
    for name, own in feeders.items():
        neurons[name]._observer = _spike_counter(neurons[name], own - feedbacks or own, reads)
    for inputs in batches:
        jax.block_until_ready(run(model, inputs))
        jax.effects_barrier()
        reads.clear()
    idle = [name for name, meter in meters.items() if not any(meter.totals)]
    unfed = [name for name, own in feeders.items() if not own]
    problems = {"digital": digital_layers(model), "never called": idle, "fed by no crossbar": unfed}
    for problem, names in problems.items():
        if names:
            message = f"no energy is counted for {', '.join(names)}: {problem}"
            warnings.warn(message, stacklevel=4)
    samples = sum(len(inputs[0]) for inputs in batches)
    blocks = (meter.blocks(name, samples, tech) for name, meter in meters.items())
    return with_leakage({name: block for each in blocks for name, block in each}, tech)


def _spike_counter(
    neurons: LIF, feeders: set[str], reads: dict[str, Totals]
) -> Callable[[Array], Array]:
    """The neurons count once, with the one of their `feeders` that was read last."""
    # One holds the membrane, and one each further state.
    capacitors = len(jax.tree.leaves(neurons._rest(jnp.zeros(())))) - 1

    def add(fired: Array) -> None:
        for totals in [totals for name, totals in reads.items() if name in feeders][-1:]:
            _add(totals, fired=fired)
            totals["capacitors"] = capacitors

    def observe(spikes: Array) -> Array:
        _report(add, spikes.sum())
        return spikes

    return observe


class _Meter:
    """Adds up what passes through a layer, or through each of a stack.

    `drives` says that neurons take its currents, though they may count with another layer. Each
    read moves its totals to the end of `reads`.
    """

    def __init__(
        self, name: str, layer: CrossbarLayer, drives: bool, reads: dict[str, Totals]
    ) -> None:
        self._layer, members, crossbar = layer, members_of(layer), layer._crossbar
        self._drives = drives
        self.totals = [Totals(float) for _ in members]
        loads = jax.tree.map(lambda *each: jnp.stack(each), *map(load_of, members))
        identities = crossbar.key[...].reshape(len(members), -1)
        static, design = (layout_of(layer), crossbar.spikes), Specialized(layer.hardware)

        def add(member: Array, counts: dict[str, Any]) -> None:
            _add(self.totals[int(member)], **counts)
            reads.pop(name, None)
            reads[name] = self.totals[int(member)]

        def observe(use: Use) -> None:
            member, parts = (identities == use.identity).all(-1).argmax(), parts_of(use.array)
            load = jax.tree.map(lambda stack: stack[member], loads)
            fixed = load, design, parts.input_range, parts.rows
            # The size is made to depend on the values, so that `vmap` reports it for every call.
            stored = use.source.size + 0.0 * use.source.max().astype(float)
            traffic = _count_inputs(*static, use.rows, *fixed)
            _report(add, member, {"stored": stored, **traffic._asdict()})

        crossbar.observer = observe

    def blocks(self, name: str, samples: int, tech: Technology) -> Iterator[tuple[str, Block]]:
        layer, layout = self._layer, layout_of(self._layer)
        for index, totals in zip(np.ndindex(layer._crossbar.cycle.shape), self.totals, strict=True):
            owns, times = "fired" in totals, totals["capacitors"] or 1
            spiking = self._drives or owns
            each = {n: times * getattr(tech, n) for n in ("neuron_area", "neuron_step_energy")}
            mean = {n: totals[n] / samples for n in ("stored", "fired", *Traffic._fields)}
            check_number("what the layers receive", sum(mean.values()))
            ends, fired = (layer._crossbar.spikes, spiking, mean.pop("stored")), mean.pop("fired")
            mapped = Mapped(layer.hardware, layout, *ends, layer._banks)
            block = mapped.cost(Traffic(**mean), fired, tech.replace(**each))
            if spiking and not owns:
                del block.energy["neurons"], block.area["neurons"]
            yield name + (str(list(index)) if index else ""), block


def _report(on_host: Callable[..., None], *values: Any) -> None:
    """A callback, so that it also counts inside the model's own `jit`, `scan` or `vmap`."""
    jax.debug.callback(on_host, *values, ordered=True)


def _add(totals: dict[str, float], **counts: Any) -> None:
    for name, value in counts.items():
        totals[name] += float(value)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _count_inputs(
    layout: Layout,
    spikes: bool,
    x: Array,
    load: Load,
    design: Specialized,
    input_range: Array | None,
    order: Array | None,
) -> Traffic:
    """The traffic of a crossbar's `(..., banks, inputs)`."""
    hardware, volts = design.hardware, x.astype(load.dtype)
    if not spikes:
        volts = drive(volts, hardware, input_range)[0]
        if hardware.bit_serial:
            volts = bit_planes(volts, hardware.dac_bits)[0]  # type: ignore[arg-type]
    volts = (volts if order is None else volts[..., order]).reshape(-1, *x.shape[-2:])
    count = functools.partial(count_traffic, hardware=hardware, layout=layout)
    return jax.tree.map(jnp.sum, jax.vmap(count, (1, 0))(volts, load))
