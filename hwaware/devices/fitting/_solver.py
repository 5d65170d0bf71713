"""The least-squares problem behind `fit_device`, and what its solution leaves open."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from hwaware.devices.fitting._space import RATES, Space
from hwaware.devices.fitting._traces import Traces, predict

_SHAKES = np.array([0.3, 0.5, 0.5, 1.0, 1.0])
_AS_GOOD = 1.01
# A wide prior around the first guess keeps in place what the data leave open. In coordinates:
_PRIOR, _RATE_PRIOR = 2.0, 30.0
# No measurement is trusted beyond this share of its range.
_NOISE_FLOOR = 1e-3
_UNDETERMINED = 0.25


def rms(values: np.ndarray) -> float:
    """The root of the mean square."""
    return float(np.sqrt(np.mean(values**2)))


class Problem:
    """A point is the coordinates of the parameters, then the starting state of each sweep."""

    def __init__(self, space: Space, traces: Traces) -> None:
        self.space, self.traces, self.size = space, traces, len(space.names)
        self.sweeps = np.flatnonzero(traces.is_sweep)
        self.names = [*space.names, *["start"] * len(self.sweeps)]
        self.bounds = np.hstack([space.bounds(), np.tile([[0], [1]], len(self.sweeps))])

        def errors(shared: jax.Array, starts: jax.Array, traces: Traces) -> jax.Array:
            # A sweep depends on its own start alone, so one shift of all gives every derivative.
            values = predict(space.device(shared[:-1]), traces, starts + shared[-1])
            return (values - traces.value) / traces.scale

        self._errors, self._slopes = jax.jit(errors), jax.jit(jax.jacfwd(errors))

    def _arguments(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, Traces]:
        starts = np.zeros(len(self.traces.value))
        starts[self.sweeps] = point[self.size :]
        return np.append(point[: self.size], 0), starts, self.traces

    def errors(self, point: np.ndarray) -> np.ndarray:
        return np.asarray(self._errors(*self._arguments(point)))

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        slopes = np.nan_to_num(np.asarray(self._slopes(*self._arguments(point))))
        slopes, owner = slopes[self.traces.fitted], np.nonzero(self.traces.fitted)[0]
        return np.hstack([slopes[:, :-1], slopes[:, -1:] * (owner[:, None] == self.sweeps)])

    def cost(self, point: np.ndarray) -> float:
        return rms(self.errors(point)[self.traces.fitted])

    def best(self, rng: np.random.Generator) -> tuple[np.ndarray, tuple[str, ...]]:
        """The best point, and the parameters that the data do not determine."""
        rough = [self.solve(start, 0.01, 20) for start in self.starts(rng)]
        near = 1.5 * min(map(self.cost, rough))
        points = [self.solve(p, self.noise(p), 60) for p in rough if self.cost(p) <= near]
        lowest = min(map(self.cost, points))
        # Among equals take the earliest, which is nearest the first guess.
        point, *equals = (p for p in points if self.cost(p) <= _AS_GOOD * lowest)
        noise = self.noise(point)
        # Curvature is blind to a second minimum that fits as well.
        spreads = [self.standard_errors(point), *(np.abs(p - point) / 2 for p in equals)]
        loose = np.max(spreads, axis=0)[: self.size] > _UNDETERMINED
        # Crossbars use a device's whole range, so it should hold no resistance that is invented.
        pinned = np.flatnonzero(loose & np.isin(self.space.names, ("r_on", "r_off")))
        if len(pinned):
            point[pinned] = 0
            point = self.solve(self.at_best_rates(point), noise, 50, pinned)
        return point, tuple(np.array(self.space.names)[loose].tolist())

    def starts(self, rng: np.random.Generator) -> list[np.ndarray]:
        """The first guess and some shaken copies, each at its best rates."""
        siemens = [row[~np.isnan(row)][:3] for row in self.traces.conductance()[self.sweeps]]
        ohms = np.array([1 / row.mean() if len(row) else np.inf for row in siemens])
        states = np.nan_to_num(self.space.origin.state_at(ohms), nan=1.0)
        guess = np.concatenate([np.zeros(self.size), np.clip(states, 0.02, 0.98)])
        shaken = ~np.isin(self.names, ("r_on", "r_off", "start"))
        guess = self.at_best_rates(guess)
        shakes = np.outer(_SHAKES, shaken) * rng.normal(size=(len(_SHAKES), len(guess)))
        return [guess, *(self.at_best_rates(guess + shake) for shake in shakes)]

    def at_best_rates(self, point: np.ndarray) -> np.ndarray:
        """Scan the rates, together and then apart: one that is far off gives no gradient."""
        rates = np.isin(self.names, RATES)
        point = np.clip(point, *self.bounds)
        for direction, steps in [(rates, 12), *((row, 3) for row in np.diag(rates)[rates])]:
            nearest_first = sorted(range(-steps, steps + 1), key=abs)
            tries = (np.clip(point + step * direction, *self.bounds) for step in nearest_first)
            point = min(tries, key=self.cost)
        return point

    def solve(
        self, start: np.ndarray, noise: float, steps: int, pinned: ArrayLike = ()
    ) -> np.ndarray:
        """Descend from `start`, with the coordinates at the indices `pinned` held at zero."""
        from scipy.optimize import least_squares
        from threadpoolctl import threadpool_limits

        free = np.delete(np.eye(len(start)), np.asarray(pinned, int), axis=1)
        if not free.size:
            return start
        prior = np.where(np.isin(self.space.names, RATES), _RATE_PRIOR, _PRIOR)
        weight, pull = 1 / noise, np.eye(self.size, len(start)) / prior[:, None]

        def residuals(move: np.ndarray) -> np.ndarray:
            point = free @ move
            return np.append(weight * self.errors(point)[self.traces.fitted], pull @ point)

        def jacobian(move: np.ndarray) -> np.ndarray:
            return np.vstack([weight * self.jacobian(free @ move), pull]) @ free

        limits = {"bounds": tuple(self.bounds @ free), "max_nfev": steps}
        # On matrices this thin, BLAS threads only spin, and take five times the CPU.
        with threadpool_limits(1, user_api="blas"):
            found = least_squares(residuals, start @ free, jacobian, ftol=1e-5, **limits)
        return free @ found.x

    def noise(self, point: np.ndarray) -> float:
        """The size of independent errors that would tell as little as those at `point` do."""
        errors = self.errors(point)[self.traces.fitted]
        variance = max(np.mean(errors**2), _NOISE_FLOOR**2)
        likeness = np.clip(np.mean(errors[1:] * errors[:-1]) / variance, 0, 0.999)
        return float(np.sqrt(variance * (1 + likeness) / (1 - likeness)))

    def standard_errors(self, point: np.ndarray) -> np.ndarray:
        """The linearised standard error of each coordinate, from the data alone."""
        jacobian = self.jacobian(point) / self.noise(point)
        sizes, directions = np.linalg.eigh(jacobian.T @ jacobian)
        return np.sqrt(directions**2 @ (1 / np.maximum(sizes, 1e-4)))
