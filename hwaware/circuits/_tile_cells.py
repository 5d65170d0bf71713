"""The cells of a tile as ngspice elements: resistors, or sources that follow the device's curve."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._parameters import check_number
from hwaware.circuits._spice import _STANFORD_CURRENT
from hwaware.crossbar._internal import Hardware, is_nonlinear, law_of
from hwaware.devices import Device, Stanford

# By default, ngspice stops once a step changes the result by less than 1e-3.
_OPTIONS = ".options reltol=1e-6 vntol=1e-9 abstol=1e-15 itl1=1000"
_TABLE_ERROR, _HALVINGS = 1e-4, 10

# The line for a cell of this name, between these two nodes, of so many siemens.
Element = Callable[[str, str, str, float], str]


def cell_elements(g: np.ndarray, hardware: Hardware, span: float) -> tuple[list[str], Element]:
    """The definitions that cells of these siemens need, and how to write each.

    No cell meets more than `span` volts.
    """
    device = hardware.device
    if not (is_nonlinear(hardware) and g.size):
        return [], lambda name, plus, minus, siemens: f"R{name} {plus} {minus} {1 / siemens:.12g}"
    if isinstance(device, Stanford) and type(device).current is Stanford.current:
        return _by_formula(device)
    return _by_table(np.unique(g), device, span)


def _by_formula(device: Stanford) -> tuple[list[str], Element]:
    on, off = float(device.r_on), float(device.r_off)
    current = _STANFORD_CURRENT.format(v0=float(device.v0), r_on=on, r_off=off, v="volts", x="x")

    def element(name: str, plus: str, minus: str, siemens: float) -> str:
        state = -np.log(siemens * on) / np.log(off / on)
        return f"B{name} {plus} {minus} I=cell(V({plus})-V({minus}), {state:.12g})"

    note = "* x is a cell's state: 0 is on, 1 is off, and a flaw may take it beyond"
    return [_OPTIONS, note, f".func cell(volts, x) {{{current}}}"], element


def _by_table(g: np.ndarray, device: Device, span: float) -> tuple[list[str], Element]:
    volts, amperes = _curves(g, device, span)
    tables = (
        ", ".join(f"{v:.8g}, {i:.8g}" for v, i in zip(volts, curve, strict=True))
        for curve in amperes
    )

    def element(name: str, plus: str, minus: str, siemens: float) -> str:
        return f"B{name} {plus} {minus} I=cell{np.searchsorted(g, siemens)}(V({plus})-V({minus}))"

    curves = [f".func cell{n}(volts) {{pwl(volts, {table})}}" for n, table in enumerate(tables)]
    return [_OPTIONS, *curves], element


def _curves(g: np.ndarray, device: Device, span: float) -> tuple[np.ndarray, np.ndarray]:
    """Volts, and each cell's amperes there. Each interval is halved until a line fits all cells."""
    volts = (span or 1.0) * np.linspace(-1, 1, 17)

    @functools.cache
    @jax.jit
    def at(volts: float) -> jax.Array:
        return law_of(device, jnp.asarray(g))(volts)

    def curves(volts: np.ndarray) -> np.ndarray:
        amperes = np.array([at(v) for v in volts], float).T
        check_number(f"the device's current within {np.abs(volts).max():.3g} V", amperes)
        return amperes

    for _ in range(_HALVINGS):
        amperes, middle = curves(volts), (volts[1:] + volts[:-1]) / 2
        line, exact = (amperes[:, 1:] + amperes[:, :-1]) / 2, curves(middle)
        bent = (np.abs(line - exact) > _TABLE_ERROR * np.abs(exact)).any(0)
        if not bent.any():
            break
        volts = np.union1d(volts, middle[bent])
    return volts, curves(volts)
