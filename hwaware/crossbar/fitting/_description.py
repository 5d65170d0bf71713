"""What a network needs beside the circuit: statistics of the array that no prediction uses."""

import warnings
from collections.abc import Collection

import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import Scalar
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar.fitting._measured import Measured
from hwaware.devices._internal import in_proportion

_SHORTED = 1.5  # times the 95th percentile of the cells
_NARROW, _FAR_ABOVE = 2.0, 10.0  # an on/off ratio, and shorts that may well be the only on cells
_SPARE_INPUTS = 5
_LASTING = 1.5  # times the variance of the noise, from which errors are put down to cells


def with_array(start: Hardware, measured: Measured, fixed: Collection[str]) -> Hardware:
    """The array's size, its largest voltage, its range of conductance, and its shorted cells."""
    g, device = measured.conductance, start.device
    usual = float(device.g_on) if "r_on" in fixed else np.quantile(g[g > 0], 0.95)
    shorted = g > _SHORTED * usual
    if not (sound := g[~shorted & (g > 0)]).size:
        raise InputError("all cells conduct far more than the fixed r_on")
    g_off, g_on = np.quantile(sound, [0.01, 0.99])
    r_on = device.r_on if "r_on" in fixed else short(1 / g_on)
    r_off = device.r_off if "r_off" in fixed else short(max(1 / g_off, 1.01 * r_on))
    apart = shorted.any() and np.median(g[shorted]) > _FAR_ABOVE * g_on
    if not {"r_on", "r_off"} <= set(fixed) and (r_off < _NARROW * r_on or apart):
        warnings.warn(
            f"these cells give a range of {r_on:.3g} to {r_off:.3g} ohms, with {shorted.sum()} "
            "taken as stuck on. If the device's range is wider, give it as the hardware, and fix "
            "r_on and r_off",
            stacklevel=3,
        )
    noise = device.noise and in_proportion(device.noise, float(device.r_on / r_on))
    rows, columns = g.shape
    return start.replace(
        device=device.replace(r_on=r_on, r_off=r_off, noise=noise),
        tile=rows,
        tile_columns=None if columns == rows else columns,
        rows_per_read=0,
        columns_per_read=0,
        read_voltage=short(np.abs(measured.voltages).max()),
        stuck_lrs=short(shorted.mean()) or start.stuck_lrs,
    )


def with_scatter(hardware: Hardware, measured: Measured, predicted: np.ndarray) -> Hardware:
    """Explain the errors as a gain and an offset of each column, an error of each cell, and noise.

    The part that all columns of a read share is left out: it cancels in a differential pair.
    """
    (inputs, columns), errors = predicted.shape, measured.currents - predicted
    errors = (errors - errors.mean(1, keepdims=True)) * np.sqrt(columns / (columns - 1))
    design = np.stack([predicted.T - hardware.offset_current, np.ones((columns, inputs))], -1)
    inverse = np.linalg.pinv(design)
    lines = inverse @ errors.T[..., None]
    rest = errors - (design @ lines)[..., 0].T
    variance = np.sum(rest**2) / (columns * (inputs - 2))
    # Each line counts by how well it is known, so that a dead column's does not.
    by_chance = variance * np.sum(inverse**2, -1)
    weights = np.divide(1, by_chance, out=np.zeros_like(by_chance), where=by_chance > 0)
    excess = np.sum(weights * lines[..., 0] ** 2, 0) - columns
    shown = excess > 3 * np.sqrt(2 * columns)
    gain, offset = np.sqrt(np.divide(excess, weights.sum(0), out=np.zeros(2), where=shown))
    noise = noise_floor(measured.voltages, rest)
    if noise is None or variance < _LASTING * noise**2:
        noise, of_cells = np.sqrt(variance), 0.0
    else:
        of_cells = np.sqrt((variance - noise**2) / np.mean(np.sum(measured.voltages**2, 1)))
    on_cell = float(at_full_input(hardware)[0] * hardware.read_voltage)
    return hardware.replace(
        gain_mismatch=short(min(gain, 1)),
        offset_mismatch=short(offset),
        output_noise=short(noise / on_cell),
        programming_noise=max(
            short(min(of_cells * hardware.read_voltage / on_cell, 1)), hardware.programming_noise
        ),
        read_noise=0.0,
        short_term_noise=0.0,
    )


def noise_floor(voltages: np.ndarray, errors: np.ndarray) -> float | None:
    """The RMS of the errors that no matrix and offsets explain. It needs more inputs than rows."""
    design = np.column_stack([voltages, np.ones(len(voltages))])
    explained, _, rank, _ = np.linalg.lstsq(design, errors)
    if (spare := len(errors) - rank) < _SPARE_INPUTS:
        return None
    return float(np.sqrt(np.sum((errors - design @ explained) ** 2) / (spare * errors.shape[1])))


def short(value: Scalar) -> float:
    """To five digits, for a file that people read."""
    return float(f"{value:.5g}")
