"""Errors that only compiled code can find."""

import contextlib
import functools
import logging
from collections.abc import Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError, cause_of

T = TypeVar("T")


def unless(failed: jax.Array, message: str, value: T) -> T:
    """`value`, or an error if `failed`, also under `jit`, `vmap` and in loops.

    JAX wraps what is raised there in a `JaxRuntimeError`, which `unwrapped` takes off again.
    """

    def on_host(flag: jax.Array) -> jax.Array:
        shape = jax.ShapeDtypeStruct((), bool)
        check = functools.partial(_check, message)
        return jax.pure_callback(check, shape, flag, vmap_method="expand_dims")

    passed = jax.lax.cond(failed, on_host, jnp.logical_not, failed)
    return jax.tree.map(lambda leaf: jnp.where(passed, leaf, jnp.nan), value)


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Raise the errors of `unless` as what they are. The block has to wait for its results."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if (cause := cause_of(error)) is None:
            raise
        raise cause from None


def _check(message: str, failed: jax.Array) -> np.ndarray:
    if np.any(failed):
        logging.getLogger("jax._src.callback").addFilter(_is_not_ours)
        raise InputError(message)
    return np.ones(np.shape(failed), bool)


def _is_not_ours(record: logging.LogRecord) -> bool:
    """JAX would log a traceback beside raising the error."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError))
