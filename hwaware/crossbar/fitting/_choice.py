"""Choosing among candidate circuits, by their errors on inputs that are left out."""

from collections.abc import Sequence

import numpy as np

from hwaware._errors import InputError
from hwaware.crossbar.fitting._circuit import Candidate
from hwaware.crossbar.fitting._solver import Problem, Solution

_AS_GOOD = 1.01  # in squared error
_ROUNDING = 1e-10
_HOPELESS = 1.3  # times the least squared error: such a candidate is not fitted again


def beats(losses: np.ndarray, others: np.ndarray) -> bool:
    """Whether the first squared errors are the smaller, by two standard errors over the inputs."""
    gain = others - _AS_GOOD * losses - _ROUNDING
    return bool(gain.mean() > 2 * gain.std(ddof=1) / np.sqrt(len(gain)))


class Contest:
    """Each candidate starts where it first ended, and is then fitted to the inputs given alone.

    One whose nonlinear solve does not converge joins `unsolved`, and is not tried again.
    """

    def __init__(
        self, problem: Problem, read_backs: Sequence[str | None], nonlinear: bool | None
    ) -> None:
        self.problem, self.read_backs, self.nonlinear = problem, read_backs, nonlinear
        self.starts: dict[Candidate, Solution] = {}
        self.unsolved: set[Candidate] = set()

    def best(self, inputs: np.ndarray) -> list[Solution]:
        """The solutions that are not beaten on these inputs: the simplest, then the best first."""
        found = self._solve([Candidate(mode, False) for mode in self.read_backs], inputs)
        if self.nonlinear is not False:
            # The exact nonlinear solve is slow, so its first order has to show a gain before.
            ohmic = min((one.left_out(inputs) for one in found), key=np.mean)
            hints = {one.candidate: self.problem.bent(one).left_out(inputs) for one in found}
            if self.nonlinear or beats(min(hints.values(), key=np.mean), ohmic):
                curved = self._solve([c._replace(nonlinear=True) for c in hints], inputs)
                found = curved if self.nonlinear else found + curved
        if not found:
            raise InputError("no nonlinear circuit converged on these data: do not fix nonlinear")
        losses = [one.left_out(inputs) for one in found]
        ranked = sorted(zip(found, losses, strict=True), key=lambda pair: pair[1].mean())
        equals = [one for one, own in ranked if not beats(ranked[0][1], own)]
        return sorted(
            equals, key=lambda one: (one.candidate.nonlinear, bool(one.candidate.read_back))
        )

    def _solve(self, candidates: list[Candidate], inputs: np.ndarray) -> list[Solution]:
        candidates = [candidate for candidate in candidates if candidate not in self.unsolved]
        known = {c: self.starts[c].left_out(inputs).mean() for c in candidates if c in self.starts}
        found = []
        for candidate in candidates:
            near = self.starts.get(candidate) or self.starts.get(
                candidate._replace(nonlinear=False)
            )
            if near and candidate in known and known[candidate] > _HOPELESS * min(known.values()):
                continue
            try:
                found.append(self.problem.solve(candidate, inputs, near))
            except InputError:
                self.unsolved.add(candidate)
            else:
                self.starts.setdefault(candidate, found[-1])
        return found
