"""The order in which nodes run, and where a cycle waits for the next step. NIR leaves both open."""

import collections
from collections.abc import Collection, Iterable, Mapping, Sequence

Edge = tuple[str, str]
Sources = Mapping[str, Sequence[str]]


def walk(starts: Iterable[str], sources: Sources, skipped: Collection[Edge] = ()) -> list[str]:
    """All that `starts` lead to, depth first. Only an edge that closes a cycle points backwards."""
    targets, finished, seen = _targets(sources, skipped), [], set[str]()
    stack = [("", iter(starts))]
    while stack:
        if (following := next((x for x in stack[-1][1] if x not in seen), None)) is None:
            finished.append(stack.pop()[0])
        else:
            seen.add(following)
            stack.append((following, iter(targets[following])))
    return finished[:-1][::-1]


def groups_of(order: Sequence[str], sources: Sources) -> list[list[str]]:
    """The nodes of a `walk`, with those that reach each other together (Kosaraju's method)."""
    groups, placed = [], set[str]()
    for first in order:
        if first not in placed:
            placed.add(first)
            groups.append(group := [first])
            for node in group:
                group += (new := [x for x in sources[node] if x not in placed])
                placed.update(new)
    return groups


def late_edges(
    order: Sequence[str], sources: Sources, delayed: Collection[Edge], stateless: Collection[str]
) -> set[Edge]:
    """The edges that carry the step before: those `delayed`, and one in every other cycle.

    That one lies before the weights that lead back, so their bias acts from the first step on.
    """
    place = {node: n for n, node in enumerate(walk(order, sources, delayed))}
    targets, late = _targets(sources, ()), set(delayed)
    for target, own in sources.items():
        for edge in ((x, target) for x in own if place[x] >= place[target]):
            while edge not in late and (node := edge[0]) in stateless:
                if len(sources[node]) > 1 or len(targets[node]) > 1 or node == target:
                    break
                if (sources[node][0], node) in late:
                    break
                edge = sources[node][0], node
            late.add(edge)
    return late


def _targets(sources: Sources, skipped: Collection[Edge]) -> dict[str, list[str]]:
    targets = collections.defaultdict[str, list[str]](list)
    for target in sorted(sources):
        for source in sources[target]:
            if (source, target) not in skipped:
                targets[source].append(target)
    return targets
