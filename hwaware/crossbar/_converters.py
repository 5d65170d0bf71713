"""The converters on either side of the array."""

import enum

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._parameters import Scalar, is_concrete
from hwaware.crossbar._gradients import straight_through
from hwaware.crossbar._hardware import Hardware
from hwaware.crossbar._traits import follows_cells, is_nonlinear

PROMISED = "promised spikes"  # In a trace, this names the values that could not be checked.


class RangeIs(enum.Enum):
    """Whether an input range is above zero, for the time when `jit` hides its value."""

    UNKNOWN = enum.auto()
    LAST_SEEN = enum.auto()  # it was when it was last set
    SURE = enum.auto()
    LEARNED = enum.auto()  # sure too, and no calibration may move it

    @property
    def positive(self) -> bool:
        """Whether it cannot be zero."""
        return self in (RangeIs.SURE, RangeIs.LEARNED)


def check_inputs(x: ArrayLike, rows: int, spikes: bool) -> Array:
    """Refuse inputs of another width, and where their values are known, spikes that are none."""
    x = jnp.asarray(x)
    if x.shape[-1:] != (rows,):
        raise InputError(f"the array has {rows} inputs, but x is {x.shape}")
    if spikes:
        check_spikes(x) if is_concrete(x) else checkpoint_name(x, PROMISED)
    return x


def check_spikes(x: ArrayLike) -> None:
    """Refuse anything but 0 and 1."""
    values = np.asarray(x)
    if (others := values[(values != 0) & (values != 1)]).size:
        raise InputError(f"spikes=True promises inputs of 0 and 1, and these hold {others[0]:g}")


def drive(
    x: Array,
    hardware: Hardware,
    input_range: Scalar | None,
    positive: bool = False,
    images: bool = False,
) -> tuple[Array, Array]:
    """Inputs as shares of the read voltage, and the scale that undoes that.

    Without a calibrated range, or with one of zero, each vector or image is scaled by its largest
    entry. `positive` promises a range above zero.
    """

    def own(x: Array) -> Array:
        return jnp.abs(x).max(range(1, x.ndim) if images else -1, keepdims=True)

    held = jax.lax.stop_gradient(x)
    if input_range is None:
        scale = own(held)
    elif positive:
        scale = jnp.asarray(input_range, x.dtype)
    else:
        fixed = jnp.zeros_like(own(held)) + jnp.asarray(input_range, x.dtype)
        scale = jax.lax.cond(input_range == 0, own, lambda _: fixed, held)
    scale = jnp.where(scale == 0, 1, scale)
    # XLA stores each quotient for the gradient, where it would compute a product again.
    shares = x * (1 / scale) if input_range is not None and follows_cells(hardware) else x / scale
    if hardware.dac_bits is None:
        if is_nonlinear(hardware):  # Here it matters that no driver passes the read voltage.
            shares = jnp.where(jnp.abs(shares) > 1 + 1e-6, jnp.sign(shares), shares)
        return shares, scale
    top = 2 ** (hardware.dac_bits - 1) - 1
    return _rounded(shares * top, -top, top) / top, scale


def bit_planes(
    shares: Float[Array, "*shape"], bits: int
) -> tuple[Float[Array, "bits *shape"], Float[np.ndarray, " bits"]]:
    """The two's complement bits of driven inputs, and what each is worth."""
    top = 2 ** (bits - 1) - 1
    places = np.arange(bits, dtype=np.int32)
    planes = (serial_codes(shares, bits) >> places.reshape(-1, *[1] * shares.ndim)) & 1
    worth = np.where(places == bits - 1, -1, 1) * 2.0**places / top
    return planes.astype(shares.dtype), worth.astype(shares.dtype)


def serial_codes(shares: Float[Array, "*shape"], bits: int) -> Int[Array, "*shape"]:
    """The integers whose bits those are."""
    return jnp.round(shares * (2 ** (bits - 1) - 1)).astype(jnp.int32)


def digitize(current: Array, bits: int, low: Scalar, high: Scalar) -> Array:
    """An ADC whose 2**bits levels span about `low` to `high`, with one of them at zero."""
    step = jax.lax.stop_gradient(jnp.maximum(high - low, 1e-20) / (2**bits - 1))
    lowest = jnp.ceil(jax.lax.stop_gradient(low) / step - 0.25)
    return _rounded(current / step, lowest, lowest + 2**bits - 1) * step


def digitize_signed(current: Array, bits: int, low: Scalar, high: Scalar) -> Array:
    """An ADC with a sign: 2**bits - 1 levels, as many below zero as above, that cover both ends."""
    top = 2 ** (bits - 1) - 1
    step = jax.lax.stop_gradient(jnp.maximum(jnp.maximum(-low, high), 1e-20) / top)
    return _rounded(current * (1 / step), -top, top) * step


def reach(values: Array, keep: Scalar) -> Array:
    """The range that holds the share `keep` of the negative values, and of the positive ones.

    Zeros do not count, so that sparse inputs do not shrink it.
    """

    def end(values: Array) -> Array:
        most = int((1 - keep) * values.size) + 2 if is_concrete(keep) else values.size
        largest = jax.lax.top_k(values, min(most, values.size))[0]
        return jnp.maximum(largest[((1 - keep) * (values > 0).sum()).astype(int)], 0)

    return jnp.stack([-end(-values.ravel()), end(values.ravel())])


def thinned(vectors: Array, most: int = 4096) -> Array:
    """At most so many of the vectors. A fixed stride could pick one position of every image."""
    if len(vectors) <= most:
        return vectors
    golden = np.arange(most) * (np.sqrt(5) - 1) / 2 % 1
    return vectors[(golden * len(vectors)).astype(np.int32)]


def _rounded(x: Array, lowest: Scalar, highest: Scalar) -> Array:
    """Round and clip, with a straight-through gradient inside the range."""
    inside = (x >= lowest - 0.5) & (x <= highest + 0.5)
    return straight_through(jnp.clip(jnp.round(x), lowest, highest), jnp.where(inside, x, 0))
