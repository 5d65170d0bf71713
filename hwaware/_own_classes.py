"""Naming a user's devices and flaws, and the errors that they cause."""

import difflib
import re
from collections.abc import Collection

import jax

from hwaware._errors import InputError


def name_of(cls: type) -> str:
    """The name of a class in snake case."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()


def not_loaded(what: str, name: object, flag: str, known: Collection[str] = ()) -> InputError:
    """The error for a stored name whose class is not defined. Reading a file runs no code."""
    nearest = difflib.get_close_matches(str(name), list(known), n=1)
    hint = f"did you mean {nearest[0]!r}? " if nearest else ""
    choices = f"choose from {', '.join(known)}; " if known else ""
    return InputError(
        f"unknown {what} {name!r}: {hint}{choices}if it is your own, pass {flag} FILE.py:NAME, or "
        "in Python import its class first"
    )


def raised(what: str, error: Exception) -> InputError:
    """The error for a user's code that failed."""
    cause = str(error).partition("\n")[0]
    if isinstance(error, jax.errors.JAXTypeError):
        cause += " It runs under jit: use jax.numpy, and jnp.where in place of if."
    return InputError(f"{what} raised {type(error).__name__}: {cause}")
