"""The DiSNN's spike counts, with a backward pass that is written for speed."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Float, UInt32

from hwaware._linalg import dot
from hwaware.nn._network import Stage
from hwaware.nn.kernels._bits import at_step, settled, step_numbers, unpack
from hwaware.nn.kernels._forward import Plan, Record, forward, joined, windows
from hwaware.nn.kernels._membrane import backward, step_back, trace
from hwaware.nn.kernels._synapses import Synapses, patches
from hwaware.nn.kernels._tables import take_rows

Pair = tuple[Array, Array]  # for the signal, and for the side inputs


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def spike_counts(
    plan: Plan, synapses: tuple[Synapses, ...], spikes: Pair, rates: Pair, key: Array
) -> tuple[Float[Array, "batch outputs"], tuple[Array, ...]]:
    """The spikes of each output neuron, and those on each row of each layer over the batch.

    The input `spikes` are bits, so their gradient, summed over time, goes to their mean `rates`.
    """
    return _counted(plan, synapses, spikes, key, traced=False)[0]


def _counted(
    plan: Plan, synapses: tuple[Synapses, ...], spikes: Pair, key: Array, traced: bool
) -> tuple[tuple[Array, tuple[Array, ...]], list[Record]]:
    def count(words: Array) -> Array:
        counts = jax.lax.population_count(words).astype(jnp.int32)
        return counts.sum((0, 1), dtype=jnp.int32).astype(synapses[0].matrix.dtype)

    records = forward(plan, synapses, *spikes, key, traced)
    layers = zip(records, plan.stages, strict=True)
    activity = tuple(count(patches(joined(record.seen), stage)) for record, stage in layers)
    words, batch = spikes[0].shape[:2]
    return (count(joined(records[-1].fired).reshape(words, 1, batch, -1)), activity), records


def _forward(plan: Plan, *arguments: Any) -> tuple[Any, Any]:
    synapses, spikes, rates, key = custom_vjp_primal_tree_values(arguments)
    result, records = _counted(plan, synapses, spikes, key, traced=True)
    # Training has no use for the gradient of the inputs, and does not pay for it.
    wanted = any(rate.perturbed for rate in arguments[2])
    return result, (synapses, records, rates if wanted else None, key)


def _backward(plan: Plan, saved: Any, cotangents: Any) -> tuple[Any, None, Pair | None, None]:
    def filled(part: Any) -> Array:
        return jnp.zeros(part.shape, part.dtype) if isinstance(part, SymbolicZero) else part

    (synapses, records, rates, key), (counts, activity) = saved, jax.tree.map(filled, cotangents)
    inputs = rates is not None
    flows, dense, side = _through_dense(plan, synapses, records, counts, activity, inputs)
    convolutions, signal = _through_convolutions(
        plan, synapses, records, flows, activity, key, inputs
    )
    if inputs:
        parts = zip((signal, side), rates, strict=True)
        rates = tuple(part.reshape(like.shape).astype(like.dtype) for part, like in parts)
    return tuple(map(Synapses, convolutions + dense)), None, rates, None


spike_counts.defvjp(_forward, _backward, symbolic_zeros=True)


def _through_dense(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    records: list[Record],
    counts: Array,
    activity: Any,
    to_inputs: bool,
) -> tuple[Float[Array, "time batch inputs"], list[Array], Any]:
    """Layer after layer, each over all beats and steps at once, which reuses its weights."""
    flow = jnp.broadcast_to(counts, (plan.steps, *counts.shape))
    gradients: list[Array] = []
    side = None
    for layer in reversed(plan.parts()[1]):
        stage, below, record = plan.stages[layer], plan.stages[layer - 1], records[layer]
        saved = jax.tree.map(joined, record.trace)
        flow = backward(plan.dynamics, saved, flow.reshape(plan.steps, -1))
        flow = flow.reshape(-1, stage.outputs)
        spikes = unpack(joined(record.seen), plan.steps, flow.dtype).reshape(-1, stage.rows)
        gradients.insert(0, settled(dot(settled(flow.T), spikes[: len(flow)])).T)
        fed = below.pooled * below.outputs  # the rest are side inputs
        if to_inputs and layer == plan.convolutions:
            summed = flow.reshape(plan.steps, -1, stage.outputs).sum(0)
            side = dot(summed, synapses[layer].matrix[fed:].T) + plan.steps * activity[layer][fed:]
        flow = dot(flow, synapses[layer].matrix[:fed].T) + activity[layer][:fed]
    return flow.reshape(plan.steps, len(counts), -1), gradients, side


def _through_convolutions(
    plan: Plan,
    synapses: tuple[Synapses, ...],
    records: list[Record],
    flows: Float[Array, "time batch inputs"],
    activity: Any,
    key: Array,
    to_inputs: bool,
) -> tuple[list[Array], Any]:
    """Step after step, each through all layers, so that only one step's gradients are held."""
    layers, steps, dynamics = plan.parts()[0], plan.steps, plan.dynamics
    stages, count = plan.stages[: len(layers)], len(records[0].seen)
    readers = (*stages[1:], Stage(stages[-1].outputs, 1, stages[-1].pooled))
    flows = settled(flows.reshape(steps * count, -1, stages[-1].outputs))
    backs = [settled(_by_tap(synapses[n].matrix, stages[n]).T) for n in layers]
    carried = [_by_tap(activity[n], stages[n]) for n in layers]

    def micro_batch(totals: list[Array], inputs: Any) -> tuple[list[Array], Any]:
        number, records = inputs
        rows, traces, maxima, rest = [], [], [], []
        for layer, (stage, (seen, fired, saved)) in enumerate(zip(stages, records, strict=True)):
            if saved is None:
                drive = plan.currents(synapses, layer, seen, key, number)
                saved = trace(drive, fired, dynamics, steps)
            traces.append(saved)
            rows.append(patches(seen, stage, rows_first=True).swapaxes(0, 1))
            maxima.append(_first_maxima(fired, stage))
            rest.append(jnp.zeros(maxima[-1].shape[1:], flows.dtype))

        def step(state: Any, now: Array) -> tuple[Any, Any]:
            (later, totals), taps = map(list, state), flows[now * count + number]
            for n, stage in reversed(list(enumerate(stages))):
                flow = _from_taps(taps, readers[n], stage.pool)
                if stage.pool > 1:
                    flow = jnp.where(at_step(maxima[n], now, steps), flow, 0)
                later[n], flow = step_back(later[n], flow, traces[n], now, dynamics, steps)
                totals[n] += dot(at_step(rows[n], now, steps).astype(flow.dtype), flow)
                taps = (dot(flow, backs[n]) + carried[n]).reshape(-1, stage.channels)
            return (later, totals), taps if to_inputs else None

        (_, totals), taps = jax.lax.scan(step, (rest, totals), step_numbers(steps), reverse=True)
        return totals, _from_taps(taps.sum(0), stages[0], 1) if to_inputs else None

    start = [jnp.zeros_like(synapses[layer].matrix) for layer in layers]
    return jax.lax.scan(micro_batch, start, (step_numbers(count), records[: len(layers)]))


