"""Fitting a model's switching to pulse trains and I-V sweeps."""

import dataclasses
from collections.abc import Collection, Sequence

import jax
import numpy as np

from hwaware._errors import InputError
from hwaware.devices._base import Device
from hwaware.devices.fitting._measured import PulseTrain, Sweep
from hwaware.devices.fitting._solver import Problem, rms
from hwaware.devices.fitting._space import Space, first_guess
from hwaware.devices.fitting._traces import batch
from hwaware.devices.models._volatile import Volatile


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class DeviceFit:
    """A fitted device. Errors are fractions of the measured range of conductance or current.

    Attributes:
        device: The fitted device.
        error: The RMS error on the held-out samples.
        worst_error: The largest error on them.
        training_error: The RMS error on the fitted samples.
        undetermined: The parameters that can move by 25% and fit as well, the others following.
            If `r_on` or `r_off` is one, it stays where it started: at the measured range.
        reversed: Whether the terminals were swapped, because a positive voltage lowered the
            measured resistance.
        predicted: The model's conductance or current for each measurement, as it was measured.
        held_out: Which samples of each measurement were held out.
    """

    device: Device
    error: float
    worst_error: float
    training_error: float
    undetermined: tuple[str, ...]
    reversed: bool
    predicted: tuple[np.ndarray, ...]
    held_out: tuple[np.ndarray, ...]


def fit_device(
    measurements: Sequence[PulseTrain | Sweep],
    key: jax.Array,
    *,
    model: str | Device = "vteam",
    fixed: Collection[str] = (),
) -> DeviceFit:
    """Fit by least squares through whole trajectories, and score on a quarter held out.

    `model` is a model's name, or a device to start from. The parameters named in `fixed` then keep
    that device's values. `key` picks what is held out, and the restarts. This is not for `jit`.
    """
    if not measurements:
        raise InputError("there is no pulse train or sweep to fit")
    if fixed and isinstance(model, str):
        raise InputError("fixed parameters need a device to take their values from")
    traces = batch(measurements, key)
    if swapped := traces.is_reversed():
        traces = traces.reverse()
    space = Space.around(first_guess(model, traces) if isinstance(model, str) else model, fixed)
    if isinstance(space.origin, Volatile) and "tau" in space.names and not traces.is_sweep.any():
        raise InputError("pulse trains leave out the time between pulses: fit `volatile` to sweeps")
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (3,), np.uint32)))
    with jax.enable_x64():
        problem = Problem(space, traces)
        point, undetermined = problem.best(rng)
        device = space.device(point[: len(space.names)])
        errors = problem.errors(point)
    predicted = (traces.value + errors * traces.scale) * np.where(traces.is_sweep & swapped, -1, 1)
    lengths = [len(m.time if isinstance(m, Sweep) else m.width) for m in measurements]
    return DeviceFit(
        device=device,
        error=rms(errors[traces.held_out]),
        worst_error=float(np.abs(errors[traces.held_out]).max()),
        training_error=rms(errors[traces.fitted]),
        undetermined=undetermined,
        reversed=swapped,
        predicted=tuple(row[:n] for row, n in zip(predicted, lengths, strict=True)),
        held_out=tuple(row[:n] for row, n in zip(traces.held_out, lengths, strict=True)),
    )
