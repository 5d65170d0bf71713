"""A quicker way to a result, for as long as nobody asks for its gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def shortcut(quick: Callable[..., Array], plain: Callable[..., Array], *arguments: Any) -> Array:
    """`quick(*arguments)`. Where it is differentiated, `plain` takes its place."""
    return quick(*arguments)


@functools.partial(shortcut.defjvp, symbolic_zeros=True)
def _differentiated(_: Any, plain: Callable[..., Array], primals: Any, tangents: Any) -> Any:
    leaves, structure = jax.tree.flatten(primals)
    changes = {n: x for n, x in enumerate(jax.tree.leaves(tangents)) if type(x) is not SymbolicZero}

    def of_changing(values: dict[int, Array]) -> Array:
        return plain(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | values).values()))

    return jax.jvp(of_changing, ({n: leaves[n] for n in changes},), (changes,))
