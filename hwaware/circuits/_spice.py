"""A device as an ngspice subcircuit.

Each model is written from its differential equation and not from its `step`, so ngspice is an
independent check of the closed forms.
"""

import re

import jax
import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.devices import Device
from hwaware.devices._internal import BOLTZMANN

_LINEAR = "({r_on}+({r_off}-{r_on})*{x})"
_EXCESS = "(max({v}-{v_threshold},0)+min({v}+{v_threshold},0))"
_STANFORD_CURRENT = "({v0}*sinh({v}/{v0})/({r_on}*exp(ln({r_off}/{r_on})*{x})))"
_GAMMA = "({gamma0}-{gamma_slope}*pow(1e9*({gap_min}+({gap_max}-{gap_min})*{x}),3))"
_KT = f"({BOLTZMANN}*({{temperature}}+{{r_thermal}}*{{v}}*{_STANFORD_CURRENT}))"

_CURRENTS = {
    "stanford": _STANFORD_CURRENT,
    "vteam": (
        "{v}/{r_on}*(abs({curve})<1e-6 ? pow({r_on}/{r_off},{x})"
        " : pow(1+{x}*(pow({r_off}/{r_on},{curve})-1),-1/{curve}))"
    ),
}
# The state's rate of change, in 1/s, before the bounds stop it.
_RATES = {
    "threshold": "{beta}/({r_off}-{r_on})*" + _EXCESS,
    "volatile": "{beta}/({r_off}-{r_on})*" + _EXCESS + "+({rest_state}-{x})/{tau}",
    "linear-drift": "{k}*{v}/" + _LINEAR + "*(1-pow({v}>0 ? {x} : 1-{x},2*{window}))",
    "vteam": (
        "({v}>{v_off} ? {k_off}*pow({v}/{v_off}-1,{alpha_off})*pow(max(1-{x},1e-12),{window_off})"
        " : 0)-({v}<-{v_on} ? {k_on}*pow(-{v}/{v_on}-1,{alpha_on})*pow(max({x},1e-12),{window_on})"
        " : 0)"
    ),
    "messaris": (
        "({v}>0 ? {a_p}*(exp({v}/{t_p})-1)*pow(max({a0_p}+{a1_p}*{v}-" + _LINEAR + ",0),2)"
        " : -{a_n}*(exp(-{v}/{t_n})-1)*pow(max(" + _LINEAR + "-{a0_n}-{a1_n}*{v},0),2))"
        "/({r_off}-{r_on})"
    ),
    "stanford": (
        "{velocity}/({gap_max}-{gap_min})*exp(-{activation}/" + _KT + ")"
        "*sinh(" + _GAMMA + "*{hop}/{thickness}*{v}/" + _KT + ")"
        "*min(max(1e6*(" + _GAMMA + "*abs({v})/({thickness}*{field_min})-1),0),1)"
    ),
}


def memristor_subcircuit(device: Device, state: float, name: str = "memristor") -> str:
    """The text of `.subckt name plus minus state`, for `device` starting from `state`.

    The third pin carries the state, in volts. The state holds still in an operating point or an
    AC analysis, and moves in a transient, with or without `uic`.
    """
    if device.model not in _RATES:
        raise InputError(f"the {device.model} model has no SPICE form: {', '.join(_RATES)} do")
    if any(np.ndim(leaf) for leaf in jax.tree.leaves((device, state))):
        raise InputError("a subcircuit describes one device, not a batch")
    if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
        raise InputError(f"a subcircuit's name is letters, digits and underscores, not {name!r}")
    start = check_number("state", state, least=0, most=1)
    terms = {key: f"({value!r})" for key, value in device.to_dict().items()}
    terms |= {"v": "V(plus,minus)", "x": "V(state)"}
    current = _CURRENTS.get(device.model, "{v}/" + _LINEAR)
    rate, free = _RATES[device.model].format(**terms), f"({start!r}+V(moved))"
    # The stops at the bounds are ramps 1e-4 wide: Newton's method cannot settle on a jump.
    bounded = f"max({rate},0)*min(1e4*(1-{free}),1)+min({rate},0)*min(1e4*{free},1)"
    lines = [
        f".subckt {name} plus minus state",
        f"* {device.model} model",
        f"Bcurrent plus minus I={current.format(**terms)}",
        f"Bstate state 0 V=min(max({free},0),1)",
        f"Brate 0 moved I=(time>0 ? {bounded} : 0)",
        "Cmoved moved 0 1 IC=0",
        "Rmoved moved 0 1e9",
        f".ends {name}",
    ]
    return "\n".join(lines) + "\n"
