"""`hwaware device`."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import tyro
from rich.table import Table

from hwaware._errors import InputError
from hwaware._output import write_csv
from hwaware.cli._command import PlotOptions, parse, report, table
from hwaware.cli._overwrite import refuse_overwrite
from hwaware.cli._own_parts import file_of
from hwaware.data import load_device, save_device
from hwaware.devices import find_pulse
from hwaware.devices._internal import placeholders
from hwaware.plots._internal import (
    Scatter,
    noise_in_time,
    placeholder_note,
    plot_device,
    sine_sweep,
)

arg = tyro.conf.arg
_LEVELS = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class Show(PlotOptions):
    """Show a device and its noise, draw its I-V loops and pulse response, or find a pulse."""

    device: Annotated[str, tyro.conf.Positional, arg(metavar="NAME_OR_FILE")]
    """A device file; FILE.py:NAME; mspan, filter, sensor, tiox, wan2022, milo2021, falcone2025;
    or a model."""
    target: Annotated[float | None, arg(metavar="OHMS")] = None
    """Find the pulse that programs this resistance."""
    start: Annotated[float | None, arg(metavar="OHMS")] = None
    """The resistance before that pulse. The lowest, by default."""
    amplitude: Annotated[float | None, arg(metavar="VOLTS")] = None
    """The size of the pulses and of the sine. With --target, the width is found."""
    width: Annotated[float | None, arg(metavar="SECONDS")] = None
    """The width of the pulses. With --target, the amplitude is found."""
    frequency: Annotated[float | None, arg(metavar="HZ")] = None
    """The frequency of the sine."""
    sweep: Annotated[Path | None, arg(metavar="FILE")] = None
    """Write the simulated time, voltage and current of three sine cycles as CSV."""
    save: Annotated[Path | None, arg(metavar="FILE")] = None
    """Write the device as a TOML file, to edit."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, users in (
            ("start", ("target",)),
            ("amplitude", ("target", "plot", "sweep")),
            ("width", ("target", "plot")),
            ("frequency", ("plot", "sweep")),
        ):
            if getattr(self, name) is not None and all(getattr(self, x) is None for x in users):
                raise InputError(f"--{name} needs --{' or --'.join(users)}")


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Show, "device", argv)
    refuse_overwrite([file_of(options.device)], [options.sweep, options.save, options.plot])
    device = load_device(options.device)
    amplitude, width, frequency = options.amplitude, options.width, options.frequency
    described, noise = device.to_dict(), noise_in_time(device, _LEVELS)
    result: dict[str, Any] = {
        "device": described,
        "placeholders": placeholders(device),
        "noise": [
            {
                "time_s": each.time,
                "conductance_siemens": each.conductance,
                "mean_shift_siemens": each.shift,
                "sigma_siemens": each.sigma,
            }
            for each in noise
        ],
    }
    rows = [
        (name, f"{value:.4g}" if isinstance(value, float) else value)
        for name, value in described.items()
        if name not in ("model", "noise")
    ]
    tables: list[Table | str] = [table(f"{device.model} model", ("parameter", "value (SI)"), rows)]
    if note := placeholder_note(device):
        tables.append(f"{note}\n")
    if noise:
        tables.append(_noise_table(noise))
    if options.target is not None:
        start = device.r_on if options.start is None else options.start
        pulse = find_pulse(device, options.target, start=start, width=width, amplitude=amplitude)
        reached = device.resistance(device.step(device.state_at(start), *pulse))
        result["pulse"] = {
            "start_ohms": start,
            "amplitude_v": pulse.amplitude,
            "width_s": pulse.width,
            "reached_ohms": reached,
        }
        rows = [
            ("from", f"{start:.6g} ohm"),
            ("amplitude", f"{pulse.amplitude:+.6g} V"),
            ("width", f"{pulse.width:.6g} s"),
            ("reaches", f"{reached:.6g} ohm"),
        ]
        tables.append(table("Programming pulse", ("", ""), rows))
    if options.plot is not None:
        plot_device(device, options.plot, amplitude=amplitude, frequency=frequency, width=width)
    if options.sweep is not None:
        sweep = sine_sweep(device, amplitude, frequency, cycles=3)
        samples = zip(sweep.time, sweep.voltage, sweep.current, strict=True)
        write_csv(options.sweep, ("time (s)", "voltage (V)", "current (A)"), samples)
    if options.save is not None:
        save_device(options.save, device)
    report(options, result, *tables)


def _noise_table(noise: Sequence[Scatter]) -> Table:
    header = ("after", "", *(f"{1e6 * siemens:.4g} uS" for siemens in noise[0].conductance))
    rows = [
        (each.label, name, *(f"{1e6 * value:.3g}" for value in values))
        for each in noise
        for name, values in (("sigma", each.sigma), ("mean shift", each.shift))
        if name == "sigma" or values.any()
    ]
    return table("Noise in uS, by the time since programming and the target", header, rows)
