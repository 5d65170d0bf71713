"""Neurons hold no chip. For the length of a call they borrow that of the crossbars beside them."""

import contextlib
from collections.abc import Iterator
from typing import Any

from flax import nnx

from hwaware._errors import InputError
from hwaware._parameters import is_concrete
from hwaware.crossbar._internal import has_neuron_mismatch
from hwaware.nn._crossbar import ChipState, Crossbar
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._mismatch import Mismatch

Path = tuple[Any, ...]


@contextlib.contextmanager
def with_mismatch(model: nnx.Module, modules: dict[Path, Any] | None = None) -> Iterator[None]:
    """Give the model's neurons their mismatch, unless an outer call has done so.

    It writes past NNX's guard, so that a transform may close over a model in evaluation. A caller
    that has listed the `modules` saves a second walk.
    """
    modules = modules or dict(nnx.iter_modules(model))
    crossbars = {path: x for path, x in modules.items() if isinstance(x, Crossbar)}
    free = [x for x in crossbars.values() if not x.beside_neurons]
    changes: list[tuple[Any, str, Any, Any]] = []
    if any(has_neuron_mismatch(crossbar.hardware) for crossbar in free):
        for path, neurons in modules.items():
            if isinstance(neurons, LIF) and neurons._mismatch is None:
                changes.append((neurons, "_mismatch", _mismatch_at(path, crossbars), None))
        changes += [(x, "beside_neurons", True, False) for x in free if changes]
    try:
        for module, name, during, _ in changes:
            vars(module)[name] = during
        yield
    finally:
        for module, name, _, after in changes:
            vars(module)[name] = after


def _mismatch_at(path: Path, crossbars: dict[Path, Crossbar]) -> ChipState:
    """From the innermost module around the neurons that has crossbars, whoever calls that."""
    names = list(map(str, path))
    depths = [max(n for n in range(len(path) + 1) if x[:n] == path[:n]) for x in crossbars]
    near = [x for x, depth in zip(crossbars.values(), depths, strict=True) if depth == max(depths)]
    sigmas = [(x.hardware.threshold_mismatch, x.hardware.decay_mismatch) for x in near]
    if is_concrete(sigmas) and any(each != sigmas[0] for each in sigmas):
        raise InputError(
            f"the layers around the neurons {'.'.join(names)!r} differ in threshold_mismatch or "
            "decay_mismatch: give them the same"
        )
    name = ".".join(names[max(depths) :])
    return ChipState(Mismatch.of(near[0].hardware, near[0].present_die, name))
