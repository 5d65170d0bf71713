"""Fitting the circuit of an array to its measured currents."""

import dataclasses
import warnings
from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from hwaware._errors import InputError, unknown
from hwaware.crossbar._hardware import Hardware, check_hardware
from hwaware.crossbar._traits import is_nonlinear
from hwaware.crossbar._whole_array import column_currents
from hwaware.crossbar.fitting._choice import Contest, beats
from hwaware.crossbar.fitting._circuit import (
    BEND,
    MOST_LOST,
    NAMES,
    NUMBERS,
    OFFSET,
    OHMS,
    READ_BACKS,
    Candidate,
    lost,
)
from hwaware.crossbar.fitting._description import noise_floor, short, with_array, with_scatter
from hwaware.crossbar.fitting._measured import Measured
from hwaware.crossbar.fitting._solver import Problem, Solution
from hwaware.devices import Stanford
from hwaware.devices._internal import rms

FOLDS = 5
_FIXABLE = (*NAMES, *Candidate._fields, "r_on", "r_off")
_UNDETERMINED, _NEGLIGIBLE = 0.25, 0.01
_ODD_GAIN = 2.0
_FLIPS = {(0,): "rows", (1,): "columns", (0, 1): "rows and of the columns"}


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class ArrayFit:
    """A fitted array. Errors are RMS, as fractions of the RMS of `voltages @ conductance`.

    Attributes:
        hardware: The circuit, fitted to all inputs, with the array's size, range and scatter.
        fitted: The numbers that were fitted, by name.
        error: The error of `held_out`.
        training_error: The error of `predicted`.
        baselines: The held-out errors of the "ideal" product, of that with one "gain_and_offset",
            of "wires" with those two, and of "column_lines", a gain and an offset for each column.
        noise_floor: The error that no matrix could explain, or None if the inputs are too few.
        undetermined: The numbers whose standard error passes both 25% of them and about 1% of
            the currents, and the choices for which another does as well.
        predicted: The amperes of `column_currents(conductance, voltages, hardware)`.
        held_out: The amperes of each input, from a circuit chosen and fitted without it.
    """

    hardware: Hardware
    fitted: Mapping[str, float]
    error: float
    training_error: float
    baselines: Mapping[str, float]
    noise_floor: float | None
    undetermined: tuple[str, ...]
    predicted: np.ndarray
    held_out: np.ndarray


def fit_array(
    conductance: ArrayLike,
    voltages: ArrayLike,
    currents: ArrayLike,
    key: jax.Array,
    *,
    hardware: Hardware | None = None,
    fixed: Collection[str] = (),
) -> ArrayFit:
    """Fit `column_currents` to a measured array by least squares, and cross-validate in 5 folds.

    It fits the five resistances, `gain_error`, `offset_current` and a nonlinear cell's `v0`, and
    chooses `read_back` and `nonlinear`. This is not for `jit`.

    Args:
        conductance: The cells' siemens, as (rows, columns).
        voltages: The volts of each input, as (inputs, rows).
        currents: The measured amperes, as (inputs, columns).
        key: It picks the folds.
        hardware: All that is not measured. By default, analog differential pairs and no converters.
        fixed: The fields that keep their values in `hardware`, and are not fitted or chosen.
    """
    from threadpoolctl import threadpool_limits

    measured = Measured.checked(conductance, voltages, currents)
    start = Hardware(mapping="differential", analog=True) if hardware is None else hardware
    for name in fixed:
        if name not in _FIXABLE:
            raise unknown("fitted field", name, _FIXABLE)
    start = with_array(check_hardware(start), measured, fixed)
    if "v0" in fixed and not isinstance(start.device, Stanford):
        raise InputError("v0 can be fixed only for the device stanford")
    bend = getattr(start.device, "v0", np.inf) ** -2
    # Repeats of one input share a fold.
    kinds = np.unique(measured.voltages, axis=0, return_inverse=True)[1].ravel()
    folds = np.asarray(jax.random.permutation(key, int(kinds.max()) + 1))[kinds] % FOLDS
    given = np.array([*(getattr(start, name) for name in NUMBERS), bend], float)
    problem, every = Problem(measured, given, fixed), np.arange(len(folds))
    with threadpool_limits(1, user_api="blas"):
        nonlinear = start.nonlinear if "nonlinear" in fixed else None
        contest = Contest(problem, _read_backs(start, problem, fixed), nonlinear)
        best, *rivals = contest.best(every)
        errors = _cross_validate(folds, lambda inputs: contest.best(inputs)[0].errors)
        baselines = _baselines(measured, folds)
        fitted, undetermined = _fitted(problem, best), _undetermined(problem, best, rivals)
        _warn_of_flips(problem, contest.starts[best.candidate._replace(nonlinear=False)], fixed)
    if contest.unsolved:
        warnings.warn(
            "nonlinear cells might fit better, but a circuit with them did not converge, and was "
            "left out of the choice",
            stacklevel=2,
        )
    if not 1 / _ODD_GAIN < (gain := 1 + fitted.get("gain_error", 0)) < _ODD_GAIN:
        message = f"the currents are sensed with a gain of {gain:.3g}: are all units right?"
        warnings.warn(message, stacklevel=2)
    circuit = _with_circuit(start, best.candidate, fitted, fixed)
    predicted = np.asarray(column_currents(measured.conductance, measured.voltages, circuit), float)
    unit = problem.units[OFFSET]
    left = (predicted - measured.currents) / unit
    return ArrayFit(
        hardware=with_scatter(circuit, measured, predicted),
        fitted=fitted,
        error=rms(errors),
        training_error=rms(left),
        baselines=baselines,
        noise_floor=noise_floor(measured.voltages, left),
        undetermined=undetermined,
        predicted=predicted,
        held_out=measured.currents + unit * errors,
    )


