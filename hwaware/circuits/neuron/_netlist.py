"""The neuron as an ngspice netlist of ideal parts."""

import numpy as np
from jaxtyping import ArrayLike, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits.neuron._neuron import Neuron

SHARPNESS = 200  # Edges, resets and time steps take this many times less than anything else.


def netlist(neuron: Neuron, current: Float[ArrayLike, " time"], dt: float) -> str:
    """A netlist for `ngspice -b`, driven as `fire` is. It prints the membrane and the output.

    The output is at 1 V for the refractory time. A switch with hysteresis stands for the paper's
    comparator, inverter and reset transistor, whose process models are not public.
    """
    amperes = np.asarray(current, dtype=float)
    check_number("current", amperes)
    dt = float(check_number("dt", dt, above=0))
    if amperes.ndim != 1 or not amperes.size:
        raise InputError(f"the current must be one signal, not of shape {amperes.shape}")
    brief = min(dt, float(neuron.refractory)) / SHARPNESS
    corners = [
        f"+ {index * dt + brief / 2!r} {value!r} {(index + 1) * dt - brief / 2!r} {value!r}"
        for index, value in enumerate(amperes.tolist())
    ]
    lines = [
        "Leaky integrate-and-fire neuron",
        "* One volt at `drive` stands for one ampere, which flows only into the membrane.",
        *("Vdrive drive 0 PWL(0 0", *corners, "+ )"),
        *neuron_elements(neuron, "V(drive)", brief),
        f".tran {brief!r} {len(amperes) * dt!r} 0 {brief!r} uic",
        ".print tran v(membrane) v(out)",
        ".options nopage method=gear",
        ".end",
    ]
    return "\n".join(lines) + "\n"


def neuron_elements(neuron: Neuron, current: str, brief: float, clock: str = "1") -> list[str]:
    """The neuron, with the nodes membrane and out. Its resets take `brief` seconds.

    `current` is an expression in amperes. The leak and the timer run while `clock` is 1.
    """
    refractory, capacitance = float(neuron.refractory), float(neuron.capacitance)
    return [
        f"Binput 0 membrane I=max({current},0)",
        f"Cmembrane membrane 0 {capacitance!r} IC=0",
        f"Bleak membrane 0 I={clock}*V(membrane)*{float(neuron.leak)!r}",
        "* The latch closes at the threshold, and opens when the timer has risen to 1 V.",
        f"Bcontrol control 0 V=V(membrane)/{float(neuron.threshold)!r}-V(timer)",
        "Vdd vdd 0 1",
        "Slatch vdd out control 0 latch OFF",
        ".model latch SW(VT=0 VH=1 RON=1e-3 ROFF=1e15)",
        "Rout out 0 1e3",
        f"Breset membrane 0 I=V(out)*V(membrane)*{capacitance / brief!r}",
        f"Ctimer timer 0 {refractory!r} IC=0",
        f"Btimer 0 timer I={clock}*V(out)-(1-V(out))*V(timer)*{refractory / brief!r}",
    ]
