"""What all layers with a state share: their three calls, and the checks of their shapes."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._parameters import Scalar, check_count, check_number, is_concrete

Constant = Scalar | nnx.Param
Features = int | Sequence[int] | None


class Stateful(nnx.Module):
    """A layer that remembers. The state is a value that its caller holds."""

    _features: tuple[int, ...]  # the last axes of an input, as far as they are known; 1 is any

    @abc.abstractmethod
    def _rest(self, zeros: Array) -> Any:
        """The state at rest."""

    @abc.abstractmethod
    def _step(self, current: Array, state: Any) -> tuple[Array, Any]:
        """`step`, for checked arguments of one type."""

    @abc.abstractmethod
    def _run(self, current: Array, state: Any) -> tuple[Array, Any]:
        """The same for `run`."""

    def __call__(
        self, current: Float[ArrayLike, "batch time ..."]
    ) -> Float[Array, "batch time ..."]:
        """The output at every step, from rest."""
        return self.run(current)[0]

    def run(
        self, current: Float[ArrayLike, "batch time ..."], state: Any = None
    ) -> tuple[Float[Array, "batch time ..."], Any]:
        """The output at every step, and the state after the last. None starts from rest.

        A stream that is run in chunks, each from the state of the one before, gives the same.
        """
        current, given = self._checked(current, ("batch", "time"))
        output, state = self._run(current, self._from(state, current[:, 0]))
        return output.astype(given), state

    def step(
        self, current: Float[ArrayLike, "batch ..."], state: Any = None
    ) -> tuple[Float[Array, "batch ..."], Any]:
        """The output of one time step, and the state after it. None starts from rest."""
        current, given = self._checked(current, ("batch",))
        output, state = self._step(current, self._from(state, current))
        return output.astype(given), state

    def initial_state(self, shape: Sequence[int], dtype: DTypeLike = jnp.float32) -> Any:
        """The state at rest, for steps of this `(batch, ...)` shape, as `jax.lax.scan` needs it."""
        return self._rest(self._checked(jnp.zeros(shape, dtype), ("batch",))[0])

    def _promoted(self, current: Array) -> Any:
        """The type of the output."""
        return jnp.result_type(current, float)

    def _checked(self, current: ArrayLike, axes: tuple[str, ...]) -> tuple[Array, Any]:
        """The current in float32 at least, and the type of the output."""
        current, known = jnp.asarray(current), self._features
        last = zip(known, current.shape[current.ndim - len(known) :], strict=False)
        short = current.ndim < len(axes) + len(known)
        empty = "time" in axes and current.shape[1:2] == (0,)
        if short or empty or any(size not in (1, found) for size, found in last):
            wanted = ", ".join([*axes, "...", *map(str, known)])
            hint = ": the time axis is missing, or use step" if short and "time" in axes else ""
            name = type(self).__name__
            raise InputError(f"{name} takes ({wanted}) currents, not {current.shape}{hint}")
        if is_concrete(current) and np.isnan(np.asarray(current)).any():  # it would only not fire
            raise InputError(f"the currents of a {type(self).__name__} hold NaN")
        given = self._promoted(current)
        return current.astype(jnp.promote_types(given, jnp.float32)), given

    def _from(self, state: Any, like: Array) -> Any:
        rest = self._rest(jnp.zeros_like(like))
        if state is None:
            return rest
        if len({jax.tree.structure(state), jax.tree.structure(rest)}) > 1:
            raise InputError(f"this is not the state of a {type(self).__name__}")
        for part in jax.tree.leaves(state):
            if np.shape(part) != like.shape:
                raise InputError(f"the state is {np.shape(part)}, and one step is {like.shape}")
        return jax.tree.map(lambda part: jnp.asarray(part, like.dtype), state)


def constant(name: str, value: Constant, **limits: float) -> Constant:
    """A fixed constant, checked, or a variable whose start is."""
    if not isinstance(value, nnx.Variable):
        return check_number(name, _as_array(name, value), **limits)
    if not isinstance(start := value.get_value(), jax.ShapeDtypeStruct):
        check_number(name, start, **limits)
    if isinstance(value, nnx.Param) and not jnp.issubdtype(jnp.result_type(start), jnp.floating):
        raise InputError(f"a {name} that is learned must be a float, not {start!r}")
    return value


def _as_array(name: str, value: Any) -> Any:
    if not isinstance(value, list | tuple):
        return value
    try:
        return np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array, not {value!r}") from None


def features_of(features: Features, constants: Iterable[Any]) -> tuple[int, ...]:
    """The last axes of an input, as given, and as the constants of single neurons tell."""
    sizes = () if features is None else features if isinstance(features, Sequence) else (features,)
    given = tuple(check_count("features", size) for size in sizes)
    shapes = [np.shape(c.get_value() if isinstance(c, nnx.Variable) else c) for c in constants]
    while any(shape[:1] == (1,) for shape in shapes):
        shapes = [shape[shape[:1] == (1,) :] for shape in shapes]
    try:
        return np.broadcast_shapes(given, *shapes)
    except ValueError:
        found = " and ".join(str(shape) for shape in (given, *shapes) if shape)
        raise InputError(f"the neurons' features and constants differ in shape: {found}") from None
