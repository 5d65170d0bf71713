"""In training, one call of a model meets one die, however often it uses each layer."""

import contextlib
import copyreg
import functools
from collections.abc import Iterator
from typing import Any

from flax import nnx

from hwaware.nn._crossbar import ChipState, Crossbar
from hwaware.nn.conversion.tracing._call import call_traced
from hwaware.nn.neurons._on_die import with_mismatch


@contextlib.contextmanager
def one_die(model: nnx.Module) -> Iterator[None]:
    """In training, draw one die for all that the model does inside this `with` block.

    The call of a model from `convert` does so by itself. Use this around a loop of your own over
    a recurrent cell, or around the call of a model that you built from crossbar layers. It also
    gives the model's neurons the mismatch of that die, or in evaluation of the model's own.
    """
    held, modules = [], dict(nnx.iter_modules(model))
    try:
        for crossbar in (x for x in modules.values() if isinstance(x, Crossbar)):
            if crossbar.samples_dies and crossbar.die is None and _hold(crossbar):
                held.append(crossbar)
        with with_mismatch(model, modules):
            yield
    finally:
        for crossbar in held:
            crossbar.die = nnx.data(None)


def _hold(crossbar: Crossbar) -> bool:
    """Draw what the layer's first use would have drawn, unless its caller manages its stream."""
    if crossbar.rngs.key.shape != crossbar.cycle.shape:  # split: a die on each branch of a `vmap`
        return False
    if not crossbar.can_draw:  # closed over, so its layers can only be given `rngs`
        return False
    crossbar.die = ChipState(crossbar.draw())
    return True


def call_on_one_die(model: nnx.Module) -> None:
    """Wrap the call of each module that has crossbar layers inside it. The outermost one draws."""
    for _, module in list(nnx.iter_modules(model)):
        kind = type(module)
        if callable(module) and not hasattr(kind, "_meets_one_die") and _has_crossbars(module):
            object.__setattr__(module, "__class__", _on_one_die(kind))


@functools.cache
def _on_one_die(kind: type) -> type:
    """Python finds `__call__` on the class, and only the class survives NNX's transforms."""

    @functools.wraps(kind.__call__)
    def call(self: nnx.Module, /, *args: Any, **kwargs: Any) -> Any:
        with one_die(self):
            return call_traced(kind.__call__, self, args, kwargs)

    members = {"__call__": call, "_meets_one_die": True, "__doc__": kind.__doc__}
    pytree = getattr(kind, "_pytree__is_pytree", True)
    # Pickle cannot find such a class by name, but asks a metaclass how to make it again.
    meta: Any = type("OneDie", (type(kind),), {})
    copyreg.pickle(meta, lambda _: (_on_one_die, (kind,)))
    return meta(kind.__name__, (kind,), members | {"__module__": __name__}, pytree=pytree)


def _has_crossbars(model: nnx.Module) -> bool:
    return any(isinstance(module, Crossbar) for _, module in nnx.iter_modules(model))
