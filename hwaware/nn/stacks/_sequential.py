"""A stack of layers on spike trains, which takes the quickest way that they allow."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware.nn._layers import promise_spikes
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.neurons._lif import LIF
from hwaware.nn.neurons._recurrent import Recurrent
from hwaware.nn.neurons._stateful import Stateful
from hwaware.nn.stacks._fusing import run_alone, run_fused
from hwaware.nn.stacks._maps import Flatten, MaxPool

States = tuple[Any, ...]


class SpikingSequential(nnx.Module):
    """Layers, one after another, on `(batch, time, ...)`. It is `nnx.Sequential` made for spikes.

    A linear or convolutional layer after neurons is known to get spikes, so on a crossbar it needs
    no DAC. Where a `LIF` follows it, the two run on packed spikes, together with a `MaxPool`. The
    results and gradients are those of the layers one by one, but for rounding. Each call meets one
    die, whose mismatch reaches the neurons.

    Args:
        layers: Linear and convolutional layers, digital or on crossbars; neurons of any kind,
            `Recurrent` and `LeakyReadout`; `MaxPool` and `Flatten`; and any other callable.
        spikes: A promise that the inputs are 0 or 1.

    >>> model = SpikingSequential(nnx.Linear(3, 2, rngs=nnx.Rngs(0)), LIF(), spikes=True)
    >>> model(jnp.ones((4, 10, 3))).shape
    (4, 10, 2)
    """

    def __init__(self, *layers: Callable[..., Any], spikes: bool = False) -> None:
        if not layers:
            raise InputError("SpikingSequential needs at least one layer")
        for index, layer in enumerate(layers):
            if isinstance(layer, type) or not callable(layer):
                raise InputError(f"layer {index} must be a layer or a function, not {layer!r}")
        if spikes not in (True, False):
            raise InputError(f"spikes must be True or False, not {spikes!r}")
        self.layers, self.spikes = nnx.List(layers), spikes
        promise_spikes(self)

    def __call__(
        self, x: Float[ArrayLike, "batch time ..."], *, rngs: nnx.Rngs | None = None
    ) -> Any:
        """The last layer's output, from rest. Each layer that takes `rngs` gets them."""
        x, layers = self._checked(x, ("batch", "time")), list(self.layers)
        with one_die(self):
            while layers:
                x, done = run_fused(layers, x, rngs)
                if not done:
                    x, done = run_alone(layers[0], x, _options(layers[0], rngs)), 1
                del layers[:done]
        return x

    def run(
        self,
        x: Float[ArrayLike, "batch time ..."],
        state: States | None = None,
        *,
        rngs: nnx.Rngs | None = None,
    ) -> tuple[Any, States]:
        """The output, and the state after the last step. None starts from rest.

        The state has an entry for each layer: its own, or None. A stream that is run in chunks,
        each from the state of the one before, gives the same. In training, put the chunks inside
        `one_die`. The call is quicker, since it keeps no membranes.
        """
        x, after = self._checked(x, ("batch", "time")), []
        state = (None,) * len(self.layers) if state is None else state
        if type(state) not in (tuple, list) or len(state) != len(self.layers):
            raise InputError(f"the state must be a tuple of {len(self.layers)}, one for each layer")
        with one_die(self):
            for index, (layer, own) in enumerate(zip(self.layers, state, strict=True)):
                if _has_state(index, layer):
                    run = layer.run  # type: ignore[attr-defined]
                    x, own = run(x, own, **_options(run, rngs))
                elif own is None:
                    x = run_alone(layer, x, _options(layer, rngs))
                else:
                    raise InputError(f"layer {index} has no state, so its entry must be None")
                after.append(own)
        return x, tuple(after)

    def step(
        self,
        x: Float[ArrayLike, "batch ..."],
        state: States | None = None,
        *,
        rngs: nnx.Rngs | None = None,
    ) -> tuple[Float[Array, "batch ..."], States]:
        """`run` for one time step, with no time axis."""
        y, state = self.run(self._checked(x, ("batch",))[:, None], state, rngs=rngs)
        if jnp.ndim(y) < 3 or y.shape[1] != 1:
            raise InputError(f"step needs layers that keep the time axis, and these give {y.shape}")
        return y[:, 0], state

    def initial_state(self, shape: Sequence[int], dtype: DTypeLike = jnp.float32) -> States:
        """The state at rest, for steps of this `(batch, ...)` shape, as `jax.lax.scan` needs it."""

        def after_a_step() -> States:
            (model := nnx.clone(self)).eval()
            return model.run(self._checked(jnp.zeros(shape, dtype), ("batch",))[:, None])[1]

        return jax.tree.map(jnp.zeros_like, jax.eval_shape(after_a_step))

    def _checked(self, x: ArrayLike, axes: tuple[str, ...]) -> Array:
        """Flax would take a convolution's first axis of space for the missing time."""
        x, first, wanted = jnp.asarray(x), self.layers[0], list(axes)
        if isinstance(first, nnx.Linear | nnx.Conv):
            wanted += ["space"] * len(getattr(first, "kernel_size", ())) + [str(first.in_features)]
        if x.ndim < len(wanted):
            hint = ": the time axis is missing, or use step" if "time" in axes else ""
        elif isinstance(first, nnx.Linear | nnx.Conv) and x.shape[-1] != first.in_features:
            hint = ": channels and features come last"
        else:
            return x
        raise InputError(f"SpikingSequential takes ({', '.join(wanted)}), not {x.shape}{hint}")

    def _fed_spikes(self) -> list[nnx.Module]:
        """A layer that is used twice must get spikes both times."""
        uses = self._uses(False)[0]
        analog = {id(layer) for layer, spiking in uses if not spiking}
        return [layer for layer, _ in uses if id(layer) not in analog]

    def _uses(self, spiking: bool) -> tuple[list[tuple[nnx.Module, bool]], bool]:
        """Each layer with weights and whether it gets spikes, and whether spikes come out."""
        uses, spiking = [], spiking or self.spikes
        for layer in self.layers:
            if isinstance(layer, SpikingSequential):
                inner, spiking = layer._uses(spiking)
                uses += inner
                continue
            if isinstance(layer, nnx.Linear | nnx.Conv):
                uses.append((layer, spiking))
            if type(layer) not in (MaxPool, Flatten):
                spiking = isinstance(layer, LIF | Recurrent)
        return uses, spiking


def _has_state(index: int, layer: Any) -> bool:
    """Whether it holds neurons. A plain call would put those back to rest at each chunk."""
    modules = nnx.iter_modules(layer) if isinstance(layer, nnx.Module) else ()
    holds = any(isinstance(module, Stateful) for _, module in modules)
    if holds and not hasattr(layer, "run"):
        raise InputError(
            f"layer {index} ({type(layer).__name__}) holds neurons, but cannot hand on their "
            "state: make it a SpikingSequential, or give it a method run(x, state)"
        )
    return holds or isinstance(layer, SpikingSequential)


def _options(layer: Any, rngs: nnx.Rngs | None) -> dict[str, Any]:
    if rngs is None:
        return {}
    try:
        return {"rngs": rngs} if "rngs" in inspect.signature(layer).parameters else {}
    except ValueError:  # a built-in
        return {}
