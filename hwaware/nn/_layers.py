"""`nnx.Linear` and `nnx.Conv` on a crossbar."""

import abc
import functools
import types
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from flax.nnx.nn.linear import canonicalize_padding
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from hwaware._errors import InputError
from hwaware._runtime import briefly_used
from hwaware.crossbar._internal import Hardware, Sliding, Weights
from hwaware.nn._crossbar import ChipState, Crossbar
from hwaware.nn._packed_port import PackedPort
from hwaware.nn._port import Port
from hwaware.nn.kernels._synapses import Synapses

ON_CELLS = "on a crossbar"  # tells a trace that these weights have their cells already


class CrossbarLayer(abc.ABC):
    """A matrix, or a stack of matrices, on cells of its own."""

    _crossbar: Crossbar

    @property
    def hardware(self) -> Hardware:
        """The design that this layer runs on."""
        return self._crossbar.hardware

    @abc.abstractmethod
    def _groups(self) -> Float[Array, "*stack groups inputs outputs"]:
        """The matrices. The taps of one input channel are neighbouring rows."""

    @abc.abstractmethod
    def _kernels(self) -> list[tuple[nnx.Variable, tuple[int, ...]]]:
        """The arrays that go into the cells as they are, each with the axes of one matrix."""

    @property
    def _banks(self) -> int:
        """The feature groups, which lie side by side."""
        return getattr(self, "feature_group_count", 1)

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of `_groups`."""
        return jax.eval_shape(self._groups).shape

    def _weights(self) -> Weights:
        return self._crossbar.weights(self._groups())

    def _open(self, rngs: nnx.Rngs | None = None) -> Port:
        return self._crossbar.open(self._groups(), rngs)


class _Twin(nnx.Module, CrossbarLayer):
    """What the two layers add to their Flax twins."""

    kernel: nnx.Param
    adaptive_kernel: nnx.Param | None
    _hook: str  # the attribute through which the Flax twin multiplies
    _meets_one_die = True
    _held_tables: ChipState | None = None  # the `Synapses` of an array that is held

    def _attach(self, crossbar: Crossbar, adaptive_kernel: Array | None = None) -> None:
        if getattr(self, self._hook) is not getattr(jax.lax, self._hook):
            raise InputError(f"a custom {self._hook} would be ignored: the crossbar multiplies")
        if jnp.iscomplexobj(self.kernel[...]):
            raise InputError("a crossbar cannot hold complex weights")
        self._crossbar = crossbar
        self.adaptive_kernel = nnx.data(
            None if adaptive_kernel is None else nnx.Param(adaptive_kernel)
        )

    def _build(self, crossbar: Crossbar, options: dict[str, Any], rngs: nnx.Rngs) -> None:
        initialize = options.get("kernel_init", nnx.initializers.lecun_normal())
        like = self.kernel.shape, self.kernel.dtype
        self._attach(crossbar, initialize(rngs.params(), *like) if crossbar.beta else None)

    def _groups(self) -> Float[Array, "*stack groups inputs outputs"]:
        kernels = [k[...] for k in (self.kernel, self.adaptive_kernel) if k is not None]
        return _as_matrices(kernels, getattr(self, "mask", None), len(self._stack))

    @property
    def _stack(self) -> tuple[int, ...]:
        """The leading axes of a stack of layers made with `nnx.vmap`."""
        return self.kernel.shape[: -2 - len(getattr(self, "kernel_size", ()))]

    def _kernels(self) -> list[tuple[nnx.Variable, tuple[int, ...]]]:
        axes = tuple(range(len(self._stack), self.kernel.ndim))
        return [(k, axes) for k in (self.kernel, self.adaptive_kernel) if k is not None]

    @property
    def _tables(self) -> Synapses | None:
        return None if self._held_tables is None else self._held_tables.get_value()

    def _packed(self, rngs: nnx.Rngs | None, backward: bool = False) -> PackedPort:
        return PackedPort(self._open(rngs), self._tables, backward)

    def _twin(self, product: Any) -> Any:
        """This layer with another product, so that Flax itself pads, casts and adds the bias."""
        return types.SimpleNamespace(**{**vars(self), self._hook: product})


class CrossbarLinear(_Twin, nnx.Linear):
    """`nnx.Linear` with its kernel on a crossbar. The bias is added digitally.

    A new layer, or one after `eval()`, keeps one chip and uses the exact readout. After `train()`
    it draws a new chip for each call and folds the sign gates into one matrix.

    Args:
        in_features: As in `nnx.Linear`, like `out_features` and any other `options`.
        hardware: The design.
        beta: If not 0, a second kernel is stored beside the first, and `beta` times its current is
            subtracted: MSPAN's adaptive unit (Eq. 16).
        weight_range: Codes span minus to plus this. By default they span the weights.
        spikes: A promise that inputs are 0 or 1, so that they need no DAC.
        fast: In training, use the closed form for the wires, and pass the gradient straight
            through the array.
        rngs: Gives the weights, and from its stream "chip" or its default one, the chip.

    >>> layer = CrossbarLinear(3, 2, hardware=Hardware.preset("mspan"), rngs=nnx.Rngs(0))
    >>> layer(jnp.ones((5, 3))).shape
    (5, 2)
    """

    _hook = "dot_general"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        hardware: Hardware,
        beta: float = 0.0,
        weight_range: float | None = None,
        spikes: bool = False,
        fast: bool = False,
        rngs: nnx.Rngs,
        **options: Any,
    ) -> None:
        nnx.Linear.__init__(self, in_features, out_features, rngs=rngs, **options)
        self._build(Crossbar(hardware, beta, weight_range, spikes, fast, rngs=rngs), options, rngs)

    def __call__(
        self, inputs: Array, out_sharding: Any = None, *, rngs: nnx.Rngs | None = None
    ) -> Array:
        """Apply the layer. As in `nnx.Dropout`, `rngs` stands in for the layer's own stream."""
        if jnp.shape(inputs)[-1:] != (self.in_features,):
            raise InputError(f"the layer has {self.in_features} inputs, not {jnp.shape(inputs)}")
        return self._through(self._packed(rngs), inputs, out_sharding)

    def _through(self, port: Port | PackedPort, inputs: Array, out_sharding: Any = None) -> Array:
        def product(x: Array, *_: Any, **options: Any) -> Array:
            return placed(port.multiply(x), options)

        return nnx.Linear.__call__(self._twin(product), inputs, out_sharding)


