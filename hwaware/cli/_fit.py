"""`hwaware fit`."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import tyro
from rich.table import Table

from hwaware._errors import InputError
from hwaware.cli import _fit_array
from hwaware.cli._command import PlotOptions, parse, report, table
from hwaware.cli._overwrite import refuse_overwrite
from hwaware.cli._own_parts import device_or_class, file_of
from hwaware.data import load_device, save_device
from hwaware.data._internal import Conditions, holds_array, names_python, read_measurements
from hwaware.devices import (
    Device,
    DeviceFit,
    NoiseFit,
    Relaxation,
    Threshold,
    fit_device,
    fit_noise,
)
from hwaware.devices._internal import parameter_names
from hwaware.plots._internal import plot_fit

arg = tyro.conf.arg


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fit(PlotOptions):
    """Fit a device to pulse responses or I-V sweeps, and its noise and drift to measured cells.
    Or fit the circuit of a whole array to its measured currents."""

    files: Annotated[tuple[Path, ...], tyro.conf.Positional, arg(metavar="FILE...")]
    """Tables: one ramp of reads a column, or columns named time, voltage, current and so on.
    Or one .npz file with an array's conductance, voltages and currents."""
    out: Annotated[Path, arg(metavar="FILE.toml")]
    """The device file to write, or for an array the hardware file."""
    model: Annotated[str | None, arg(metavar="NAME")] = None
    """vteam (the default), threshold, linear-drift, messaris, stanford, volatile, or a class as
    FILE.py:NAME."""
    device: Annotated[str | None, arg(metavar="NAME_OR_FILE")] = None
    """Start from this preset, device file or FILE.py:NAME, and keep what is not measured."""
    hardware: Annotated[str | None, arg(metavar="NAME_OR_FILE")] = None
    """For an array: take what is not measured from this preset or hardware file."""
    fix: Annotated[tuple[str, ...], arg(metavar="NAME...")] = ()
    """Parameters that keep the values of --device, or for an array those of --hardware."""
    columns: Annotated[str | None, arg(metavar="NAME,...")] = None
    """Name the columns in order, with - for one to skip: cell,time,-,conductance."""
    unit: Annotated[str | None, arg(metavar="UNIT")] = None
    """The unit of reads whose heading has none: uS, kohm, nA and so on."""
    read_voltage: Annotated[float | None, arg(metavar="VOLTS")] = None
    """The voltage at which currents were read between pulses."""
    normalized: Annotated[tuple[float, float] | None, arg(metavar="R_ON R_OFF")] = None
    """Spread each file's normalized conductances over this range, in ohms."""
    amplitude: Annotated[float | None, arg(metavar="VOLTS")] = None
    """The size of the pulses, where no column gives it. Assumed 2 V, with a warning."""
    width: Annotated[float | None, arg(metavar="SECONDS")] = None
    """The width of the pulses, where no column gives it. Assumed 1e-6 s, with a warning."""
    dt: Annotated[float | None, arg(metavar="SECONDS")] = None
    """A sweep's time step, where no column gives it. Assumed 1e-3 s, with a warning."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.files:
            raise InputError("give at least one file of measurements")
        if self.is_array:
            self._check_for_array()
        else:
            self._check_for_device()

    @functools.cached_property
    def is_array(self) -> bool:
        """Whether the measurements are those of a whole array."""
        return any(map(holds_array, self.files))

    def _check_for_array(self) -> None:
        if len(self.files) > 1:
            raise InputError("an array is fitted on its own: give its .npz file and no other")
        for name in ("model", "device", *(field.name for field in dataclasses.fields(Conditions))):
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} applies to a device, not to an array")
        if self.out.suffix.lower() != ".toml":
            raise InputError(f"--out names a hardware file, so it ends with .toml, not {self.out}")

    def _check_for_device(self) -> None:
        if self.hardware is not None:
            raise InputError(
                "--hardware applies to an array: a .npz with conductance, voltages and currents"
            )
        if self.model and self.device:
            raise InputError("give --model or --device, not both: a device names its model")
        if self.fix and not self.device:
            raise InputError("--fix needs a --device to take the values from")
        if self.out.suffix.lower() != ".toml":
            raise InputError(f"--out names a device file, so it ends with .toml, not {self.out}")


def main(argv: Sequence[str]) -> None:
    """Run the command."""
    options = parse(Fit, "fit", argv)
    inputs = [*options.files, *map(file_of, (options.device, options.model, options.hardware))]
    refuse_overwrite(inputs, [options.out, options.plot])
    if options.is_array:
        _fit_array.run(options)
        return
    model = _model_name(options.model or "vteam")
    device = None if options.device is None else load_device(options.device)
    given = {field.name: getattr(options, field.name) for field in dataclasses.fields(Conditions)}
    given["columns"] = options.columns and [name.strip() for name in options.columns.split(",")]
    measurements = read_measurements(options.files, Conditions(**given))
    traces = [one for one in measurements if not isinstance(one, Relaxation)]
    cells = [one for one in measurements if isinstance(one, Relaxation)]
    if not traces and (options.model or options.fix):
        raise InputError("--model and --fix need pulse trains or sweeps, and these files have none")

    key = jax.random.key(options.seed)
    switching = noise = None
    if cells:
        noise = fit_noise(_joined(cells), key)
    if traces:
        switching = fit_device(traces, key, model=device or model, fixed=options.fix)
        device = switching.device
    if noise is not None:
        device = _with_noise(device, noise)
    assert device is not None
    save_device(options.out, device)
    if options.plot is not None:
        plot_fit(options.plot, traces, switching, noise)
    _report(options, device, switching, noise)


def _model_name(text: str) -> str:
    if not names_python(text):
        return text
    found = device_or_class(text)
    if not isinstance(found, type):
        raise InputError(f"--model takes a class, and {text} is not one: give it as --device")
    return load_device(text).model


def _joined(cells: Sequence[Relaxation]) -> Relaxation:
    """Files of reads as one. Each file's cells are its own."""
    targets = [one.target for one in cells if one.target is not None]
    if 0 < len(targets) < len(cells):
        raise InputError("some files of cells have a target column and some do not")
    return Relaxation(
        cell=np.concatenate([one.cell * len(cells) + index for index, one in enumerate(cells)]),
        time=np.concatenate([one.time for one in cells]),
        conductance=np.concatenate([one.conductance for one in cells]),
        target=np.concatenate(targets) if targets else None,
    )


