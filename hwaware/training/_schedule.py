"""What the recipes of all models have in common."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from hwaware import nn
from hwaware._errors import InputError
from hwaware._parameters import Parameters, choice, count, number, numbers
from hwaware.crossbar._internal import Hardware, Specialized, with_flaws_times, with_severity
from hwaware.nn._internal import change_hardware, dies_of, set_dies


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


class Dials(NamedTuple):
    """The numbers that users change most. The step takes them as arguments, and compiles once."""

    seed: Any
    steps: Any
    warmup_steps: Any
    ramp_steps: Any
    learning_rate: Any
    weight_decay: Any
    severity: tuple[Any, ...] | None
    designs: dict[str, Specialized]
    dies: dict[str, Any]

    @classmethod
    def of(cls, schedule: Schedule, seed: int, model: nnx.Module, ramp: float | None) -> "Dials":
        """`ramp` is the share of the steps in which the flaws grow."""
        steps, layers = float(schedule.steps), nn.crossbar_layers(model)
        return cls(
            jax.random.key(seed),
            steps,
            max(schedule.warmup * steps, 1.0),
            ramp * steps if ramp else None,
            schedule.learning_rate,
            schedule.weight_decay,
            None if schedule.severity == (1, 1) else schedule.severity,
            {name: Specialized(layer.hardware) for name, layer in layers.items()},
            dies_of(model),
        )

    def key(self, number: Array, validation: bool = False) -> Array:
        """That of a step or of a block. Evaluation numbers its dies from 0, and never meets it."""
        return jax.random.fold_in(jax.random.fold_in(self.seed, 2**31 - 1 - validation), number)

    def rate(self, step: Array) -> Array:
        """A linear rise, and a fall along a cosine to zero."""
        fall = 0.5 * (1 + jnp.cos(jnp.pi * jnp.minimum(step, self.steps) / self.steps))
        return jnp.minimum((step + 1) / self.warmup_steps, 1) * (self.learning_rate * fall)

    def mount(self, model: nnx.Module, step: Array | None = None, key: Array | None = None) -> None:
        """Put a model on these designs: at a step of the ramp, and a severity that `key` draws."""

        def design(layer: str, _: Hardware) -> Hardware:
            hardware = self.designs[layer].hardware
            if key is not None and self.severity is not None:
                severity = jax.random.uniform(key, (), jnp.float32, *self.severity)
                hardware = with_severity(hardware, severity)
            if step is None or self.ramp_steps is None:
                return hardware
            share = jnp.minimum((step + 1) / self.ramp_steps, 1).astype(jnp.float32)
            return with_flaws_times(hardware, share, wires=False)

        change_hardware(model, design)
        set_dies(model, self.dies)
