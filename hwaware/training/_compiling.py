"""Letting the runs of one process share their compiled steps."""

import collections
import hashlib
from typing import Any

import jax

_recent = collections.deque[tuple[Any, Any]](maxlen=4)


def compiled_once(function: Any, *arguments: Any) -> Any:
    """A function of `jax.jit`, compiled for these arguments, unless its very program was lately.

    JAX knows a function by its identity, and each run makes new ones.
    """
    lowered = function.lower(*arguments)
    text = lowered.as_text()
    # The text names a Python function only by number, and may leave constants out.
    if "callback" in text or getattr(jax.config, "jax_use_simplified_jaxpr_constants", False):
        return lowered.compile()
    kinds = [(jax.typeof(leaf), leaf.sharding) for leaf in jax.tree.leaves(arguments)]
    program = hashlib.sha256(text.encode()).digest(), lowered.in_tree, lowered.out_tree, kinds
    found = next((code for known, code in _recent if known == program), None)
    if found is None:
        _recent.append((program, found := lowered.compile()))
    return found
