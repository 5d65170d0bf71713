"""Crossbars under JAX's explicit sharding, where each operation has to name its result's split.

Programming and reading regroup their arrays in ways that no rule covers. So the compiler splits
them as it sees fit, and only their results are named.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array


def like_weights(program: Callable[..., Any], groups: Array, *arguments: Any) -> Any:
    """`program(*arguments)`, whose arrays of cells are split as the `groups` are."""
    *_, rows, outputs = _axes(groups)

    def split(shape: tuple[int, ...]) -> tuple[Any, ...]:
        own = len(shape) >= groups.ndim and shape[-2:] == groups.shape[-2:]
        return (*[None] * (len(shape) - 2), rows, outputs) if own else ()

    return _freely(program, split, arguments)


def like_a_product(read: Callable[..., Array], x: Array, cells: Array, *arguments: Any) -> Array:
    """`read(*arguments)`, split as the examples of `x` are, and the outputs of the `cells`."""
    batch, outputs = _axes(x)[:-1], _axes(cells)[-1]
    taken = set(jax.tree.leaves(batch)) & set(jax.tree.leaves(outputs))
    return _freely(read, lambda _: (*batch, None if taken else outputs), arguments)


def unsplit(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, whole on each device."""
    return _freely(function, lambda _: (), arguments)


def _axes(array: Array) -> tuple[Any, ...]:
    return tuple(jax.typeof(array).sharding.spec)


def _freely(
    function: Callable[..., Any],
    split: Callable[[tuple[int, ...]], Any],
    arguments: tuple[Any, ...],
) -> Any:
    shardings = (
        jax.typeof(x).sharding for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array)
    )
    mesh = next((x.mesh for x in shardings if any(x.spec)), None)
    if mesh is None:
        return function(*arguments)
    plain = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jax.typeof(x).dtype), arguments
    )
    kinds = jax.eval_shape(function, *plain)
    results = jax.tree.map(lambda x: NamedSharding(mesh, PartitionSpec(*split(x.shape))), kinds)
    return jax.sharding.auto_axes(function, out_sharding=results)(*arguments)
