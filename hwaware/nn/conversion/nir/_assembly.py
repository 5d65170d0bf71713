"""From the nodes and edges of a file to layers and their wiring."""

import math
from typing import Any

import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.nn.conversion.nir._file import MOST_VALUES, Graph
from hwaware.nn.conversion.nir._layers import BUILDERS
from hwaware.nn.conversion.nir._loops import groups_of, late_edges, walk
from hwaware.nn.conversion.nir._model import Place, Wiring
from hwaware.nn.conversion.nir._neurons import FIRING, Stepping
from hwaware.nn.conversion.nir._nodes import Delay, Shape
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._recurrent import Recurrent


def assemble(graph: Graph, stepping: Stepping, spikes: bool) -> tuple[dict[str, Any], Wiring]:
    """The layers by name, and all else. `spikes` says that the inputs are 0 or 1."""
    order = _checked_order(graph)
    layers, shapes = _built(graph, order, stepping)
    sources = {name: list(own) for name, own in graph.sources.items()}
    binary = set(graph.named("Input") * spikes)
    for name in order:
        hands_on = graph.nodes[name].kind in ("Flatten", "Delay") and _is_one(sources[name], binary)
        if hands_on or graph.nodes[name].kind in (*FIRING, "Threshold"):
            binary.add(name)
    _close_recurrences(layers, sources, shapes)
    order = [name for name in order if name in sources]
    groups = groups_of(order, sources)
    shortened = [name for group in groups for name in group if _waits(name, group, layers, sources)]
    for name in shortened:
        layers[name] = Delay(np.asarray(layers[name].steps) - 1)
    delayed = {(source, name) for name in shortened for source in sources[name]}
    stateless = [name for name, layer in layers.items() if not hasattr(layer, "initial_state")]
    late = late_edges(order, sources, delayed, stateless)
    turn = {name: number for number, name in enumerate(walk(order, sources, late))}

    def placed(name: str) -> Place:
        own = sources[name]
        now, later = (tuple(x for x in own if ((x, name) in late) == wait) for wait in (0, 1))
        return Place(name, now, later, shapes[name], _is_one(own, binary))

    inputs, outputs = (tuple(map(placed, graph.named(kind))) for kind in ("Input", "Output"))
    inner = (sorted(group, key=turn.__getitem__) for group in groups if group[0] in layers)
    runs = tuple(tuple(map(placed, group)) for group in inner)
    scalars = ((key, x) for key, x in graph.metadata.items() if np.isscalar(x) and x == x)
    metadata = tuple((key, np.asarray(x).item()) for key, x in scalars)
    return layers, Wiring(inputs, runs, outputs, stepping.dt, metadata, frozenset(shortened))


def _checked_order(graph: Graph) -> list[str]:
    if unknown := {n: x.kind for n, x in graph.nodes.items() if x.kind not in BUILDERS}:
        listed = ", ".join(f"{name!r} ({kind})" for name, kind in unknown.items())
        raise InputError(f"these nodes are of no type that is supported: {listed}")
    for kind in ("Input", "Output"):
        if not graph.named(kind):
            raise InputError(f"it has no {kind} node")
    for name, own in graph.sources.items():
        if own and graph.nodes[name].kind == "Input":
            raise InputError(f"an edge leads into the input {name!r}")
        if ends := [source for source in own if graph.nodes[source].kind == "Output"]:
            raise InputError(f"an edge leads out of the output {ends[0]!r}")
    order = walk(graph.named("Input"), graph.sources)
    if idle := sorted(graph.nodes.keys() - set(order)):
        raise InputError(f"no input leads to {', '.join(map(repr, idle[:5]))}")
    return order


def _built(graph: Graph, order: list[str], stepping: Stepping) -> tuple[dict, dict[str, Shape]]:
    layers, shapes, taken = {}, dict[str, Shape](), {}
    for name in order:
        node = graph.nodes[name]
        taken[name] = next((shapes[x] for x in graph.sources[name] if x in shapes), ())
        try:
            layer, shapes[name] = BUILDERS[node.kind](node, taken[name], stepping)
            if math.prod(shapes[name]) > MOST_VALUES:
                raise InputError(f"its output of {shapes[name]} is too large")
        except InputError as error:
            raise InputError(f"the {node.kind} node {name!r}: {error}") from error
        if layer is not None:
            layers[name] = layer
    for name, own in graph.sources.items():
        if any(shapes[source] != taken[name] for source in own):
            found = " and ".join(f"{shapes[source]} from {source!r}" for source in own)
            raise InputError(f"the node {name!r} cannot add {found}")
    return layers, shapes


def _is_one(sources: list[str], among: set[str]) -> bool:
    return len(sources) == 1 and sources[0] in among


def _close_recurrences(layers: dict, sources: dict[str, list[str]], shapes: dict) -> None:
    """Neurons and a layer that only leads back to them become one `Recurrent`."""
    for name, layer in list(layers.items()):
        dense = isinstance(layer, nnx.Linear) and len(shapes[name]) == 1
        if dense or isinstance(layer, nnx.Conv):
            users = [user for user, own in sources.items() if name in own]
            if len(users) == 1 and users == sources[name] and isinstance(layers[users[0]], LIF):
                layers[users[0]] = Recurrent(layers[users[0]], layers.pop(name))
                sources[users[0]].remove(name)
                del sources[name]


def _waits(name: str, group: list[str], layers: dict, sources: dict[str, list[str]]) -> bool:
    """Whether it is a delay that gives its loop the step that a loop needs."""
    if not isinstance(layer := layers.get(name), Delay) or np.min(layer.steps) < 1:
        return False
    return len(group) > 1 or name in sources[name]
