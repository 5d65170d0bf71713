"""The one description of a flaw, built in or a user's."""

import abc
import inspect
import re
from collections.abc import Mapping
from typing import Any, ClassVar, Self

from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._own_classes import name_of, not_loaded
from hwaware._parameters import Parameters, Scalar, number
from hwaware.crossbar.flaws._cells import Cells

FLAWS: dict[str, type["Flaw"]] = {}
"""Users' flaws by name. The built-in ones are set through fields of `Hardware`."""


class Flaw(Parameters, abc.ABC):
    """A way in which cells miss their targets. Define `apply`, and put it in `Hardware.flaws`.

    Its parameters are annotated fields, as a `Device`'s are: a `float` can be swept, batched and
    differentiated. In files and on the command line it goes by `name`, which is that of its class
    in snake case unless it sets one.

    >>> import jax, jax.numpy as jnp
    >>> from hwaware import Hardware
    >>> from hwaware.crossbar import cell_conductances
    >>> class Leak(Flaw):
    ...     siemens: float = 1e-6
    ...     def apply(self, g, cells):
    ...         return g + self.siemens
    >>> hardware = Hardware(mapping="offset", bits=1, flaws=(Leak(siemens=5e-6),))
    >>> (1e6 * cell_conductances(jnp.array([[-1.0, 1.0]]), hardware, jax.random.key(0))).round()
    Array([[  6., 105.]], dtype=float32)

    Attributes:
        strength: Cells take `g + strength * (apply(g) - g)`, so 0 removes the flaw. A recipe's
            severity multiplies it.
    """

    name: ClassVar[str]

    strength: Scalar = number(1.0, least=0)

    def __init_subclass__(cls, built_in: bool = False) -> None:
        if "strength" in {*vars(cls), *inspect.get_annotations(cls)}:
            raise InputError(
                f"{cls.__name__}.strength is taken: every flaw has that field, which scales its "
                "effect. Give yours another name"
            )
        super().__init_subclass__()
        if built_in or inspect.isabstract(cls):
            return
        cls.name = str(vars(cls).get("name", name_of(cls))).lower()
        if not re.fullmatch(r"\w+", cls.name) or cls.name == "device":
            raise InputError(
                f"a flaw cannot be named {cls.name!r}: use letters, digits and underscores, and "
                "not 'device'"
            )
        FLAWS[cls.name] = cls

    @abc.abstractmethod
    def apply(self, g: Float[Array, "rows columns"], cells: Cells) -> Float[Array, "rows columns"]:
        """The siemens that one layer's cells take in place of `g`, laid out as on the chip.

        It runs under `jit`, after the built-in flaws and before the wires, so it is written with
        `jax.numpy` and draws from `cells` alone. A negative result counts as 0. A design whose
        flaws give NaN or infinity on a trial array is refused.
        """

    def to_dict(self) -> dict[str, Any]:
        """The flaw's name and its parameters, as plain values."""
        return {"name": self.name, **super().to_dict()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The flaw that `to_dict` describes. Its class must be defined already."""
        name = name_in(values)
        if name not in FLAWS:
            raise not_loaded("flaw", name, "--flaw", FLAWS)
        fields = {key: value for key, value in values.items() if key.lower() != "name"}
        return super(Flaw, FLAWS[name]).from_dict(fields)  # type: ignore[return-value]


def name_in(values: Mapping[str, Any]) -> str:
    """The name of the flaw that a table describes."""
    names = [value for key, value in values.items() if key.lower() == "name"]
    if len(names) != 1:
        raise InputError("a flaw needs the key 'name', once")
    return str(names[0]).lower()


def check_flaws(field: str, flaws: Any) -> tuple[Flaw, ...]:
    """The check of `Hardware.flaws`."""
    if not isinstance(flaws, list | tuple) or not all(isinstance(flaw, Flaw) for flaw in flaws):
        raise InputError(
            f"{field} must be a list of Flaw instances, or in a file of [[flaws]] tables, not "
            f"{flaws!r}"
        )
    names = [flaw.name for flaw in flaws]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"two flaws are named {name!r}: subclass one to give it another name")
    return tuple(flaws)
