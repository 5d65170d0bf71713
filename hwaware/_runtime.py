"""Spreading work over cores, devices and machines."""

import ctypes
import functools
import os
import platform
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from hwaware._parameters import check_count, is_concrete

AXIS = "work"
_MOST_COPIED = 2**27  # weights, over all devices of a CPU
_LARGE = 2**24  # weights, from which memory matters more than running operations side by side
_HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
SHARDED, REPLICATED = PartitionSpec(AXIS), PartitionSpec()


def use_all_cores(cores: int | None = None) -> int:
    """Give JAX one CPU device for each core, or `cores` of them, and return their number.

    One CPU device uses several cores poorly. `train` and `evaluate` shard over all devices, as
    they do over several GPUs. Call this before JAX computes anything, or JAX raises a
    RuntimeError. On Linux it also has the process keep the memory that it frees, for reuse.
    """
    if cores is None:
        available = getattr(os, "sched_getaffinity", None)
        cores = len(available(0)) if available else os.cpu_count() or 1
    jax.config.update("jax_num_cpu_devices", check_count("cores", cores, most=1024))
    _reuse_memory()
    return cores


def _reuse_memory() -> None:
    """XLA allocates a step's scratch memory anew each time, and glibc maps and unmaps it. Faulting
    those pages in again can take a third of a training step."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, top_pad, mmap_max, arena_max = -1, -2, -4, -8  # from malloc.h
        # A thread's own arena would still map any block of over 64 MiB.
        options = {trim_threshold: 2**31 - 1, top_pad: 2**26, mmap_max: 0, arena_max: 1}
        for option, value in options.items():
            ctypes.CDLL(None).mallopt(option, value)


def devices_for(weights: Any, needed: int = 1) -> list[Any]:
    """The devices that each get a copy of these arrays: all, unless the copies would crowd the one
    memory of a CPU. Then it is as many as fit, or are `needed`."""
    devices = jax.devices()
    if jax.default_backend() != "cpu" or jax.process_count() > 1:
        return devices
    return devices[: max(_MOST_COPIED // max(_size(weights), 1), needed)]


def is_large(weights: Any) -> bool:
    """Whether code for these arrays should be `lean`."""
    return _size(weights) >= _LARGE


def _size(tree: Any) -> int:
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(tree))


def mesh_of(devices: Sequence[Any]) -> Mesh:
    """The devices in a line."""
    return Mesh(np.array(devices), (AXIS,))


def mesh_under(tree: Any) -> Mesh | None:
    """The mesh over which any of these arrays is split, or else the one of `jax.set_mesh`."""
    shardings = (getattr(leaf, "sharding", None) for leaf in jax.tree.leaves(tree))
    split = (
        x.mesh for x in shardings if isinstance(x, NamedSharding) and not x.is_fully_replicated
    )
    meshes = (*split, jax.sharding.get_mesh())
    return next((mesh for mesh in meshes if isinstance(mesh, Mesh) and not mesh.empty), None)


def spec_of(array: Any) -> PartitionSpec:
    """How an array is split over its mesh."""
    return getattr(getattr(array, "sharding", None), "spec", REPLICATED)


def sharded(
    function: Callable[..., Any],
    mesh: Mesh | None,
    inputs: Any,
    outputs: Any,
    per_device: bool = True,
    lean: bool = False,
    **options: Any,
) -> Any:
    """Compile a function whose arguments are split over the devices.

    If it is `per_device`, each runs it on its own part. If not, it sees whole arrays, and the
    compiler divides the work. Without a mesh, it follows the arguments as they come. `lean` code
    does not prepare all layers at once.
    """
    if mesh is not None and per_device:
        specs = {"in_specs": inputs, "out_specs": outputs}
        function = jax.shard_map(function, mesh=mesh, check_vma=False, **specs)
    elif mesh is not None:
        on_mesh = jax.tree.map(lambda spec: NamedSharding(mesh, spec), (inputs, outputs))
        options.update(in_shardings=on_mesh[0], out_shardings=on_mesh[1])
    # XLA stops at 256 bits unless told. A CPU without wider vectors, or a GPU, ignores this.
    flags: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if lean:
        flags |= _if_known(xla_cpu_scheduler_type="CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")
    return jax.jit(function, compiler_options=flags, **options)


def briefly_used(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, for code that would take longer to optimize than it will ever run."""
    usual = jax.jit(function, **options)
    hasty = functools.cache(
        lambda: jax.jit(function, compiler_options=_if_known(**_HASTY), **options)
    )

    def call(*arguments: Any) -> Any:
        return (hasty() if is_outermost(arguments) else usual)(*arguments)  # no other takes options

    return call


def is_outermost(arguments: Any) -> bool:
    """Whether a call with these is outside any transform."""
    return is_concrete(arguments, jax.device_put(np.False_))


@functools.cache
def _if_known(**options: Any) -> dict[str, Any]:
    """Each release of XLA has other options."""
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def largest_divisor(number: int, most: int) -> int:
    """The largest divisor that does not exceed `most`, or 1."""
    return next(size for size in range(max(1, min(number, most)), 0, -1) if number % size == 0)


def place(tree: Any, mesh: Mesh, specs: Any) -> Any:
    """Put arrays that every process holds whole onto the mesh. Each takes only its own part.

    `specs` is a `PartitionSpec`, or a prefix of the tree that holds one for each branch.
    """

    def one(leaf: Any, sharding: NamedSharding) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.sharding == sharding:
            return leaf
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(one(jax.random.key_data(leaf), sharding))
        whole = np.asarray(leaf)
        with np.errstate(over="ignore"):
            whole = whole.astype(jax.dtypes.canonicalize_dtype(whole.dtype), copy=False)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    def branch(spec: PartitionSpec, arrays: Any) -> Any:
        return jax.tree.map(functools.partial(one, sharding=NamedSharding(mesh, spec)), arrays)

    return jax.tree.map(branch, specs, tree)


def is_leader() -> bool:
    """Whether this process is the one that prints and writes."""
    return jax.process_index() == 0


def anywhere(*flags: bool) -> list[bool]:
    """Whether each flag is set in any process, so that all take the same branch."""
    if jax.process_count() == 1:
        return list(flags)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.array(flags)).any(0).tolist()
