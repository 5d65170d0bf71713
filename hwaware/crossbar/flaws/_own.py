"""Running users' flaws, and finding out on a trial array what they do."""

import functools
import zlib
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._own_classes import raised
from hwaware._parameters import is_concrete, is_zero
from hwaware.crossbar.flaws._base import Flaw
from hwaware.crossbar.flaws._cells import Cells, Draws

if TYPE_CHECKING:
    from hwaware.crossbar._hardware import Hardware

_TRIAL = (48, 64)


def cells_for(
    flaw: Flaw,
    hardware: "Hardware",
    target: Float[Array, "rows columns"],
    faults: Int[Array, "rows columns"],
    key: Array,
    cycle: Array | int,
) -> Cells:
    """The cells of die `key`, with the draws that belong to this flaw's name."""
    # The built-in flaws fold the cycle into the same key, and a cycle never has the top bit.
    own = jax.random.fold_in(key, np.uint32(zlib.crc32(flaw.name.encode()) | 2**31))
    die, programming = jax.random.fold_in(own, 0), jax.random.fold_in(own, 1)
    programming = jax.random.fold_in(programming, cycle)
    return Cells(
        hardware, target, faults, Draws(die, target.shape), Draws(programming, target.shape)
    )


def applied(flaw: Flaw, g: Float[Array, "rows columns"], cells: Cells) -> Array:
    """`flaw.apply`, checked, at the flaw's strength, and never negative."""
    try:
        flawed: Any = flaw.apply(g, cells)
    except InputError:
        raise
    except Exception as error:
        raise raised(f"the flaw {flaw.name!r}", error) from error
    is_array = isinstance(flawed, jax.Array | np.ndarray)
    if not (is_array and flawed.shape == g.shape and jnp.issubdtype(flawed.dtype, jnp.floating)):
        found = f"{flawed.dtype} of shape {flawed.shape}" if is_array else type(flawed).__name__
        raise InputError(
            f"the flaw {flaw.name!r} must return real conductances of shape {g.shape}, not {found}"
        )
    # This form is exact at the strengths 0 and 1.
    blend = (1 - flaw.strength) * g + flaw.strength * flawed
    return jnp.where(blend < 0, 0, blend).astype(g.dtype)


def flaws_draw(hardware: "Hardware") -> bool:
    """Whether any of its own flaws takes a random number."""
    return any(needs.draws for needs in _needs_of(hardware))


def flaws_read(hardware: "Hardware", field: str) -> bool:
    """Whether any of its own flaws uses this real-valued field of the hardware."""
    return any(needs.fields is None or field in needs.fields for needs in _needs_of(hardware))


def check_finite(hardware: "Hardware") -> None:
    """Refuse flaws that give NaN or infinity. Under `jit`, where they run, nothing could."""
    if not hardware.flaws or not is_concrete(hardware):
        return
    try:
        with jax.core.eval_context():
            finite = jax.device_get(_stay_finite(hardware))
    except InputError:
        return  # It may fit only its own layer's shape. If not, it fails there as well.
    for flaw, good in zip(hardware.flaws, finite, strict=True):
        if not good:
            raise InputError(f"the flaw {flaw.name!r} gives NaN or infinite conductances: {flaw}")


class _Needs(NamedTuple):
    draws: bool
    fields: frozenset[str] | None  # None if they cannot be told


def _needs_of(hardware: "Hardware") -> list[_Needs]:
    active = [index for index, flaw in enumerate(hardware.flaws) if not is_zero(flaw.strength)]
    if not active:
        return []
    leaves, structure = jax.tree.flatten(hardware)
    return [_needs(structure, tuple(map(np.shape, leaves)), index) for index in active]


@functools.lru_cache(256)
def _needs(structure: Any, shapes: tuple[tuple[int, ...], ...], index: int) -> _Needs:
    """Trace one flaw. Nothing is computed, so no backend starts before its devices are chosen."""
    design = structure.unflatten([jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes])
    draws = []

    def run(hardware: "Hardware", g: Array, key: Array) -> Array:
        flaw = hardware.flaws[index]
        cells = cells_for(flaw, hardware, g, jnp.zeros(_TRIAL, int), key, 0)
        g = applied(flaw, g, cells)
        draws.append(cells.die._stream + cells.programming._stream)
        return g

    try:
        key = jax.eval_shape(lambda: jax.random.key(0))
        jaxpr = jax.make_jaxpr(run)(design, jax.ShapeDtypeStruct(_TRIAL, np.float32), key).jaxpr
    except InputError:
        return _Needs(True, None)
    used = {id(variable) for equation in jaxpr.eqns for variable in equation.invars}
    inputs = zip(jax.tree.leaves_with_path(design), jaxpr.invars, strict=False)
    return _Needs(any(draws), frozenset(p[0].name for (p, _), v in inputs if id(v) in used))


@jax.jit
def _stay_finite(hardware: "Hardware") -> list[Array]:
    device, finite = hardware.device, []
    levels = np.linspace(0, 1, np.prod(_TRIAL), dtype=np.float32).reshape(_TRIAL)
    g = target = device.g_off + (device.g_on - device.g_off) * jnp.asarray(levels)
    for flaw in hardware.flaws:
        cells = cells_for(flaw, hardware, target, jnp.zeros(_TRIAL, int), jax.random.key(0), 0)
        g = applied(flaw, g, cells)
        finite.append(jnp.isfinite(g).all())
    return finite
