"""`hwaware filter design`."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any

import tyro

from hwaware._errors import InputError
from hwaware.circuits._internal import Band
from hwaware.circuits.bandpass import BandPass, design
from hwaware.cli._command import File, parse, report, table
from hwaware.cli._filter_circuit import (
    CircuitOptions,
    summary,
    summary_table,
    with_prefix,
    write_netlist,
)
from hwaware.data._internal import write_settings
from hwaware.devices import find_pulse
from hwaware.plots._internal import plot_bode

Frequencies = Annotated[tuple[float, ...], tyro.conf.arg(metavar="HZ [HZ ...]")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DesignOptions(CircuitOptions):
    """Choose components and the programming pulse for a band. Components given as flags are held.

    Several bands share every component but the memristance.
    """

    low: Frequencies = ()
    """The lower edge of each band."""
    high: Frequencies = ()
    """The upper edge of each band."""
    center: Frequencies = ()
    """The frequency of each peak, where the width does not matter."""
    band: Annotated[tuple[str, ...], tyro.conf.arg(metavar="NAME [NAME ...]")] = ()
    """eog (6 to 16 Hz), eeg (8 to 13 Hz) or ecg (0.5 to 40 Hz)."""
    gain_db: float | None = None
    """The gain at the peak, where it matters."""
    margin: float = 0.1
    """The least stability margin: the share of the damping that the feedback must leave."""
    within: float = 0.02
    """The largest relative error to accept. Raise it to take the nearest design."""
    tune_only: bool = False
    """Hold every component but the memristance."""
    pulse_width: Annotated[float | None, tyro.conf.arg(metavar="SECONDS")] = None
    """Of the programming pulse, whose amplitude is found; it suits the device unless given."""
    save: File = None
    """Write the filter, tuned to the first band, as a TOML file for --settings."""
    netlist: File = None
    """Write the same filter as an ngspice netlist."""


def main(argv: Sequence[str]) -> None:
    """Design a filter for one band or several."""
    options = parse(DesignOptions, "filter design", argv)
    options.check_outputs(options.save, options.netlist)
    start = options.bandpass()
    if start.memristance is None and options.pulse_width is not None:
        raise InputError("--pulse-width cannot be set: the fixed circuit has no memristor")
    hold = set(options.given())
    if options.tune_only:
        hold |= set(start.components) - {"memristance"}
    filters = design(
        *_bands(options),
        start=start,
        hold=hold,
        gain_db=options.gain_db,
        margin=options.margin,
        within=options.within,
    )
    bands = [{**summary(one), "pulse": _pulse(one, options.pulse_width)} for one in filters]
    if options.netlist is not None:
        write_netlist(options.netlist, filters[0])
    if options.save is not None:
        write_settings(options.save, filters[0], "filter")
    if options.plot is not None:
        plot_bode(options.plot, filters)
    tables = [summary_table(bands[0])]
    if start.memristance is not None:
        title = f"Programming from {with_prefix(float(start.device.r_on), 'ohm')}"
        header = ("band (Hz)", "gain (dB)", "margin", "memristance", "pulse")
        tables.append(table(title, header, map(_row, bands)))
    report(options, {**bands[0], "bands": bands}, *tables)


def _bands(options: DesignOptions) -> list[Band]:
    if len(options.low) != len(options.high):
        raise InputError("give a --high for every --low, and a --low for every --high")
    forms: list[Sequence[Band]] = [
        list(zip(options.low, options.high, strict=True)),
        options.center,
        options.band,
    ]
    if sum(map(bool, forms)) != 1:
        raise InputError("ask for the band in one way: --low HZ --high HZ, --center HZ or --band")
    return [band for form in forms for band in form]


def _pulse(bandpass: BandPass, width: float | None) -> dict[str, float] | None:
    if bandpass.memristance is None:
        return None
    pulse = find_pulse(bandpass.device, bandpass.memristance, width=width)
    return {
        "start_ohm": float(bandpass.device.r_on),
        "amplitude_v": float(pulse.amplitude),
        "width_s": float(f"{pulse.width:.7g}"),
    }


def _row(band: dict[str, Any]) -> tuple[str, ...]:
    return (
        f"{band['low_hz']:.4g} to {band['high_hz']:.4g}",
        f"{band['peak_gain_db']:.1f}",
        f"{band['margin']:.1%}",
        with_prefix(band["components"]["memristance"], "ohm"),
        f"{band['pulse']['amplitude_v']:.6g} V, {with_prefix(band['pulse']['width_s'], 's')}",
    )
