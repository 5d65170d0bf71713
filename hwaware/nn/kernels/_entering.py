"""How a layer's call enters the kernels: on each device, and unless it is differentiated."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero
from jax.sharding import AxisType, PartitionSpec
from jaxtyping import Array


def on_each_device(kernel: Callable[[Any, Array], Array], shared: Any, x: Array) -> Array:
    """`kernel(shared, x)`, where each device of a line takes its own part of the batch.

    The compiler cannot divide a loop over micro-batches, and would run all of it on every device.
    """
    mesh = jax.typeof(x).sharding.mesh
    if mesh.axis_types != (AxisType.Auto,) or mesh.size == 1 or len(x) % mesh.size:
        return kernel(shared, x)
    own = PartitionSpec(*mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), own), "out_specs": own}
    return jax.shard_map(kernel, mesh=mesh, check_vma=False, **specs)(shared, x)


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
