"""Runs a NIR file in other libraries, for `nir_graphs` and `nir_ecg`. Their side needs no hwaware.

Each library loads the file with its own importer, but for those "by hand".
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

DT = 1e-4
Step = Callable[[Any, Any], tuple[Any, Any]]


def run_in(python: str, jobs: list[tuple[Path, np.ndarray, str, str]]) -> list[np.ndarray | str]:
    """For each (file, inputs, library, reset), the output at every step, or the library's error."""
    with tempfile.TemporaryDirectory() as folder:
        listed = [(str(path), library, reset) for path, _, library, reset in jobs]
        for number, job in enumerate(jobs):
            np.save(f"{folder}/{number}.npy", job[1])
        command = [python, __file__, folder, json.dumps(listed)]
        if (done := subprocess.run(command, capture_output=True, text=True)).returncode:
            sys.exit(done.stderr)
        results = [np.load(f"{folder}/{number}.npy") for number in range(len(jobs))]
    return [str(result) if result.dtype.kind == "U" else result for result in results]


def norse(graph: Any, reset: str) -> Step:
    from norse.torch import from_nir
    from norse.torch.functional.reset import reset_subtract, reset_value

    method = reset_subtract if reset == "subtract" else reset_value
    return from_nir(graph, ignore_warnings=True, reset_method=method, dt=DT)


def norse_with_first_bias(graph: Any, reset: str) -> Step:
    """Its executor leaves out a loop's bias at the first step, unless its state has that."""
    import torch
    from nirtorch.graph_executor import GraphExecutorState

    model, bias = norse(graph, reset), torch.tensor(graph.nodes["lif1.w_rec"].bias)
    return lambda x, state: model(
        x, state or GraphExecutorState(cache={"lif1_w_rec": bias.expand(len(x), -1)})
    )


def snntorch(graph: Any, _: str) -> Step:
    from snntorch.import_nir import import_from_nir

    return import_from_nir(graph)


def snntorch_by_hand(graph: Any, _: str) -> Step:
    """Its neurons, in a loop that starts from no spikes, as that of its `RSynaptic` does."""
    import snntorch as snn
    import torch

    def dense(name: str) -> Any:
        node = graph.nodes[name]
        weight, bias = torch.tensor(node.weight), torch.tensor(getattr(node, "bias", 0.0))
        return lambda x: x @ weight.T + bias

    def neurons(name: str) -> Any:
        node = graph.nodes[name]
        alpha, beta = (float(1 - DT / tau[0]) for tau in (node.tau_syn, node.tau_mem))
        return snn.Synaptic(
            alpha, beta, init_hidden=True, reset_mechanism="zero", reset_delay=False
        )

    first, back, second = map(dense, ("fc1", "lif1.w_rec", "fc2"))
    hidden, last = neurons("lif1.lif"), neurons("lif2")

    def step(x: Any, spikes: Any) -> tuple[Any, Any]:
        spikes = hidden((x := first(x)) + back(torch.zeros_like(x) if spikes is None else spikes))
        return last(second(spikes)), spikes

    return step


def spikingjelly(graph: Any, _: str) -> Step:
    from spikingjelly.activation_based.nir_exchange import import_from_nir

    return import_from_nir(graph, dt=DT)


LIBRARIES = {
    "Norse": norse,
    "Norse, with the first bias": norse_with_first_bias,
    "snnTorch": snntorch,
    "snnTorch by hand": snntorch_by_hand,
    "SpikingJelly": spikingjelly,
}


def outputs(path: str, x: np.ndarray, library: str, reset: str) -> np.ndarray:
    import nir
    import torch

    def over_time(steps: np.ndarray) -> np.ndarray:
        step, state, found = LIBRARIES[library](nir.read(path), reset), None, []
        for inputs in torch.tensor(steps, dtype=torch.float32):
            y, state = step(inputs, state)
            found.append(y.numpy())
        return np.array(found)

    flattened = (x.start_dim for x in nir.read(path).nodes.values() if isinstance(x, nir.Flatten))
    with torch.no_grad():
        if library == "Norse" and 0 in flattened:  # It would take the batch for that axis.
            return np.array([over_time(example) for example in x])
        return over_time(x.swapaxes(0, 1)).swapaxes(0, 1)


def main() -> None:
    for number, (path, library, reset) in enumerate(json.loads(sys.argv[2])):
        file = f"{sys.argv[1]}/{number}.npy"
        try:
            np.save(file, outputs(path, np.load(file), library, reset))
        except ImportError:
            raise
        except Exception as error:  # a library may raise anything for a graph that it cannot run
            np.save(file, f"{type(error).__name__}: {str(error).splitlines()[0][:70]}")


if __name__ == "__main__":
    main()
