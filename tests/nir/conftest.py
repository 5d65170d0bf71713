"""NIR's equations in NumPy, one example and one step at a time, and files to run them on."""

import graphlib
import itertools

import nir
import numpy as np
import pytest


def windows(x, taps, strides, padding, gaps):
    """(channels, *places, *taps)."""
    rank = len(taps)
    strides, gaps = (np.broadcast_to(each, rank) for each in (strides, gaps))
    spans = (np.array(taps) - 1) * gaps + 1
    if isinstance(padding, str):
        edges = [((n - 1) // 2, n // 2) if padding == "same" else (0, 0) for n in spans]
    else:
        edges = [(n, n) for n in np.broadcast_to(padding, rank)]
    x = np.pad(x, [(0, 0), *edges])
    every = np.lib.stride_tricks.sliding_window_view(x, spans, tuple(range(1, rank + 1)))
    return every[:, *(slice(None, None, n) for n in (*strides, *gaps))]


def convolve(node, x):
    cut = windows(x, node.weight.shape[2:], node.stride, node.padding, node.dilation)
    rule = "cpk,ock->op" if x.ndim == 2 else "cpqkl,ockl->opq"
    groups = zip(np.split(cut, node.groups), np.split(node.weight, node.groups), strict=True)
    return (np.concatenate([np.einsum(rule, *group) for group in groups]).T + node.bias).T


def integrate(node, x, dt, memory):
    v = memory.get("v", getattr(node, "v_leak", getattr(node, "v_reset", 0)))
    if hasattr(node, "tau_syn"):
        i = memory.get("i", 0)
        x = memory["i"] = i + dt * (node.w_in * x - i) / node.tau_syn
    tau = getattr(node, "tau", getattr(node, "tau_mem", None))
    memory["v"] = v = v + dt * (node.r * x if tau is None else (node.v_leak - v + node.r * x) / tau)
    if not hasattr(node, "v_threshold"):
        return v
    memory["v"] = np.where(v > node.v_threshold, node.v_reset, v)
    return (v > node.v_threshold) * 1.0


def advance(node, x, dt, memory):
    match node:
        case nir.Input() | nir.Output():
            return x
        case nir.Conv1d() | nir.Conv2d():
            return convolve(node, x)
        case nir.Affine() | nir.Linear():
            return x @ node.weight.T + getattr(node, "bias", 0)
        case nir.SumPool2d() | nir.AvgPool2d():
            cut = windows(x, node.kernel_size, node.stride, node.padding, 1)
            return cut.sum((3, 4)) if isinstance(node, nir.SumPool2d) else cut.mean((3, 4))
        case nir.Scale():
            return node.scale * x
        case nir.Threshold():
            return (x > node.threshold) * 1.0
        case nir.Flatten():
            after = x.shape[node.end_dim % x.ndim + 1 :]
            return x.reshape(*x.shape[: node.start_dim], -1, *after)
        case nir.Delay():
            memory.setdefault("past", []).insert(0, x)
            steps = np.round(node.delay / dt)
            return sum(np.where(steps == ago, y, 0) for ago, y in enumerate(memory["past"]))
    return integrate(node, x, dt, memory)


@pytest.fixture(scope="session")
def interpret():
    """Gives "output" for inputs of (batch, time, ...). `late` edges carry the step before."""

    def one(graph, inputs, dt, late):
        now = {
            b: [a for a, to in graph.edges if to == b and (a, b) not in late] for b in graph.nodes
        }
        order = list(graphlib.TopologicalSorter(now).static_order())
        memories, outputs = {name: {} for name in order}, []
        values = {a: np.zeros(graph.nodes[a].output_type["output"]) for a, _ in late}
        for step in range(len(inputs["input"])):
            before, values = values, {}
            for name in order:
                terms = [values[a] for a in now[name]] + [before[a] for a, b in late if b == name]
                x = np.asarray(inputs[name][step], float) if not terms else sum(terms)
                values[name] = advance(graph.nodes[name], x, dt, memories[name])
            outputs.append(values["output"])
        return outputs

    def every(graph, dt=1e-4, late=(), **inputs):
        examples = ({k: x[n] for k, x in inputs.items()} for n in range(len(inputs["input"])))
        return np.array([one(graph, example, dt, late) for example in examples])

    return every


@pytest.fixture
def written(tmp_path):
    """Writes a graph with the `nir` package. Its edges are chains such as "input a b, b a"."""

    def write(chains, **nodes):
        chains = [chain.split() for chain in chains.split(",")]
        edges = [edge for chain in chains for edge in itertools.pairwise(chain)]
        nir.write(tmp_path / "graph.nir", graph := nir.NIRGraph(nodes, edges, {}, False))
        return tmp_path / "graph.nir", graph

    return write
