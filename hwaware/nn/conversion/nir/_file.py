"""The nodes and edges in a NIR file, with nested graphs laid flat.

The `nir` package's own reader refuses grouped and oblong convolutions, follows links out of the
file, and bounds no size.
"""

import collections
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hwaware._errors import InputError

MOST_VALUES = 2**28
_MOST_ENTRIES, _DEEPEST = 100_000, 64


class Node(NamedTuple):
    """A node's type, and its fields as they are stored."""

    kind: str
    fields: dict[str, Any]

    def numbers(self, name: str, default: float | None = None) -> np.ndarray:
        """A field that must be finite."""
        if (value := self.fields.get(name, default)) is None:
            raise InputError(f"its {name} is missing")
        if (array := np.asarray(value)).dtype.kind not in "biuf" or not array.size:
            raise InputError(f"its {name} must hold real numbers")
        if not (np.abs(array := array.astype(float)) <= np.finfo(np.float32).max).all():
            raise InputError(f"its {name} is not finite")
        return array

    def counts(self, name: str, size: int | None = None, least: int = 1) -> tuple[int, ...]:
        """A field of whole numbers. With a `size`, one number stands for all."""
        array = self.numbers(name).ravel()
        if (array % 1).any() or (array < least).any() or (size and len(array) not in (1, size)):
            wanted = f"{size or 'some'} whole number{'s' * (size != 1)} from {least} up"
            raise InputError(f"its {name} must be {wanted}, not {array[:8].tolist()}")
        return tuple(int(x) for x in np.broadcast_to(array, size or len(array)))


class Graph(NamedTuple):
    """Each node takes the sum of its `sources`."""

    nodes: dict[str, Node]
    sources: dict[str, list[str]]
    metadata: dict[str, Any]

    def named(self, kind: str) -> list[str]:
        """The nodes of one type, in the order of their names."""
        return sorted(name for name, node in self.nodes.items() if node.kind == kind)


def read_graph(path: Path) -> Graph:
    """The graph in a file. A node of a nested graph is called "outer.inner"."""
    import h5py  # Only those who read a graph wait for it.

    with path.open("rb") as opened:
        try:
            with h5py.File(opened) as file:
                top = _contents(file, collections.Counter(), 0).get("node")
        except InputError:
            raise
        except (OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"it is not HDF5, as NIR is, or it is damaged ({error})") from error
    if not isinstance(top, dict) or str(top.get("type")) != "NIRGraph":
        raise InputError("it holds no NIR graph")
    metadata = top.get("metadata")
    graph = Graph({}, {}, metadata if isinstance(metadata, dict) else {})
    _add(graph, top, "")
    for name in graph.named("port"):
        _bypass(graph, name)
    return graph


def _contents(group: Any, spent: collections.Counter, depth: int) -> dict[str, Any]:
    import h5py

    found: dict[str, Any] = {}
    for key in group:
        if not isinstance(group.get(key, getlink=True), h5py.HardLink):
            raise InputError(f"{key!r} is a link, and not data")
        item = group[key]
        spent.update(entries=1, bytes=getattr(item, "nbytes", 0))
        if spent["entries"] > _MOST_ENTRIES or spent["bytes"] > 8 * MOST_VALUES or depth > _DEEPEST:
            raise InputError(f"it passes 2 GiB, {_MOST_ENTRIES:,} entries or {_DEEPEST} levels")
        if isinstance(item, h5py.Group):
            found[key] = _contents(item, spent, depth + 1)
        elif not isinstance(item, h5py.Dataset):
            raise InputError(f"{key!r} is damaged")
        elif item.external or item.is_virtual:
            raise InputError(f"{key!r} keeps its data in another file")
        elif h5py.check_string_dtype(item.dtype):
            found[key] = item.asstr()[()]
        elif item.dtype.kind in "biufc":  # Reading a damaged string as another type can crash HDF5.
            found[key] = item[()]
    return found


def _add(graph: Graph, stored: dict[str, Any], prefix: str) -> None:
    nodes, edges = stored.get("nodes"), np.asarray(stored.get("edges", ()))
    if not isinstance(nodes, dict) or (edges.size and edges.shape[1:] != (2,)):
        raise InputError(f"the graph {prefix[:-1] or 'itself'} lacks its nodes or pairs of edges")
    for key, fields in nodes.items():
        name, kind = prefix + key, fields.get("type") if isinstance(fields, dict) else None
        if not isinstance(kind, str) or name in graph.nodes:
            raise InputError(f"the node {name!r} has no type, or is there twice")
        if kind == "NIRGraph":
            _add(graph, fields, f"{name}.")
        else:
            inner = prefix and kind in ("Input", "Output")
            graph.nodes[name], graph.sources[name] = Node("port" if inner else kind, fields), []

    def end(key: str, port: str) -> str:
        if prefix + key in graph.nodes:
            return prefix + key
        inner = nodes.get(key, {}).get("nodes", {})
        ports = [name for name, fields in inner.items() if fields["type"] == port]
        if len(ports) != 1:
            cause = f"has {len(ports)} {port} nodes, not one" if inner else "is not a node"
            raise InputError(f"an edge names {prefix + key!r}, which {cause}")
        return f"{prefix}{key}.{ports[0]}"

    for start, stop in edges.reshape(-1, 2):
        source, target = end(str(start), "Output"), end(str(stop), "Input")
        if source in graph.sources[target]:
            raise InputError(f"the edge from {source!r} to {target!r} is there twice")
        graph.sources[target] = sorted([*graph.sources[target], source])


def _bypass(graph: Graph, port: str) -> None:
    """The port of a nested graph hands on what it gets."""
    own, users = graph.sources[port], [x for x in graph.sources.values() if port in x]
    if len(own) != 1 or any(own[0] in sources for sources in users):
        graph.nodes[port] = Node("Scale", {"scale": 1.0})
        return
    for sources in users:
        sources[sources.index(port)] = own[0]
    del graph.nodes[port], graph.sources[port]
