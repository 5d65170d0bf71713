"""The linear filter on sampled signals, a block at a time."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from hwaware._errors import InputError
from hwaware._linalg import dot
from hwaware._parameters import Scalar, check_number
from hwaware.circuits._axes import time_axis
from hwaware.circuits.bandpass._circuit import BandPass, grounded

_DOUBLINGS = 36


def filter_signal(
    bandpass: BandPass,
    signal: Float[ArrayLike, " time"] | Float[ArrayLike, "batch time ..."],
    fs: Scalar,
    *,
    state: Float[Array, "..."] | None = None,
) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """Filter a signal sampled at `fs` hertz. Return the output, and the state for the next block.

    This is the small-signal circuit (no rails, a frozen memristor), so the signal may be in any
    unit. It is causal and differentiable, and exact for an input that runs straight from sample to
    sample. Against a band-limited input, such lines lose about sinc^2(f / fs): 0.3 dB at fs / 10.
    With no `state` the circuit starts settled on the first sample, so an offset does not ring.
    Nothing is checked while tracing: call `check_usable` first.

    >>> signal = jnp.sin(jnp.arange(200) / 4)
    >>> whole, _ = filter_signal(BandPass(), signal, 256.0)
    >>> _, state = filter_signal(BandPass(), signal[:80], 256.0)
    >>> rest, _ = filter_signal(BandPass(), signal[80:], 256.0, state=state)
    >>> bool(jnp.allclose(rest, whole[80:]))
    True
    """
    signal = as_signal(signal, may_be_empty=state is not None)
    return _filter(bandpass, signal, check_number("fs", fs, above=0), state)


def as_signal(signal: ArrayLike, *, may_be_empty: bool = False) -> jax.Array:
    """The signal as floats, if it has a time axis."""
    signal = jnp.asarray(signal, dtype=float)
    if signal.ndim == 0 or (signal.size == 0 and not may_be_empty):
        raise InputError(f"the signal needs at least one sample in time, not shape {signal.shape}")
    return signal


@jax.jit
def _filter(
    bandpass: BandPass, signal: jax.Array, fs: Scalar, state: jax.Array | None
) -> tuple[jax.Array, jax.Array]:
    axis = time_axis(signal)
    samples = jnp.moveaxis(signal, axis, 0)
    rates, output = _state_space(bandpass)
    change = _expm1(rates / fs)
    order = len(output)
    if state is None:
        state = jnp.zeros((*samples.shape[1:], order + 1)).at[..., order].set(samples[0])

    def step(carry: jax.Array, sample: jax.Array) -> tuple[jax.Array, jax.Array]:
        nodes, slope = carry[..., :order], (sample - carry[..., order])[..., None] * fs
        nodes += (change[:order, :order] * nodes[..., None, :]).sum(-1) + change[:order, -1] * slope
        return jnp.concatenate([nodes, sample[..., None]], -1), (nodes * output).sum(-1)

    end, filtered = jax.lax.scan(step, state, samples)
    return jnp.moveaxis(filtered, 0, axis), end


def _state_space(bandpass: BandPass) -> tuple[jax.Array, jax.Array]:
    """The matrix A of dx/dt = A x, and the weights that give the output.

    x holds C1's voltage less its settled value, the op-amp's input, the op-amp's output if that
    lags, and the input's slope. Only the slope drives it, so an offset costs no precision.
    """
    r1, r2, c1, c2 = bandpass.r1, bandpass.r2, bandpass.c1, bandpass.c2
    r3, r5 = grounded(bandpass)
    gain, lag = bandpass.op_amp._closed_loop(r5 / (bandpass.r4 + r5))
    lags = bandpass.op_amp.bandwidth is not None
    unit = jnp.eye(4 if lags else 3)
    first, second, slope = unit[0], unit[1], unit[-1]
    out = unit[2] if lags else gain * second
    charging = ((out - first) / r2 - first / r1 - second / r3) / c1
    rows = [charging - slope * r2 / (r1 + r2), charging - second / (r3 * c2)]
    if lags:
        rows.append((gain * second - out) / lag)
    return jnp.stack([*rows, 0 * slope]), out[:-1]


def _expm1(matrix: jax.Array) -> jax.Array:
    """exp(matrix) - I. Leaving I out keeps slow poles exact in float32, beside a fast op-amp."""

    def square(x: jax.Array) -> jax.Array:
        return dot(x, x)

    small = matrix * 2.0**-_DOUBLINGS
    start = small + square(small) / 2
    return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, x: 2 * x + square(x), start)
