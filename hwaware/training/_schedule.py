"""What the recipes of all models have in common."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import Parameters, choice, count, number, numbers
from hwaware.crossbar._internal import Hardware, with_severity


class Schedule(Parameters):
    """The steps of a run, and the batch and the chip of each. The recipes describe the fields."""

    steps: int = count(1000, most=2**30)
    batch_size: int = count(32, most=2**16)
    learning_rate: float = number(0.03, above=0)
    warmup: float = number(0.02, least=0, most=0.9)
    weight_decay: float = number(0.0, least=0)
    balance: float = number(0.3, least=0, most=1)
    class_weights: tuple[float, ...] | None = numbers(None, above=0)
    wires: str = choice("fast", "exact")
    severity: tuple[float, ...] = numbers((1.0, 1.0), least=0)
    chip: int | None = count(None, least=0, most=2**31 - 1)

    def _check(self) -> None:
        if len(self.severity) != 2 or self.severity[0] > self.severity[1]:
            raise InputError("severity must be two numbers, the lower first")
        if self.chip is not None and self.severity != (1, 1):
            raise InputError("one chip has one severity: leave out severity or chip")


def check_severity(schedule: Schedule, hardware: Hardware) -> None:
    """Refuse a severity that takes the hardware out of its range."""
    try:
        with_severity(hardware, schedule.severity[1])
    except InputError as error:
        raise InputError(f"at severity {schedule.severity[1]:g}, {error}") from None


def at_severity(schedule: Schedule, hardware: Hardware, key: Array) -> Hardware:
    """The hardware at the severity that `key` draws."""
    if schedule.severity == (1, 1):
        return hardware
    return with_severity(hardware, jax.random.uniform(key, (), jnp.float32, *schedule.severity))


def learning_rate(schedule: Schedule, step: Array) -> Array:
    """A linear rise, and a fall along a cosine to zero."""
    rise = jnp.minimum((step + 1) / max(schedule.warmup * schedule.steps, 1), 1)
    return rise * optax.cosine_decay_schedule(schedule.learning_rate, schedule.steps)(step)


def training_key(seed: int, number: Array, validation: bool = False) -> Array:
    """The key of a step or of a block. Evaluation numbers its dies from 0, and never meets it."""
    own = jax.random.fold_in(jax.random.key(seed), 2**31 - 1 - validation)
    return jax.random.fold_in(own, number)
