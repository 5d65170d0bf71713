"""Which crossbars give their currents to which neurons."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import jax
from flax import nnx
from jax.ad_checkpoint import checkpoint_name

from hwaware.nn.conversion._inventory import crossbar_layers
from hwaware.nn.conversion.tracing._flow import Labels, follow, mark_of
from hwaware.nn.conversion.tracing._jaxprs import PRODUCTS
from hwaware.nn.neurons._lif import LIF

_CURRENTS, _SPIKES = "currents of ", "spikes of "


def neurons_of(model: nnx.Module) -> dict[str, LIF]:
    """By dotted path."""
    modules = nnx.iter_modules(model)
    return {".".join(map(str, path)): x for path, x in modules if isinstance(x, LIF)}


def feeders_of(model: nnx.Module, run: Callable[[nnx.Module], Any]) -> dict[str, set[str]] | None:
    """For each layer of neurons that `run` uses, the crossbar layers whose outputs reach it.

    They may pass sums, norms and pools, but no other product. It is None if the model looks at
    its values, and so cannot be traced.
    """
    found = collections.defaultdict[str, set[Any]](set)

    def marked() -> None:
        copy = nnx.clone(model)
        for name, layer in crossbar_layers(copy).items():
            layer._crossbar.observer = functools.partial(_mark_currents, name)
        for name, neurons in neurons_of(copy).items():
            neurons._observer = functools.partial(checkpoint_name, name=_SPIKES + name)
        run(copy)

    def rule(equation: Any, feeders: Labels) -> Labels:
        mark = mark_of(equation) or ""
        if mark.startswith(_CURRENTS):
            return Labels([mark.removeprefix(_CURRENTS)])
        if mark.startswith(_SPIKES):
            found[mark.removeprefix(_SPIKES)] |= feeders
            return Labels()
        return Labels() if equation.primitive.name in PRODUCTS else feeders

    try:
        follow(jax.make_jaxpr(marked)(), [], rule)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return None
    return found


def _mark_currents(name: str, _: Any) -> str:
    return _CURRENTS + name
