"""`hwaware fit`, for the measurements of a whole array."""

import shlex
from typing import TYPE_CHECKING

import jax

from hwaware.cli._command import report, table
from hwaware.crossbar import ArrayFit, fit_array
from hwaware.crossbar._internal import tile_of
from hwaware.data import load_hardware, save_hardware
from hwaware.data._internal import read_measured_array
from hwaware.devices._internal import rms
from hwaware.plots._internal import plot_array_fit

if TYPE_CHECKING:
    from hwaware.cli._fit import Fit

_BASELINES = {
    "ideal": "ideal product",
    "gain_and_offset": "gain and offset",
    "wires": "wires, gain and offset",
    "column_lines": "a line for each column",
}
_DESCRIBED = ("read_voltage", "stuck_lrs", "programming_noise")
_SENSING = ("gain_mismatch", "offset_mismatch", "output_noise")


def run(options: "Fit") -> None:
    """Fit the array in the one file, and write its hardware."""
    start = None if options.hardware is None else load_hardware(options.hardware)
    g, v, currents = read_measured_array(options.files[0])
    fit = fit_array(g, v, currents, jax.random.key(options.seed), hardware=start, fixed=options.fix)
    ideal, currents = v.astype(float) @ g.astype(float), currents.astype(float)
    errors = {label: fit.baselines[name] for name, label in _BASELINES.items()}
    errors["this circuit"] = fit.error
    if fit.noise_floor is not None:
        errors["noise floor"] = fit.noise_floor
    save_hardware(options.out, fit.hardware)
    if options.plot is not None:
        plot_array_fit(options.plot, ideal, currents, fit, errors)

    to_measured = rms(ideal) / rms(currents)
    result = {
        "out": options.out,
        "hardware": fit.hardware.to_dict(),
        "fitted": fit.fitted,
        "held_out_error": fit.error,
        "held_out_error_of_measured": fit.error * to_measured,
        "training_error": fit.training_error,
        "baselines": fit.baselines,
        "noise_floor": fit.noise_floor,
        "undetermined": fit.undetermined,
    }
    scores = [(name, f"{x:.2%}", f"{x * to_measured:.2%}") for name, x in errors.items()]
    assumed = f"as in {options.hardware}" if start else "analog differential pairs alone"
    report(
        options,
        result,
        *(table(title, ("field", "value (SI)"), rows) for title, rows in _fields(fit).items()),
        table("RMS error on held-out inputs", ("model", "of ideal", "of measured"), scores),
        f"Not determined by these data: {', '.join(fit.undetermined) or 'nothing'}.",
        f"Not measured: the mapping, converters, writing errors and drift. Assumed: {assumed}.",
        f"Wrote {options.out}. To see what this chip does to a network:",
        f"hwaware evaluate MODEL --data DATA --hardware {shlex.quote(str(options.out))}",
    )


def _fields(fit: ArrayFit) -> dict[str, list[tuple[str, str]]]:
    hardware = fit.hardware
    choices = [(name, str(getattr(hardware, name)).lower()) for name in ("read_back", "nonlinear")]
    described = dict(zip(("tile", "tile_columns"), tile_of(hardware), strict=True))
    described |= {f"device.{name}": getattr(hardware.device, name) for name in ("r_on", "r_off")}
    described |= {name: getattr(hardware, name) for name in (*_DESCRIBED, *_SENSING)}
    return {
        "Fitted circuit": [*((name, f"{x:.4g}") for name, x in fit.fitted.items()), *choices],
        "Statistics of the array": [(name, f"{x:.4g}") for name, x in described.items()],
    }