class CrossbarConv(_Twin, nnx.Conv):
    """`nnx.Conv`, in any number of dimensions, with its kernel on a crossbar.

    Each patch of the input is one vector on the rows. Feature groups lie side by side, and are
    read one after another. The arguments beyond those of `nnx.Conv` are as in `CrossbarLinear`.
    """

    _hook = "conv_general_dilated"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        kernel_size: int | Sequence[int],
        strides: int | Sequence[int] | None = 1,
        *,
        hardware: Hardware,
        beta: float = 0.0,
        weight_range: float | None = None,
        spikes: bool = False,
        fast: bool = False,
        rngs: nnx.Rngs,
        **options: Any,
    ) -> None:
        nnx.Conv.__init__(
            self, in_features, out_features, kernel_size, strides, rngs=rngs, **options
        )
        if in_features % self.feature_group_count or out_features % self.feature_group_count:
            raise InputError("feature_group_count must divide in_features and out_features")
        self._build(Crossbar(hardware, beta, weight_range, spikes, fast, rngs=rngs), options, rngs)

    def __call__(
        self, inputs: Array, out_sharding: Any = None, *, rngs: nnx.Rngs | None = None
    ) -> Array:
        """Apply the layer. As in `nnx.Dropout`, `rngs` stands in for the layer's own stream."""
        if jnp.shape(inputs)[-1:] != (self.in_features,):
            raise InputError(f"the layer has {self.in_features} channels, not {jnp.shape(inputs)}")
        return self._through(self._packed(rngs), inputs, out_sharding)

    def _through(self, port: Port | PackedPort, inputs: Array, out_sharding: Any = None) -> Array:
        def product(x: Array, kernel: Array, strides: Any, padding: Any, **options: Any) -> Array:
            dilations = options["lhs_dilation"], options["rhs_dilation"]
            sliding = _sliding(x.shape[1:-1], kernel.shape[:-2], strides, padding, *dilations)
            return placed(port.convolve(x, sliding, self._banks), options)

        return nnx.Conv.__call__(self._twin(product), inputs, out_sharding)

    def _sliding_over(self, space: tuple[int, ...]) -> Sliding | None:
        """Its way over a map of this size, unless it does more to the map than add zeros."""
        taps = tuple(self.kernel_size)
        strides, spread, gaps = (
            tuple(given) if isinstance(given, Sequence) else (given or 1,) * len(taps)
            for given in (self.strides, self.input_dilation, self.kernel_dilation)
        )
        padding: Any = canonicalize_padding(self.padding, len(taps))
        if padding == "CAUSAL" and len(taps) == 1:
            padding = [(gaps[0] * (taps[0] - 1), 0)]
        fits = len(space) == len(strides) == len(gaps) == len(taps) and max(spread) == 1
        if not fits or padding in ("CAUSAL", "CIRCULAR", "REFLECT"):
            return None
        return _sliding(space, taps, strides, padding, spread, gaps)


@functools.partial(briefly_used, static_argnums=2, inline=True)
def _as_matrices(kernels: list[Array], mask: Array | None, axis: int) -> Array:
    both = checkpoint_name(jnp.stack(kernels, axis), ON_CELLS)
    both = both if mask is None else both * mask
    return jnp.moveaxis(both, -2, axis + 1).reshape(*both.shape[: axis + 1], -1, both.shape[-1])


def fed_spikes(model: nnx.Module) -> list[nnx.Module]:
    """The layers that a module around them knows to get spikes, and lists in `_fed_spikes()`."""
    modules = (module for _, module in nnx.iter_modules(model))
    return [layer for module in modules for layer in getattr(module, "_fed_spikes", list)()]


def promise_spikes(model: nnx.Module) -> None:
    """Spare those of them that are on crossbars their DACs."""
    for layer in fed_spikes(model):
        if isinstance(layer, CrossbarLayer):
            layer._crossbar.spikes = True


def placed(y: Array, options: dict[str, Any]) -> Array:
    """A product's result, in the type and on the devices that its options ask for."""
    y = y.astype(options.get("preferred_element_type") or y.dtype)
    sharding = options.get("out_sharding")
    return y if sharding is None else jax.sharding.reshard(y, sharding)


def _sliding(
    space: tuple[int, ...],
    taps: tuple[int, ...],
    strides: Sequence[int],
    padding: str | Sequence[tuple[int, int]],
    input_dilation: Sequence[int],
    kernel_dilation: Sequence[int],
) -> Sliding:
    if isinstance(padding, str):
        if max(input_dilation) > 1:
            raise InputError("input_dilation needs padding given as numbers")
        spans = [(size - 1) * gap + 1 for size, gap in zip(taps, kernel_dilation, strict=True)]
        padding = jax.lax.padtype_to_pads(space, spans, strides, padding)
    edges = tuple((int(low), int(high)) for low, high in padding)
    return Sliding(taps, tuple(strides), edges, tuple(input_dilation), tuple(kernel_dilation))