def _with_noise(device: Device | None, fit: NoiseFit) -> Device:
    if device is None:
        return Threshold(r_on=1 / fit.g_on, r_off=1 / fit.g_off, noise=fit.noise)
    margin = 0.1 * (fit.g_on - fit.g_off)
    if device.g_on > fit.g_on + margin or device.g_off < fit.g_off - margin:
        raise InputError(
            f"the cells cover {fit.g_off:.3g} to {fit.g_on:.3g} S, but the device runs from "
            f"{device.g_off:.3g} to {device.g_on:.3g} S: their noise does not hold there"
        )
    return device.replace(noise=fit.noise)


def _report(
    options: Fit, device: Device, switching: DeviceFit | None, noise: NoiseFit | None
) -> None:
    names = parameter_names(device)
    undetermined = [] if switching or options.device else names[2:]
    result: dict[str, Any] = {"out": options.out, "device": device.to_dict()}
    scores: list[tuple[str, str]] = []
    if switching is not None:
        undetermined += switching.undetermined
        errors = {
            "held_out_error": switching.error,
            "worst_held_out_error": switching.worst_error,
            "training_error": switching.training_error,
        }
        result |= {**errors, "reversed": switching.reversed}
        labels = ("held out, RMS", "held out, worst", "fitted, RMS")
        scores += [
            (a, f"{b:.2%} of the range") for a, b in zip(labels, errors.values(), strict=True)
        ]
        if switching.reversed:
            warnings.warn(
                "a positive voltage lowers the measured resistance, and raises a model's: "
                "the device is written with its terminals swapped",
                stacklevel=1,
            )
    if noise is not None:
        undetermined += [f"noise.{name}" for name in noise.undetermined]
        result |= {"mean_error_siemens": noise.mean_error, "sigma_error_siemens": noise.sigma_error}
        scores += [
            ("held-out cells, mean change", f"{1e6 * noise.mean_error:.3g} uS"),
            ("held-out cells, standard deviation", f"{1e6 * noise.sigma_error:.3g} uS"),
        ]
    rows = [(name, f"{getattr(device, name):.4g}") for name in names]
    parts: list[Table | str] = [
        table(f"{device.model} model", ("parameter", "value (SI)"), rows),
        table("Error", ("", ""), scores),
        f"Not determined by these data: {', '.join(undetermined) or 'nothing'}.",
        f"Wrote {options.out}.",
    ]
    report(options, {**result, "undetermined": undetermined}, *parts)
