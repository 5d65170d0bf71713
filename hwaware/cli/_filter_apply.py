"""`hwaware filter apply`."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import tyro

from hwaware._errors import InputError
from hwaware._output import replacing, write_csv
from hwaware.circuits._internal import check_buildable, measure_gain
from hwaware.circuits.bandpass import filter_recording
from hwaware.cli._command import parse, report
from hwaware.cli._filter_circuit import CircuitOptions, Hertz, summary, summary_table
from hwaware.data import Recording, read_recording
from hwaware.plots._internal import plot_filtered

_SUFFIXES = (".csv", ".npy", ".npz")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ApplyOptions(CircuitOptions):
    """Pass a recording through the filter."""

    recording: tyro.conf.Positional[Annotated[Path, tyro.conf.arg(metavar="RECORDING")]]
    """A WFDB record, EDF, a text table, .npy, .npz or .mat."""
    out: Annotated[Path, tyro.conf.arg(metavar="FILE")]
    """The filtered signal, in the recording's unit: .csv, .npy or .npz."""
    fs: Hertz = None
    """The sampling rate, where the file has none."""
    channel: Annotated[str | None, tyro.conf.arg(metavar="NAME_OR_INDEX")] = None
    """The signal to filter; the first unless given."""
    volts_per_unit: float | None = None
    """Volts at the filter's input for one unit of the recording; from its unit unless given."""


def main(argv: Sequence[str]) -> None:
    """Filter one signal of a recording."""
    options = parse(ApplyOptions, "filter apply", argv)
    options.check_outputs(options.out, inputs=[options.recording])
    bandpass = options.bandpass()
    check_buildable(bandpass)
    if options.out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot write {options.out}: end its name with {', '.join(_SUFFIXES)}")
    recording = read_recording(options.recording, options.fs, options.channel)
    scale = recording.volts_per_unit if options.volts_per_unit is None else options.volts_per_unit
    if scale is None and (options.op_amp_rail, options.op_amp_power) != (None, None):
        raise InputError("the op-amp's rail and power need the signal's --volts-per-unit")
    samples = _bridged(recording.samples)
    output, power = filter_recording(bandpass, samples, recording.fs, volts_per_unit=scale)
    _write(options.out, output, recording)
    gain = measure_gain(bandpass, samples, output, recording.fs)
    if options.plot is not None:
        plot_filtered(options.plot, bandpass, samples, output, recording, gain)

    result = summary(bandpass)
    if power is not None:
        result["power_w"] = power
    result |= {
        "out": options.out,
        "samples": len(output),
        "fs": recording.fs,
        "channel": recording.channel,
        "volts_per_unit": scale,
        "spectrum_error_db": None if gain is None else gain.error_db,
    }
    notes = [f"Wrote {len(output)} samples of channel {recording.channel} to {options.out}."]
    if gain is not None:
        notes.append(f"In the band, the spectra follow the response within {gain.error_db:.2f} dB.")
    if scale is None:
        notes.append("The unit is unknown, so the rails and the memristor's drift are left out.")
        notes.append("Give --volts-per-unit to simulate them.")
    report(options, result, summary_table(result), *notes)


def _bridged(samples: np.ndarray) -> np.ndarray:
    missing = np.isnan(samples)
    if not missing.any():
        return samples
    warnings.warn(f"{missing.sum()} missing samples were bridged by straight lines", stacklevel=1)
    return np.interp(np.arange(len(samples)), np.flatnonzero(~missing), samples[~missing])


def _write(path: Path, output: np.ndarray, recording: Recording) -> None:
    if path.suffix.lower() == ".csv":
        name = f"filtered ({recording.unit})" if recording.unit else "filtered"
        times = np.arange(len(output)) / recording.fs
        write_csv(path, ("time_s", name), zip(times, output.astype(np.float32), strict=True))
        return
    with replacing(path) as partial, partial.open("wb") as file:
        if path.suffix.lower() == ".npy":
            np.save(file, output)
        elif recording.unit:
            np.savez(file, data=output, fs=recording.fs, unit=recording.unit)
        else:
            np.savez(file, data=output, fs=recording.fs)