def _read_backs(start: Hardware, problem: Problem, fixed: Collection[str]) -> list[str | None]:
    """Those that the fixed resistances allow."""
    modes = [start.read_back] if start.passive or "read_back" in fixed else READ_BACKS
    if (ohms := (problem.given * problem.fixed * problem.units)[:OHMS]).any():
        g = jnp.asarray(problem.measured.conductance)
        modes = [mode for mode in modes if lost(ohms, g, READ_BACKS.index(mode)).max() < MOST_LOST]
    if not modes:
        raise InputError("no cells could read back such conductances through the fixed resistances")
    return list(modes)


def _cross_validate(folds: np.ndarray, errors: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each input's errors without its fold. `errors` fits some inputs, and scores all."""
    each = np.stack([errors(np.flatnonzero(folds != fold)) for fold in range(FOLDS)])
    return each[folds, np.arange(len(folds))]


def _baselines(measured: Measured, folds: np.ndarray) -> dict[str, float]:
    wires = Problem(measured, np.zeros(len(NAMES)), ("r_driver", "r_sink", "r_access"))
    contest, unit = Contest(wires, [None], False), wires.units[OFFSET]
    ideal, currents = measured.ideal / unit, measured.currents / unit

    def lines(inputs: np.ndarray, axis: int | None) -> np.ndarray:
        x, y = ideal - ideal[inputs].mean(axis), currents - currents[inputs].mean(axis)
        return x * (x * y)[inputs].sum(axis) / np.maximum((x * x)[inputs].sum(axis), 1e-30) - y

    models: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "ideal": lambda _: ideal - currents,
        "gain_and_offset": lambda inputs: lines(inputs, None),
        "wires": lambda inputs: contest.best(inputs)[0].errors,
        "column_lines": lambda inputs: lines(inputs, 0),
    }
    return {name: rms(_cross_validate(folds, errors)) for name, errors in models.items()}


def _fitted(problem: Problem, best: Solution) -> dict[str, float]:
    values = np.where(np.abs(best.point) < 1e-6, 0, problem.values(best))
    if best.candidate.nonlinear:
        values[BEND] **= -0.5
    return {name: short(values[at]) for at, name in enumerate(NAMES) if best.free[at]}


def _with_circuit(
    start: Hardware, candidate: Candidate, fitted: Mapping[str, float], fixed: Collection[str]
) -> Hardware:
    numbers = {name: fitted.get(name, 0.0) for name in NUMBERS if name not in fixed}
    device = start.device
    if candidate.nonlinear:
        if type(device) is not Stanford:
            if is_nonlinear(start.replace(nonlinear=True)):
                message = f"the fitted cells follow stanford's law, and not that of {device.model}"
                warnings.warn(message, stacklevel=3)
            device = Stanford(r_on=device.r_on, r_off=device.r_off, noise=device.noise)
        device = device.replace(v0=fitted.get("v0", device.v0))
    return start.replace(device=device, **candidate._asdict(), **numbers)


def _undetermined(problem: Problem, best: Solution, rivals: list[Solution]) -> tuple[str, ...]:
    # A nonlinear cell that does no better than an ohmic one leaves nothing open.
    rivals = [one for one in rivals if one.candidate.nonlinear == best.candidate.nonlinear]
    point, *others = (problem.values(one) / problem.units for one in (best, *rivals))
    spread = np.max([best.standard_errors(), *(np.abs(other - point) / 2 for other in others)], 0)
    loose = ~problem.fixed & (spread > np.maximum(_UNDETERMINED * np.abs(point), _NEGLIGIBLE))
    loose[BEND] &= best.candidate.nonlinear
    return (*np.array(NAMES)[loose].tolist(), *["read_back"] * bool(rivals))


def _warn_of_flips(problem: Problem, best: Solution, fixed: Collection[str]) -> None:
    """Ohmic cells are enough to tell at which ends the lines are connected."""
    every, losses = np.arange(len(best.errors)), {}
    for axes, name in _FLIPS.items():
        turned = Problem(problem.measured.flipped(axes), problem.given * problem.units, fixed)
        losses[name] = turned.solve(best.candidate, every, None).left_out(every)
    name = min(losses, key=lambda name: losses[name].mean())
    if beats(1.1 * losses[name], own := best.left_out(every)):
        warnings.warn(
            f"reversing the order of the {name} would fit better, by "
            f"{1 - (losses[name].mean() / own.mean()) ** 0.5:.0%} of the error: drivers are taken "
            "to be at column 0, and sinks beyond the last row",
            stacklevel=3,
        )
