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
from hwaware.nn._chips import layers_of, layout_of, members_of
from hwaware.nn._disnn import DiSNN
from hwaware.nn._layers import CrossbarLayer
from hwaware.nn._port import Use
from hwaware.nn._signature import call_options
from hwaware.nn.conversion._inventory import crossbar_layers, digital_layers
from hwaware.nn.metering._spikes import load_of, measure_disnn
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._on_die import with_mismatch
from hwaware.nn.neurons._recurrent import Recurrent

_SAMPLES_A_CALL = 128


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
    return cost_of(_measure_any(model, technology, batches, options))


def _measure_any(
    model: nnx.Module, tech: Technology, batches: list[tuple], options: dict[str, Any]
) -> dict[str, Block]:
    last: list[collections.defaultdict[str, float]] = []
    modules = [module for _, module in nnx.iter_modules(model)]
    loops = {id(module.feedback) for module in modules if isinstance(module, Recurrent)}
    layers = crossbar_layers(model).items()
    meters = {name: _Meter(layer, None if id(layer) in loops else last) for name, layer in layers}

    def on_spikes(capacitors: int, spikes: Array) -> None:
        def add(fired: Array) -> None:
            if last:
                _add(last[0], fired=fired)
                last[0]["capacitors"] = capacitors

        _report(add, spikes.sum())

    for module in modules:
        if isinstance(module, LIF):  # One holds the membrane, and one each further state.
            capacitors = len(jax.tree.leaves(module._rest(jnp.zeros(())))) - 1
            module._observer = functools.partial(on_spikes, capacitors)
    for layer in crossbar_layers(model).values():
        layer._crossbar.hold(layer._crossbar.program(layer._groups()))
    for inputs in batches:
        with with_mismatch(model):
            jax.block_until_ready(model(*inputs, **options))
    jax.effects_barrier()
    idle = [name for name, meter in meters.items() if not any(meter.totals)]
    for names, problem in ((digital_layers(model), "digital"), (idle, "never called")):
        if names:
            message = f"no energy is counted for {', '.join(names)}: {problem}"
            warnings.warn(message, stacklevel=4)
    samples = sum(len(inputs[0]) for inputs in batches)
    blocks = (meter.blocks(name, samples, tech) for name, meter in meters.items())
    return with_leakage({name: block for each in blocks for name, block in each}, tech)


class _Meter:
    """Adds up what passes through a layer, or through each of a stack.

    `last` gets the totals of the layer that was read last, to which the next neurons belong.
    Without it the layer is a feedback, whose currents go to the neurons of another.
    """

    def __init__(self, layer: CrossbarLayer, last: list[Any] | None) -> None:
        self._layer, members, crossbar = layer, members_of(layer), layer._crossbar
        self._feeds_back = last is None
        self.totals = [collections.defaultdict[str, float](float) for _ in members]
        loads = jax.tree.map(lambda *each: jnp.stack(each), *map(load_of, members))
        identities = crossbar.key[...].reshape(len(members), -1)
        static, design = (layout_of(layer), crossbar.spikes), Specialized(layer.hardware)

        def add(member: Array, counts: dict[str, Any]) -> None:
            _add(self.totals[int(member)], **counts)
            if last is not None:
                last[:] = [self.totals[int(member)]]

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
            spiking, times = self._feeds_back or "fired" in totals, totals["capacitors"] or 1
            each = {n: times * getattr(tech, n) for n in ("neuron_area", "neuron_step_energy")}
            mean = {n: totals[n] / samples for n in ("stored", "fired", *Traffic._fields)}
            check_number("what the layers receive", sum(mean.values()))
            ends, fired = (layer._crossbar.spikes, spiking, mean.pop("stored")), mean.pop("fired")
            mapped = Mapped(layer.hardware, layout, *ends, layer._banks)
            block = mapped.cost(Traffic(**mean), fired, tech.replace(**each))
            if self._feeds_back:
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
