"""Pulse trains and sweeps as one padded batch, split into samples to fit and samples to score."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError
from hwaware.devices._base import Device
from hwaware.devices._trajectory import simulate
from hwaware.devices.fitting._measured import PulseTrain, Sweep

MAX_SAMPLES = 2_000_000
MAX_SWEEPS = 200


class Traces(NamedTuple):
    """Arrays of (trace, time), but for `is_sweep` and `scale`, which are (trace, 1).

    `value` is a conductance or a current, and `scale` the range of all values of its kind.
    """

    voltage: np.ndarray
    dt: np.ndarray
    value: np.ndarray
    fitted: np.ndarray
    held_out: np.ndarray
    is_sweep: np.ndarray
    scale: np.ndarray

    def conductance(self) -> np.ndarray:
        """The conductance, and NaN where there is no read or too little voltage to tell."""
        volts = np.abs(self.voltage)
        clear = volts > 0.2 * volts.max(axis=1, keepdims=True)
        chord = self.value / np.where(clear, self.voltage, np.nan)
        siemens = np.where(self.is_sweep, chord, self.value)
        return np.where((self.fitted | self.held_out) & (siemens > 0), siemens, np.nan)

    def is_reversed(self) -> bool:
        """Whether a positive voltage raises the conductance, against the models' convention."""
        total = 0.0
        for siemens, voltage in zip(self.conductance(), self.voltage, strict=True):
            known = ~np.isnan(siemens)
            sign = np.sign(voltage[known])
            # A step across zero volts hides which polarity moved the device.
            total += np.sum(np.diff(siemens[known]) * sign[1:] * (sign[1:] == sign[:-1]))
        return bool(total > 0)

    def reverse(self) -> "Traces":
        """The same measurements with the terminals swapped."""
        value = np.where(self.is_sweep, -self.value, self.value)
        return self._replace(voltage=-self.voltage, value=value)


def predict(device: Device, traces: Traces, sweep_start: jax.Array) -> jax.Array:
    """The model's `value`s. A pulse train starts from its first read, and sees no other."""
    first = jnp.where(traces.is_sweep[:, 0], device.g_on, traces.value[:, 0])
    read_start = jnp.clip(device.state_at(1 / first), 0, 1)
    start = jnp.where(traces.is_sweep[:, 0], sweep_start, read_start)
    path = simulate(device, traces.voltage, traces.dt, state=start)
    return jnp.where(traces.is_sweep, path.current, 1 / path.resistance)


def batch(measurements: Sequence[PulseTrain | Sweep], key: jax.Array) -> Traces:
    """Hold out a quarter of the traces of each kind, or of their stretches if there are under 3."""
    rows = [_row(measurement) for measurement in measurements]
    is_sweep = np.array([isinstance(measurement, Sweep) for measurement in measurements])
    length = max(len(row[0]) for row in rows)
    if len(rows) * length > MAX_SAMPLES or is_sweep.sum() > MAX_SWEEPS:
        raise InputError(
            f"{len(rows):,} traces of up to {length:,} samples pass the limit of "
            f"{MAX_SAMPLES:,} samples or {MAX_SWEEPS} sweeps: fit a part of them"
        )
    voltage, dt, value = np.zeros((3, len(rows), length))
    value[:] = np.nan
    for index, row in enumerate(rows):
        for array, column in zip((voltage, dt, value), row, strict=True):
            array[index, : len(column)] = column

    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (2,), jnp.uint32)))
    held_out = np.zeros(value.shape, bool)
    kinds = np.where(is_sweep, 2, (voltage > 0).any(axis=1) * 1 - (voltage < 0).any(axis=1))
    for kind in np.unique(kinds):
        members = rng.permutation(np.flatnonzero(kinds == kind))
        whole = len(members) >= 3
        for index in members[: round(len(members) / 4)] if whole else members:
            position = np.arange(length) / len(rows[index][0])
            # What fixes a trace's start is never scored: a read, or the first tenth of a sweep.
            after_start = position > (0.1 if kind == 2 else 0)
            held_out[index] = after_start & (whole | ((position * 20).astype(int) % 4 == 2))
    known = ~np.isnan(value)
    if not (known & held_out).any():
        raise InputError("there are too few samples to hold some out")

    scale = np.zeros(len(rows))
    for kind in np.unique(is_sweep):
        scale[is_sweep == kind] = np.ptp(value[(is_sweep == kind)[:, None] & known])
    if not scale.all() or not np.any(voltage * dt):
        raise InputError("nothing changes in these measurements, so there is nothing to fit")
    masks = (known & ~held_out, known & held_out)
    return Traces(voltage, dt, np.nan_to_num(value), *masks, is_sweep[:, None], scale[:, None])


def _row(measurement: PulseTrain | Sweep) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if isinstance(measurement, Sweep):
        dt = np.diff(measurement.time, prepend=measurement.time[0])
        return measurement.voltage, dt, measurement.current
    later = np.arange(len(measurement.width)) > 0
    return measurement.amplitude * later, measurement.width * later, measurement.conductance
