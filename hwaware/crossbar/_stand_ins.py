"""Stand-ins for users' devices and flaws, so that a stored design opens without their code."""

import contextlib
import contextvars
import copy
import dataclasses
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, Self

from hwaware._own_classes import not_loaded
from hwaware.crossbar.flaws._base import FLAWS, Flaw, name_in
from hwaware.devices import Device
from hwaware.devices._internal import MODELS

if TYPE_CHECKING:
    from hwaware.crossbar._hardware import Hardware

_allowed = contextvars.ContextVar("standing_in", default=False)


@contextlib.contextmanager
def standing_in() -> Iterator[None]:
    """Inside, `Hardware.from_dict` makes stand-ins for devices and flaws of unknown classes.

    They give back what was read, and any use of them raises an error that says what to pass.
    """
    token = _allowed.set(True)
    try:
        yield
    finally:
        _allowed.reset(token)


def check_loaded(hardware: "Hardware") -> None:
    """Refuse a design that holds a stand-in."""
    for part in (hardware.device, *hardware.flaws):
        refuse_stand_in(part)


def refuse_stand_in(part: object) -> None:
    """Refuse a stand-in."""
    if isinstance(part, MissingDevice | MissingFlaw):
        part.refuse()


def read_device(values: Mapping[str, Any]) -> Device:
    """`Device.from_dict`, or a stand-in where those are allowed."""
    model = values.get("model")
    if _allowed.get() and isinstance(model, str) and model.lower() not in MODELS:
        return MissingDevice(stored=_Table(copy.deepcopy(dict(values))))
    return Device.from_dict(values)


def read_flaw(values: Mapping[str, Any]) -> Flaw:
    """`Flaw.from_dict`, or a stand-in where those are allowed."""
    if _allowed.get() and name_in(values) not in FLAWS:
        stored = _Table(copy.deepcopy(dict(values)))
        return MissingFlaw(stored=stored, strength=values.get("strength", 1.0))
    return Flaw.from_dict(values)


@dataclasses.dataclass(frozen=True)
class _Table:
    """What was read, as a static field."""

    values: dict[str, Any] = dataclasses.field(hash=False)


class MissingDevice(Device):
    """Its class may define even the conductances anew, so nothing of it can be used."""

    stored: _Table

    @property
    def model(self) -> str:  # type: ignore[override]
        return self.stored.values["model"]

    def refuse(self, *_: Any) -> NoReturn:
        raise not_loaded("device model", self.model, "--device")

    step = resistance = state_at = current = refuse  # type: ignore[assignment]
    g_on = g_off = write_voltages = property(refuse)

    def replace(self, **changes: Any) -> Self:
        self.refuse()

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self.stored.values)


class MissingFlaw(Flaw, built_in=True):
    """Only its strength can change."""

    stored: _Table

    @property
    def name(self) -> str:  # type: ignore[override]
        return name_in(self.stored.values)

    def refuse(self, *_: Any) -> NoReturn:
        raise not_loaded("flaw", self.name, "--flaw")

    apply = refuse  # type: ignore[assignment]

    def to_dict(self) -> dict[str, Any]:
        values = copy.deepcopy(self.stored.values)
        same = self.strength == values.get("strength", 1.0)
        return values if same else values | {"strength": float(self.strength)}