def _by_tap(rows: Array, stage: Stage) -> Array:
    """The rows in the order (tap, channel)."""
    return rows.reshape(stage.channels, stage.kernel, -1).swapaxes(0, 1).reshape(rows.shape)


def _first_maxima(spikes: Array, stage: Stage) -> UInt32[Array, "words vectors outputs"]:
    """Where each pooling window has its first maximum, which alone takes its gradient."""
    places = windows(spikes, stage)
    taken = list(itertools.accumulate(places, jnp.bitwise_or))
    later = (place & ~before for place, before in zip(places[1:], taken, strict=False))
    return jnp.stack([places[0] | ~taken[-1], *later], 3).reshape(len(spikes), -1, stage.outputs)


def _from_taps(
    taps: Float[Array, "batch*positions*kernel channels"], reader: Stage, pool: int
) -> Float[Array, "batch*length*pool channels"]:
    """For each neuron, the sum over the taps of the next layer that read its pooling window."""
    beats = np.arange(len(taps) // (reader.positions * reader.kernel))[:, None]
    window, terms = np.arange(reader.length).repeat(pool), []
    for tap in range(reader.kernel):
        position, between = np.divmod(window - tap, reader.stride)
        read = (between == 0) & (position >= 0) & (position < reader.positions)
        index = (beats * reader.positions + np.where(read, position, 0)) * reader.kernel + tap
        rows = take_rows(taps, index.ravel().astype(np.min_scalar_type(len(taps))))
        terms.append(rows * np.tile(read, len(beats))[:, None].astype(taps.dtype))
    return functools.reduce(jnp.add, terms)
