"""A graph of layers, run over time."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import check_count, check_number
from hwaware.nn._layers import CrossbarConv, CrossbarLinear
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.conversion.nir._nodes import Shape, channels_first, channels_last, inner_shape


class Place(NamedTuple):
    """A node in its graph. It takes the sum of `sources`, and of `late` ones from the last step."""

    name: str
    sources: tuple[str, ...]
    late: tuple[str, ...]
    shape: Shape  # of its output, as in NIR
    takes_spikes: bool


@dataclasses.dataclass(frozen=True)
class Wiring:
    """All of a model but its layers.

    Attributes:
        groups: In the order in which they run. Each is one node, or a loop.
        scores: Whether a call gives the scores of classes, and not every step.
        shortened: The delays of which the first step is that of their loop.
    """

    inputs: tuple[Place, ...]
    groups: tuple[tuple[Place, ...], ...]
    outputs: tuple[Place, ...]
    dt: float
    metadata: tuple[tuple[str, Any], ...]
    shortened: frozenset[str]
    scores: bool = False


class NirModel(nnx.Module):
    """What `from_nir` returns. `nodes` has the layers, by their names in the file."""

    def __init__(self, nodes: dict[str, Any], wiring: Wiring) -> None:
        self.nodes, self._wiring = nnx.data(nodes), wiring

    def __call__(self, *inputs: Any) -> Any:
        """The outputs at every step, from rest."""
        y, wiring = self.run(inputs)[0], self._wiring
        if not wiring.scores:
            return y
        if len(wiring.outputs) > 1:
            raise InputError(f"scores need one output, and the graph has {len(wiring.outputs)}")
        total = y.sum(1) if wiring.outputs[0].takes_spikes else y.mean(1)
        population = check_count("population", dict(wiring.metadata).get("population", 1))
        return total.reshape(len(y), -1, population).mean(-1)

    def run(self, inputs: Any, state: Any = None) -> tuple[Any, Any]:
        """The outputs at every step, and the state after the last. Several inputs are a tuple."""
        values = self._checked(inputs if isinstance(inputs, tuple) else (inputs,))
        like = next(iter(values.values()))
        with one_die(self):
            states, last = self._start(state, len(like), like.dtype)
            for group in self._wiring.groups:
                if group[0].name in last:
                    self._loop(group, values, states, last)
                    continue
                x, name = _sum(values, group[0].sources), group[0].name
                if name in states:
                    values[name], states[name] = self.nodes[name].run(x, states[name])
                else:
                    values[name] = _apply(self.nodes[name], self.nodes[name], group[0], x)
        ends = self._wiring.outputs
        outputs = tuple(channels_first(_sum(values, x.sources), len(x.shape)) for x in ends)
        return outputs[0] if len(outputs) == 1 else outputs, (states, last)

    def _fed_spikes(self) -> list[nnx.Module]:
        fed = (self.nodes[x.name] for group in self._wiring.groups for x in group if x.takes_spikes)
        return [layer for layer in fed if isinstance(layer, nnx.Linear | nnx.Conv)]

    def _checked(self, inputs: tuple[Any, ...]) -> dict[str, Array]:
        ports, arrays = self._wiring.inputs, [jnp.asarray(x) for x in inputs]
        lead = arrays[0].shape[:2] if arrays else ()
        if [x.shape for x in arrays] != [(*lead, *x.shape) for x in ports] or 0 in lead:
            wanted = (f"{x.name} (batch, time, {', '.join(map(str, x.shape))})" for x in ports)
            timeless = arrays and arrays[0].shape[1:] == ports[0].shape
            raise InputError(
                f"the graph takes {' and '.join(wanted)}, not "
                + (" and ".join(str(x.shape) for x in arrays) or "nothing")
                + (": the time axis is missing" if timeless else "")
            )
        dtype, values = jnp.result_type(*arrays, jnp.float32), {}
        for port, x in zip(ports, arrays, strict=True):
            check_number(f"the input {port.name!r}", x)
            values[port.name] = channels_last(x.astype(dtype), len(port.shape))
        return values

    def _start(self, given: Any, batch: int, dtype: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The state of each layer that has one, and the last outputs that each loop waits for."""
        places = [place for group in self._wiring.groups for place in group]
        shapes = {x.name: (batch, *inner_shape(x.shape)) for x in (*self._wiring.inputs, *places)}
        stateful = {name: x for name, x in self.nodes.items() if hasattr(x, "initial_state")}
        rest = (
            {name: layer.initial_state(shapes[name], dtype) for name, layer in stateful.items()},
            {
                group[0].name: {name: jnp.zeros(shapes[name], dtype) for name in late}
                for group in self._wiring.groups
                if (late := [name for place in group for name in place.late])
            },
        )
        if given is None:
            return rest
        forms = [(jax.tree.structure(x), jax.tree.map(jnp.shape, x)) for x in (given, rest)]
        if forms[0] != forms[1]:
            raise InputError(f"this is not a state of this graph for a batch of {batch}")
        return jax.tree.map(lambda part: jnp.asarray(part, dtype), given)

    def _loop(self, group: tuple[Place, ...], values: dict, states: dict, last: dict) -> None:
        """Run a loop step by step, and add what it gives to the three dictionaries."""
        inner = [place.name for place in group]
        readers = {name: _reader(self.nodes[name]) for name in inner if name not in states}

        def step(carry: Any, given: Any) -> tuple[Any, dict[str, Array]]:
            (own, before), (now, number) = carry, given
            own, now = dict(own), dict(now)
            for place in group:
                name, terms = place.name, [before[source] for source in place.late]
                x = functools.reduce(operator.add, terms + [now[s] for s in place.sources])
                if name in own:
                    now[name], own[name] = self.nodes[name].step(x, own[name])
                else:
                    layer = functools.partial(readers[name], number)
                    now[name] = _apply(layer, self.nodes[name], place, x)
            return (own, {name: now[name] for name in before}), {name: now[name] for name in inner}

        outer = {source for place in group for source in place.sources + place.late} - set(inner)
        given = {name: values[name].swapaxes(0, 1) for name in sorted(outer)}
        numbers = jnp.arange(next(iter(values.values())).shape[1], dtype=jnp.uint32)
        own = {name: states[name] for name in inner if name in states}
        (own, last[inner[0]]), each = jax.lax.scan(step, (own, last[inner[0]]), (given, numbers))
        values |= {name: y.swapaxes(0, 1) for name, y in each.items()}
        states |= own


def _sum(values: dict[str, Array], names: tuple[str, ...]) -> Array:
    return functools.reduce(operator.add, (values[name] for name in names))


def _apply(call: Callable[[Array], Array], layer: Any, place: Place, x: Array) -> Array:
    """A matrix acts on the last of NIR's axes."""
    rank = len(place.shape) if isinstance(layer, nnx.Linear) else 1
    return channels_last(call(channels_first(x, rank)), rank)


def _reader(layer: Any) -> Callable[[Array, Array], Array]:
    """The layer's call at a numbered step. A crossbar is programmed now, for all of them."""
    if not isinstance(layer, CrossbarLinear | CrossbarConv):
        return lambda _, x: layer(x)
    port = layer._open().for_many_reads(layer._banks)
    return lambda number, x: layer._through(port.at_step(number), x)
