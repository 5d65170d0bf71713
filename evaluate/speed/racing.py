"""Timing several sides in turns, and checking that they compute the same."""

import dataclasses
from typing import Any

import numpy as np

from evaluate.speed.worker import Worker


@dataclasses.dataclass
class Case:
    """One job on one side, and its rate in each round."""

    name: str
    worker: Worker
    job: str
    settings: dict[str, Any]
    rates: list[float] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.first = self.last = self.worker.ask(self.job, self.settings)

    def time(self, seconds: float) -> None:
        self.last = self.worker.ask(self.job, self.settings, seconds)
        self.rates.append(self.last["rate"])

    @property
    def median(self) -> float:
        return float(np.median(self.rates))


def race(title: str, cases: list[Case], rounds: int, seconds: float) -> None:
    """Time the cases in turns. Each ratio is the first case's median over that row's."""
    for case in cases:
        case.rates.clear()
    for _ in range(rounds):
        for case in cases:
            case.time(seconds)
    print(f"\n{title}\n{'':48}   median       min       max   ratio  first call, s  peak GB")
    for case in cases:
        rates = " ".join(f"{r:9.4g}" for r in (case.median, min(case.rates), max(case.rates)))
        rest = f"{case.first['first_s']:14.1f} {case.last['peak_gb']:8.2f}"
        print(f"{case.name:47} {rates} {cases[0].median / case.median:7.2f} {rest}", flush=True)


def agree(ours: Case, peers: list[Case], tolerance: float) -> None:
    """Stop unless both sides compute the same thing, and something that is not constant."""
    mine = np.array(ours.first["check"])
    for peer in peers:
        error = np.abs(np.array(peer.first["check"]) - mine).mean() / np.abs(mine).mean()
        print(f"check: {peer.name} differs from {ours.name} by {error:.2g} of the mean")
        if not (error <= tolerance and mine.std(0).any()):
            raise SystemExit("the two sides do not compute the same thing")
