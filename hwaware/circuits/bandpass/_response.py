"""Band, gain, poles and the limits within which the filter can be used."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number, is_concrete
from hwaware.circuits.bandpass._circuit import BandPass, polynomial

SAMPLES_A_CYCLE = 2.5
"""The fewest samples in a cycle of the upper band edge: Nyquist's two, and room to interpolate."""


class Response(NamedTuple):
    """The small-signal figures of a filter. Its band ends where the power gain has halved.

    An unstable filter has a negative `q`. Its other figures are then those of the curve that an AC
    analysis draws, which no measurement would show.
    """

    stable: Bool[Array, ""]
    margin: Float[Array, ""]
    center_hz: Float[Array, ""]
    q: Float[Array, ""]
    low_hz: Float[Array, ""]
    high_hz: Float[Array, ""]
    peak_gain_db: Float[Array, ""]


@jax.jit
def response(bandpass: BandPass) -> Response:
    """The filter's figures, differentiable in every parameter.

    The centre is the frequency of the peak and Q is the centre over the bandwidth. With an ideal
    op-amp these are the paper's Eqs. 3 and 4, or 6 and 7.

    >>> band = response(BandPass(memristance=7e3))
    >>> print(f"{band.low_hz:.1f} to {band.high_hz:.1f} Hz")
    6.4 to 16.1 Hz
    """
    b, a3, a2, a1, a0, *_ = polynomial(bandpass)
    natural = jnp.sqrt(a0 / a2)
    damping, lag = a1 / (a2 * natural), a3 * natural / a2

    def loss(t: jax.Array) -> jax.Array:
        # 1 / |H|^2 up to a factor, at the frequency `natural` e^t. It is convex in e^2t, so there
        # is one peak. The floor keeps a filter on the very edge of stability finite.
        return (damping - lag * jnp.exp(2 * t)) ** 2 + 4 * jnp.sinh(t) ** 2 + 1e-18

    peak = jnp.zeros_like(natural)
    if bandpass.op_amp.bandwidth is None:
        high = jnp.arcsinh(jnp.sqrt(loss(peak)) / 2)
        low = -high
    else:
        peak = _root(jax.grad(loss), peak - 18, peak + 18)
        low = _root(lambda t: 2 * loss(peak) - loss(t), peak - 18, peak)
        high = _root(lambda t: loss(t) - 2 * loss(peak), peak, peak + 18)
    margin = jnp.asarray(bandpass.margin())
    width = jnp.maximum(jnp.expm1(high - peak) - jnp.expm1(low - peak), 1e-9)
    hertz = natural / (2 * math.pi)
    return Response(
        stable=margin > 0,
        margin=margin,
        center_hz=hertz * jnp.exp(peak),
        q=jnp.where(margin > 0, 1, -1) / width,
        low_hz=hertz * jnp.exp(low),
        high_hz=hertz * jnp.exp(high),
        peak_gain_db=20 * jnp.log10(b / (a2 * natural)) - 10 * jnp.log10(loss(peak)),
    )


