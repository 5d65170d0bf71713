"""`hwaware filter response`."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from rich.table import Table

from hwaware._errors import InputError
from hwaware.circuits._internal import check_reachable, instability
from hwaware.circuits.bandpass import BandPass, Tolerance, response, sample_parts
from hwaware.cli._command import parse, report, table
from hwaware.cli._filter_circuit import CircuitOptions, File, summary, summary_table, write_netlist
from hwaware.plots._internal import plot_bode

_PERCENTILES = (5, 50, 95)
_SPREAD = {
    "center_hz": "centre (Hz)",
    "low_hz": "low edge (Hz)",
    "high_hz": "high edge (Hz)",
    "q": "Q",
    "peak_gain_db": "peak gain (dB)",
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class ResponseOptions(CircuitOptions):
    """Give a filter's band, gain, poles and stability, and their spread under tolerances."""

    resistor_tolerance: float | None = None
    """0.01 draws each resistor uniformly within +-1%."""
    capacitor_tolerance: float | None = None
    """The same for the capacitors."""
    memristor_tolerance: float | None = None
    """The same for the memristance."""
    parts: int | None = None
    """How many filters to draw for the tolerances; 10000 unless given."""
    netlist: File = None
    """Write an ngspice netlist."""


def main(argv: Sequence[str]) -> None:
    """Analyse one filter."""
    options = parse(ResponseOptions, "filter response", argv)
    options.check_outputs(options.netlist)
    bandpass = options.bandpass()
    parts = _parts(options, bandpass)
    result = summary(bandpass)
    tables = [summary_table(result)]
    if not result["stable"]:
        warnings.warn(
            f"{instability(bandpass)}. The band and gain are only what an AC analysis would draw",
            stacklevel=1,
        )
    if options.netlist is not None:
        write_netlist(options.netlist, bandpass)
    try:
        check_reachable(bandpass)
    except InputError as error:
        warnings.warn(str(error), stacklevel=1)
    if parts is not None:
        result["tolerance"] = _spread(parts)
        tables.append(_spread_table(result["tolerance"]))
    if options.plot is not None:
        plot_bode(options.plot, [bandpass], parts)
    report(options, result, *tables)


def _parts(options: ResponseOptions, bandpass: BandPass) -> BandPass | None:
    widths = {
        name.removesuffix("_tolerance"): value
        for name, value in vars(options).items()
        if name.endswith("_tolerance") and value is not None
    }
    if "memristor" in widths and bandpass.memristance is None:
        raise InputError("--memristor-tolerance cannot be set: the fixed circuit has no memristor")
    if not widths:
        if options.parts is not None:
            raise InputError("--parts needs a tolerance, such as --capacitor-tolerance 0.05")
        return None
    try:
        tolerance = Tolerance(**widths)
    except InputError as error:
        raise InputError(f"a tolerance is a fraction, 0.05 for 5%: {error}") from None
    count = 10_000 if options.parts is None else options.parts
    return sample_parts(bandpass, tolerance, jax.random.key(options.seed), count)


def _spread(parts: BandPass) -> dict[str, Any]:
    """The share of parts that oscillate, and percentiles over those that do not."""
    bands = jax.device_get(jax.vmap(response)(parts))
    spread: dict[str, Any] = {"parts": len(bands.stable), "oscillating": np.mean(~bands.stable)}
    for key in _SPREAD:
        values = getattr(bands, key)[bands.stable]
        points = {f"p{rank}": np.percentile(values, rank) for rank in _PERCENTILES if values.size}
        spread[key] = points or None
    return spread


def _spread_table(spread: dict[str, Any]) -> Table:
    rows = [
        (label, *(f"{value:.4g}" for value in spread[key].values()))
        for key, label in _SPREAD.items()
        if spread[key]
    ]
    title = f"Of {spread['parts']} parts, {spread['oscillating']:.2%} oscillate"
    return table(title, ("stable parts", *(f"{rank}%" for rank in _PERCENTILES)), rows)
