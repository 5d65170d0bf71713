"""The least-squares problem of one candidate circuit, and how well its solution is known."""

import functools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from hwaware._raising import unwrapped
from hwaware.crossbar.fitting._circuit import (
    BEND,
    GAIN,
    NAMES,
    OFFSET,
    OHMS,
    READ_BACKS,
    Candidate,
    currents_and_slopes,
    reachable,
    units_of,
)
from hwaware.crossbar.fitting._measured import Measured
from hwaware.devices._internal import rms

# In the coordinates of `units_of`:
_BOUNDS = np.array([*[(0, 100)] * OHMS, (-0.999, 200), (-100, 100), (1e-5, 20)]).T
_FIRST_GUESS = np.array([*[0.03] * OHMS, 0, 0, 0.1])
_PRIOR = 1.0  # It keeps near zero what the data leave open.
_LEAST_NOISE = 1e-5
_STEPS = 40


class Solution(NamedTuple):
    """Errors and slopes are those of all inputs, in the unit of `offset_current`."""

    candidate: Candidate
    point: np.ndarray
    free: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray

    def left_out(self, inputs: np.ndarray) -> np.ndarray:
        """Each of these inputs' squared error after a Gauss-Newton step on the others alone."""
        errors, slopes = self.errors[inputs], self.slopes[inputs][..., self._inside()]
        curvature = np.einsum("icp,icq->ipq", slopes, slopes)
        gradient = np.einsum("icp,ic->ip", slopes, errors)
        pull = (_noise(errors) / _PRIOR) ** 2 * np.eye(slopes.shape[-1])
        others = curvature.sum(0) - curvature + pull, (gradient.sum(0) - gradient)[..., None]
        return np.mean((errors - (slopes @ np.linalg.solve(*others))[..., 0]) ** 2, 1)

    def standard_errors(self) -> np.ndarray:
        """The largest of three: for errors that are independent, or shared by reads or columns."""
        slopes = self.slopes * self.free / _noise(self.errors)
        sizes, directions = np.linalg.eigh(np.einsum("icp,icq->pq", slopes, slopes))
        covariance = directions / np.maximum(sizes, 1e-4) @ directions.T
        moves = slopes * self.errors[..., None] / _noise(self.errors) @ covariance
        shared = [np.sum(moves.sum(axis) ** 2, 0) for axis in (0, 1)]
        return np.sqrt(np.max([covariance.diagonal(), *shared], 0))

    def _inside(self) -> np.ndarray:
        """The free coordinates that do not rest on zero."""
        return self.free & ((np.arange(len(NAMES)) >= OHMS) | (self.point > 1e-4))


def _noise(errors: np.ndarray) -> float:
    return max(rms(errors), _LEAST_NOISE)


class Problem:
    """The names in `fixed` keep their `given` values, which are in SI units."""

    def __init__(self, measured: Measured, given: np.ndarray, fixed: Collection[str]) -> None:
        self.measured, self.units = measured, units_of(measured)
        self.given, self.fixed = given / self.units, np.isin(NAMES, list(fixed))
        self._at = functools.lru_cache(2)(self._evaluate)

    def free(self, candidate: Candidate) -> np.ndarray:
        """Which coordinates move. A read-back of an ohmic cell already holds its transistor."""
        idle = [] if candidate.nonlinear else ["v0", *["r_access"] * bool(candidate.read_back)]
        return ~self.fixed & ~np.isin(NAMES, idle)

    def values(self, solution: Solution) -> np.ndarray:
        """In SI units."""
        mode, g = READ_BACKS.index(solution.candidate.read_back), self.measured.conductance
        return np.array(reachable(solution.point * self.units, solution.free, g, mode), float)

    def _evaluate(self, candidate: Candidate, point: tuple[float, ...]) -> Solution:
        (g, v, measured), free = self.measured, self.free(candidate)
        mode, unit = READ_BACKS.index(candidate.read_back), self.units[OFFSET]
        with unwrapped():
            found = currents_and_slopes(point * self.units, free, g, v, mode, candidate.nonlinear)
            currents, slopes = map(np.asarray, found)
        errors = (currents - measured) / unit
        return Solution(candidate, np.array(point), free, errors, slopes * self.units / unit)

    def solve(self, candidate: Candidate, inputs: np.ndarray, near: Solution | None) -> Solution:
        """Fit to some of the inputs, from a solution nearby or else from a first guess."""
        from scipy.optimize import least_squares

        free = self.free(candidate)
        guess = _FIRST_GUESS if near is None else np.where(near.free, near.point, _FIRST_GUESS)
        point = np.where(free, guess, self.given * self.fixed)

        def at(move: np.ndarray) -> Solution:
            point[free] = move
            if near and near.candidate == candidate and np.allclose(point, near.point, 0, 1e-9):
                return near
            return self._at(candidate, tuple(point))

        def residuals(move: np.ndarray, noise: float) -> np.ndarray:
            return np.append(at(move).errors[inputs] / noise, move / _PRIOR)

        def jacobian(move: np.ndarray, noise: float) -> np.ndarray:
            slopes = at(move).slopes[inputs][..., free].reshape(-1, len(move))
            return np.vstack([slopes / noise, np.eye(len(move)) / _PRIOR])

        move, noise = point[free], np.inf
        # The prior is weighed against the noise, which is known only once the fit is good.
        while free.any() and (left := _noise(at(move).errors[inputs])) < noise / 2:
            noise, limits = left, {"bounds": tuple(_BOUNDS[:, free]), "max_nfev": _STEPS}
            # It stops at steps of under half a standard error.
            enough = 0.2 / (len(inputs) * self.measured.currents.shape[1])
            move = least_squares(residuals, move, jacobian, ftol=enough, args=(noise,), **limits).x
        return at(move)

    def bent(self, ohmic: Solution) -> Solution:
        """The solution with a slope for `v0`: to first order, as if cells saw the rows' volts."""
        g, v, _ = self.measured
        slopes, free = ohmic.slopes.copy(), ohmic.free.copy()
        cubic = (v**3 @ g) * self.units[BEND] / 6 / self.units[OFFSET]
        slopes[..., BEND], free[BEND] = (1 + ohmic.point[GAIN]) * cubic, True
        return ohmic._replace(slopes=slopes, free=free)
