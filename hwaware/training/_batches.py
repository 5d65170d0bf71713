"""Training batches. Each depends on the seed and its step alone, so a run resumes exactly."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from hwaware._errors import InputError
from hwaware.data import Examples
from hwaware.data._internal import Stream, arguments, as_labels
from hwaware.training._schedule import Schedule

Batch: TypeAlias = tuple[tuple[np.ndarray, ...], np.ndarray]
"""The arguments of the model, and the targets."""
Batches: TypeAlias = Callable[[int], Batch]
"""The batch of a step."""


def drawn(
    schedule: Schedule,
    targets: np.ndarray,
    seed: int,
    fetch: Callable[[np.ndarray, np.random.Generator], Batch],
) -> Batches:
    """Draws with replacement, rare classes more often. `fetch` makes a batch of the indices."""
    weight = np.ones(len(targets))
    if schedule.balance or schedule.class_weights:
        if targets.ndim > 1:
            raise InputError("balance and class_weights need one label for each example")
        counts = np.bincount(labels := as_labels("targets", targets))
        weight = counts[labels] ** -schedule.balance
        if schedule.class_weights is not None:
            weight *= np.array(schedule.class_weights)[labels]
    cumulative = np.cumsum(weight) / weight.sum()

    def batch(step: int) -> Batch:
        random = np.random.default_rng([seed, step])
        return fetch(np.searchsorted(cumulative[:-1], random.random(schedule.batch_size)), random)

    return batch


def batches_of(data: Examples | Stream, schedule: Schedule, seed: int) -> Batches:
    """Draws from examples, or a stream's rows in their order."""
    if isinstance(data, Examples):
        return drawn(schedule, data.targets, seed, lambda chosen, _: _batch(data.take(chosen)))
    if schedule.balance or schedule.class_weights:
        raise InputError("balance and class_weights have no effect on an iterable of batches")
    blocks, upcoming = data.in_blocks(schedule.batch_size, cycle=True), 0

    def batch(step: int) -> Batch:
        nonlocal upcoming
        block = next(itertools.islice(blocks, step - upcoming, None), None)
        if block is None or len(block) < schedule.batch_size:
            raise InputError(
                f"the batches ran out at step {step} of {schedule.steps}: in place of a generator, "
                "give the function that makes it, so that it can start again"
            )
        upcoming = step + 1
        return _batch(block)

    return batch


def _batch(examples: Examples) -> Batch:
    return arguments(examples), examples.targets
