"""The one description of a memristor that crossbar, filter and sensor share."""

import abc
import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from hwaware._errors import InputError
from hwaware._own_classes import name_of, not_loaded
from hwaware._parameters import Parameters, Scalar, is_concrete, number, part
from hwaware.devices._noise import CellNoise

MODELS: dict[str, type["Device"]] = {}


class Device(Parameters, abc.ABC):
    """A memristor: a state in [0, 1] that a voltage moves, and the resistance it gives.

    State 0 is the low resistance `r_on` and state 1 the high resistance `r_off`, in ohms. In every
    model a positive voltage raises the resistance. A model defines `step`. In files it goes by
    `model`, which is the name of its class in snake case unless it sets one. A device is a pytree,
    so its parameters can be batched with `vmap` and differentiated with `grad`.

    A model's own parameters are annotated fields, as in a dataclass, and are checked against their
    types. A `float` is a leaf, and so is a tuple of them or an array. An `int`, a `bool`, a `str`
    and anything else are static: each value compiles anew. A field's range goes in its metadata,
    as "least", "above" and "most": `dataclasses.field(default=1.0, metadata={"above": 0})`.
    """

    model: ClassVar[str]

    r_on: Scalar = number(10e3, above=0)
    r_off: Scalar = number(1e6, above=0)
    noise: CellNoise | None = part(CellNoise, None)

    def __init_subclass__(cls) -> None:
        inherited = {field.name for field in dataclasses.fields(cls)}
        names = {*vars(cls), *inspect.get_annotations(cls)} - inherited
        added = any(not name.startswith(("__", "_abc_")) for name in names)
        super().__init_subclass__()
        # With new defaults alone, a subclass is still its parent's model.
        if "model" not in vars(cls) and added and not inspect.isabstract(cls):
            name = name_of(cls)
            built_in = name in MODELS and MODELS[name].__module__.startswith("hwaware.")
            cls.model = f"own_{name}" if built_in else name
        if isinstance(vars(cls).get("model"), str):
            MODELS[cls.model.lower()] = cls

    def _check(self) -> None:
        if is_concrete(self.r_on, self.r_off) and np.any(self.r_off < self.r_on * 1.001):
            raise InputError(
                f"r_off ({self.r_off} ohm) must be at least 0.1% above r_on ({self.r_on} ohm)"
            )

    @property
    def g_on(self) -> Scalar:
        """The highest conductance, in siemens."""
        return 1 / self.r_on

    @property
    def g_off(self) -> Scalar:
        """The lowest conductance, in siemens."""
        return 1 / self.r_off

    @property
    def write_voltages(self) -> tuple[Scalar, Scalar]:
        """A negative and a positive amplitude that switch the device: programming's defaults."""
        return -1.0, 1.0

    def resistance(self, state: ArrayLike) -> jax.Array:
        """The small-signal resistance in ohms."""
        return self.r_on + (self.r_off - self.r_on) * jnp.asarray(state)

    def state_at(self, resistance: ArrayLike) -> jax.Array:
        """The inverse of `resistance`."""
        return (jnp.asarray(resistance) - self.r_on) / (self.r_off - self.r_on)

    def current(self, state: ArrayLike, voltage: ArrayLike) -> jax.Array:
        """The current in amperes under `voltage` volts."""
        return jnp.asarray(voltage) / self.resistance(state)

    @abc.abstractmethod
    def step(self, state: ArrayLike, voltage: ArrayLike, dt: ArrayLike) -> jax.Array:
        """The state after `dt` seconds at a constant `voltage`. Elementwise, and inside [0, 1]."""

    def to_dict(self) -> dict[str, Any]:
        """The model's name and its parameters, as plain values."""
        return {"model": self.model, **super().to_dict()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The device that `to_dict` describes."""
        if "model" not in values:
            raise InputError(f"the key 'model' is missing: choose from {', '.join(MODELS)}")
        fields = dict(values)
        name = str(fields.pop("model")).lower()
        if name not in MODELS:
            raise not_loaded("device model", values["model"], "--device", MODELS)
        return super(Device, MODELS[name]).from_dict(fields)  # type: ignore[return-value]