def _root(rising: Callable[[jax.Array], jax.Array], low: jax.Array, high: jax.Array) -> jax.Array:
    """Where `rising` crosses zero, by bisection, with the gradient of the implicit function."""

    def solve(function: Callable[[jax.Array], jax.Array], _: jax.Array) -> jax.Array:
        def halve(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            above = function(middle) > 0
            return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

        return jax.lax.fori_loop(0, 56, halve, jax.lax.stop_gradient((low, high)))[0]

    return jax.lax.custom_root(rising, low, solve, lambda slope, y: y / slope(jnp.ones_like(y)))


def poles(bandpass: BandPass) -> Complex[np.ndarray, " order"]:
    """The poles in rad/s, the rightmost first: two, or three with a finite op-amp bandwidth."""
    roots = np.roots([float(value) for value in polynomial(bandpass)[1:5]])
    return np.sort_complex(roots)[::-1]


def memristance_limit(bandpass: BandPass) -> float | None:
    """The memristance in ohms at which oscillation starts, or None if there is none.

    The frequency-tuned circuit is stable below it, and the gain-tuned circuit above it. The limit
    is differentiable in the other parts, but this is not for `jit`.
    """
    if bandpass.memristance is None:
        return None
    if is_concrete(bandpass):
        return _limit(bandpass)
    fixed = jax.lax.stop_gradient(bandpass)
    if (ohms := _limit(jax.tree.map(float, fixed))) is None:
        return None
    # The margin stays zero at the limit, which gives the gradient of the implicit function.
    slope = jax.grad(lambda x: fixed.replace(memristance=x).margin())(ohms)
    margin = bandpass.replace(memristance=ohms).margin()
    return ohms - (margin - jax.lax.stop_gradient(margin)) / slope


def _limit(bandpass: BandPass) -> float | None:
    def stable(ohms: float) -> bool:
        return bool(bandpass.replace(memristance=ohms).margin() > 0)

    # A slow op-amp can make the extremes stable again, so take the nearest change.
    grid = np.geomspace(1e-2, 1e11, 131)
    changes = np.flatnonzero(np.diff([stable(ohms) for ohms in grid]))
    if not changes.size:
        return None
    own = float(bandpass.components["memristance"])
    nearest = changes[np.argmin(np.abs(np.log(grid[changes] / own)))]
    low, high = grid[nearest : nearest + 2]
    side = stable(low)
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (middle, high) if stable(middle) == side else (low, middle)
    return float(low)


def instability(bandpass: BandPass) -> str:
    """What is wrong with an unstable filter, and what would mend it."""
    limit = memristance_limit(bandpass)
    if limit is None or bandpass.memristance is None:
        return "the filter is unstable and would oscillate: lower r4, which sets the feedback"
    side = "below" if bandpass.memristance >= limit else "above"
    return (
        f"the filter is unstable at {bandpass.memristance:g} ohm and would oscillate: with these "
        f"components the memristance must stay {side} {limit:.0f} ohm ({limit / 1e3:.3g} kohm)"
    )


def check_reachable(bandpass: BandPass) -> None:
    """Refuse a memristance that the device cannot hold. Traced values pass."""
    ohms, device = bandpass.memristance, bandpass.device
    if ohms is None or not is_concrete(ohms, device):
        return
    if np.any((ohms < device.r_on * (1 - 1e-6)) | (ohms > device.r_off * (1 + 1e-6))):
        raise InputError(
            f"the memristance {ohms} ohm is outside the device's range, "
            f"{device.r_on} to {device.r_off} ohm"
        )


def check_computable(bandpass: BandPass) -> None:
    """Refuse values so far apart that the figures overflow, or the edges lie beyond the search."""
    band = response(bandpass)
    if not (np.isfinite(band).all() and 0 < float(band.high_hz) < 1e14 * float(band.low_hz)):
        raise InputError("the components' values are too extreme: give them in ohms and farads")


def check_buildable(bandpass: BandPass) -> None:
    """Refuse a filter that would oscillate, or whose memristance the device cannot hold."""
    if not bandpass.margin() > 0:
        raise InputError(instability(bandpass))
    check_reachable(bandpass)


def check_usable(bandpass: BandPass, fs: float) -> None:
    """Raise `InputError` unless the filter is stable, can be built, and fits the rate `fs` (Hz)."""
    check_number("fs", fs, above=0)
    check_buildable(bandpass)
    check_computable(bandpass)
    high = float(response(bandpass).high_hz)
    if fs < SAMPLES_A_CYCLE * high:
        raise InputError(
            f"a sampling rate of {fs:g} Hz is too low for a band that reaches {high:.3g} Hz: "
            f"at least {SAMPLES_A_CYCLE * high:.4g} Hz is needed"
        )
