"""One array on its own, as it is measured on a bench."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._linalg import dot
from hwaware._parameters import check_number, is_concrete
from hwaware._raising import unwrapped
from hwaware.crossbar._hardware import Hardware, Specialized, check_hardware
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._nonlinear import selecting, solve_arrays
from hwaware.crossbar._passive import bias_of, ports_of, respond
from hwaware.crossbar._read_back import checked_share, own_conductances
from hwaware.crossbar._resistances import Resistances
from hwaware.crossbar._traits import is_nonlinear
from hwaware.crossbar._wires import check_conductances


def column_currents(
    g: Float[ArrayLike, "rows columns"],
    v: Float[ArrayLike, "*batch selected_rows"],
    hardware: Hardware,
    *,
    rows: Int[ArrayLike, " selected_rows"] | None = None,
    columns: Int[ArrayLike, " selected_columns"] | None = None,
) -> Float[Array, "*batch selected_columns"]:
    """The amperes that one array senses, through all that `hardware` says of its circuit.

    That is the resistances, `passive`, `nonlinear`, `read_back`, `gain_error` and
    `offset_current`. No flaw is drawn, and no converter acts. The array has the shape of `g`,
    whatever the `tile`, and its lines run as in `effective_conductance`. The result is exact, and
    differentiable in `g`, `v` and the hardware. A solve that does not converge is an error.

    Args:
        g: The cells' small-signal siemens.
        v: The volts of the selected rows.
        hardware: The circuit.
        rows: The indices of the selected rows, by default all.
        columns: Those of the columns that are sensed, by default all.

    >>> circuit = Hardware(r_driver=150.0, r_access=800.0, r_sink=50.0)
    >>> round(1e6 * float(column_currents([[1e-3]], [0.2], circuit)[0]))
    100
    """
    check_hardware(hardware)
    g, v = check_conductances(g), jnp.asarray(v)
    check_number("v", v)
    driven, sensed = selection("rows", rows, len(g)), selection("columns", columns, g.shape[1])
    if v.shape[-1:] != driven.shape:
        raise InputError(f"{len(driven)} rows are driven, but v is {v.shape}")
    dtype = jnp.result_type(g, v, jnp.float32)
    g, volts = g.astype(dtype), v.astype(dtype).reshape(-1, len(driven))
    if hardware.read_back and is_concrete(g, hardware):
        checked_share(g, hardware)
    with unwrapped():
        currents = _currents(g, volts, Specialized(hardware), driven, sensed)
        if is_nonlinear(hardware) and is_concrete(currents):
            currents.block_until_ready()
    return currents.reshape(*v.shape[:-1], len(sensed))


def selection(name: str, indices: ArrayLike | None, size: int) -> np.ndarray:
    """Checked indices of lines. None selects all."""
    if not is_concrete(indices):
        raise InputError(f"the selected {name} must be known, and not traced")
    if isinstance(indices, slice):
        indices = np.arange(size)[indices]
    chosen = np.arange(size) if indices is None else np.asarray(indices).ravel()
    known = set(chosen.tolist()) & set(range(size))
    if not len(chosen) or chosen.dtype == bool or len(known) != len(chosen):
        raise InputError(f"the selected {name} must be different indices from 0 to {size - 1}")
    return chosen.astype(np.int32)


@jax.jit
def _currents(g: Array, volts: Array, design: Specialized, rows: Array, columns: Array) -> Array:
    hardware, layout = design.hardware, Layout.alone(*g.shape)
    ohms, scheme = Resistances.of(hardware), hardware.passive or "grounded"
    g = own_conductances(g[None], layout, ohms, hardware.read_back)[0]
    if not hardware.passive:
        g = jnp.where(jnp.zeros(g.shape, bool).at[rows[:, None], columns].set(True), g, 0)
    if is_nonlinear(hardware):
        lines = jnp.concatenate([rows, len(g) + columns])[:, None]
        circuit = functools.partial(selecting, g[..., None], hardware, lines)
        shares = (volts / hardware.read_voltage).astype(g.dtype)
        currents = solve_arrays(lambda _, v: circuit(v), hardware, 1, shares)[0]
        currents = hardware.read_voltage * currents[0][:, columns]
    else:
        floats = scheme == "floating" and len(rows) + len(columns) < sum(g.shape)
        ports = ports_of(g[None], layout, ohms)[0, 0]
        read = respond(ports, None if floats else bias_of(scheme, *g.shape), rows, len(g) + columns)
        currents = dot(volts, read.matrix) + hardware.read_voltage * read.sneak
    return ((1 + hardware.gain_error) * currents + hardware.offset_current).astype(g.dtype)
