"""The options that describe a filter, and the summary that every filter command prints."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro
from rich.table import Table

from hwaware._errors import InputError
from hwaware._output import replacing
from hwaware.circuits._internal import check_computable
from hwaware.circuits.bandpass import BandPass, memristance_limit, netlist, poles, response
from hwaware.cli._command import File, PlotOptions, table
from hwaware.cli._overwrite import refuse_overwrite
from hwaware.cli._own_parts import device_or_class, file_of, run_files
from hwaware.crossbar._internal import device_of
from hwaware.data._internal import read_settings

Ohms = Annotated[float | None, tyro.conf.arg(metavar="OHMS")]
Farads = Annotated[float | None, tyro.conf.arg(metavar="FARADS")]
Hertz = Annotated[float | None, tyro.conf.arg(metavar="HZ")]

_COMPONENTS = ("r1", "r2", "r3", "r4", "r5", "c1", "c2", "memristance")
_PREFIXES = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}


@dataclasses.dataclass(frozen=True, kw_only=True)
class CircuitOptions(PlotOptions):
    """A filter: the paper's or a saved one, with any of its values changed."""

    memristance: Ohms = None
    """The memristor's resistance. The paper's 6 to 16 Hz has 7000."""
    circuit: Literal["frequency", "gain", "fixed"] | None = None
    """The memristor stands for R3 (frequency, unless given), for R5 (gain), or is absent."""
    r1: Ohms = None
    """From the input; 17500 in the paper."""
    r2: Ohms = None
    """The positive feedback; 12400 in the paper."""
    r3: Ohms = None
    """Of the gain and fixed circuits; 7000 unless given."""
    r4: Ohms = None
    """The amplifier's feedback; 18600 fits the paper's results."""
    r5: Ohms = None
    """The amplifier's leg to ground; 7200 in the paper."""
    c1: Farads = None
    """To ground; 2.2e-6 in the paper."""
    c2: Farads = None
    """In series; 2.2e-6 in the paper."""
    device: Annotated[str | None, tyro.conf.arg(metavar="NAME_OR_FILE")] = None
    """The memristor: a preset, a device file or FILE.py:NAME; `filter` unless given."""
    op_amp_gain: float | None = None
    """Open-loop gain in V/V; infinite unless given."""
    op_amp_bandwidth: Hertz = None
    """Gain-bandwidth product; infinite unless given."""
    op_amp_rail: Annotated[float | None, tyro.conf.arg(metavar="VOLTS")] = None
    """The output's limit on either side; 0.25 in the paper."""
    op_amp_power: Annotated[float | None, tyro.conf.arg(metavar="WATTS")] = None
    """Power at rest; 127e-9 in the paper."""
    settings: File = None
    """Start from a filter that `hwaware filter design --save` wrote."""

    def given(self) -> dict[str, float]:
        """The components that flags set."""
        return {name: value for name in _COMPONENTS if (value := getattr(self, name)) is not None}

    def bandpass(self) -> BandPass:
        """The filter that the options describe."""
        run_files(self.device)
        if self.settings is None:
            base = BandPass(circuit=self.circuit or "frequency")
        else:
            base = read_settings(self.settings, BandPass, "filter")
            if self.circuit not in (None, base.circuit):
                raise InputError(f"{self.settings} is a {base.circuit} circuit: omit --circuit")
        if self.device is not None:
            if base.circuit == "fixed":
                raise InputError("--device cannot be set: the fixed circuit has no memristor")
            base = base.replace(device=device_of(device_or_class(self.device), base.device))
        op_amp = {
            name.removeprefix("op_amp_"): value
            for name, value in vars(self).items()
            if name.startswith("op_amp_") and value is not None
        }
        try:
            base = base.replace(op_amp=base.op_amp.replace(**op_amp))
        except InputError as error:
            raise InputError(f"the op-amp's {error}") from None
        return base.replace(**self.given())

    def check_outputs(self, *outputs: Path | None, inputs: Sequence[Path] = ()) -> None:
        """Refuse to write over an input, or to write one file twice."""
        refuse_overwrite([*inputs, self.settings, file_of(self.device)], [*outputs, self.plot])


def write_netlist(path: Path, bandpass: BandPass) -> None:
    """Store the filter as an ngspice netlist."""
    text = netlist(bandpass)
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def summary(bandpass: BandPass) -> dict[str, Any]:
    """The filter's figures under their JSON keys."""
    check_computable(bandpass)
    band = {name: value.item() for name, value in response(bandpass)._asdict().items()}
    return {
        "circuit": bandpass.circuit,
        **band,
        "middle_hz": (band["low_hz"] + band["high_hz"]) / 2,
        "poles_rad_s": [[pole.real, pole.imag] for pole in poles(bandpass)],
        "memristance_limit_ohm": memristance_limit(bandpass),
        "power_w": bandpass.op_amp.power,
        "components": bandpass.components,
    }


def summary_table(figures: dict[str, Any]) -> Table:
    """`summary`, for people."""
    limit = figures["memristance_limit_ohm"]
    roots = [
        f"{re:.4g} +- {im:.4g}j" if im else f"{re:.4g}"
        for re, im in figures["poles_rad_s"]
        if im >= 0
    ]
    rows = [
        ("stable", "yes" if figures["stable"] else "NO: it oscillates"),
        ("stability margin", f"{figures['margin']:.1%}"),
        *([("limit on the memristance", with_prefix(limit, "ohm"))] if limit else []),
        ("band (-3 dB)", f"{figures['low_hz']:.4g} to {figures['high_hz']:.4g} Hz"),
        ("centre (peak)", f"{figures['center_hz']:.4g} Hz"),
        ("middle of the band", f"{figures['middle_hz']:.4g} Hz"),
        ("Q", f"{figures['q']:.3g}"),
        ("peak gain", f"{figures['peak_gain_db']:.2f} dB"),
        ("poles (rad/s)", ", ".join(roots)),
        ("power", with_prefix(figures["power_w"], "W")),
        *(
            (name, with_prefix(value, "F" if name[0] == "c" else "ohm"))
            for name, value in figures["components"].items()
        ),
    ]
    return table(f"Band-pass filter, {figures['circuit']} circuit", ("", ""), rows)


def with_prefix(value: float, unit: str) -> str:
    """A quantity as an engineer writes it.

    >>> with_prefix(2.2e-6, "F")
    '2.2 uF'
    """
    prefix = next((name for name, size in _PREFIXES.items() if value >= size * 0.999995), "")
    return f"{value / _PREFIXES[prefix]:.5g} {prefix}{unit}"
