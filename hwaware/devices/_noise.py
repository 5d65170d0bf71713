"""How far a cell lands from its target, and how it drifts afterwards."""

import jax
import jax.numpy as jnp
import numpy as np

from hwaware._errors import InputError
from hwaware._fusion import polynomial
from hwaware._parameters import Parameters, Scalar, is_concrete, is_zero, number, numbers

# Phase-change cells, from Rasch et al. 2023 as aihwkit has them.
_FIRST_READ, _READ_TIME = 20.0, 250e-9  # seconds
_FLICKER_POWER, _MOST_FLICKER = -0.65, 0.2


class CellNoise(Parameters):
    """Programming noise and drift, as polynomials in `u = G / g_ref`, lowest power first.

    A cell programmed to G reads, t seconds later,

        G + offset(u) + drift_mean(u) ln t
          + programming(u) n1 + (spread(u) + spread_growth(u) ln t) n2

    where n1 and n2 are standard normal. Coefficients and `g_ref` are in siemens. Such fits start
    at the first read, so times under 1 s count as 1 s. The exception is a cell that was also read
    as it was programmed, which `initial_offset` says even if it is empty. At time 0 that reads

        G + initial_offset(u) + programming(u) n1

    A phase-change cell then decays by the factor ((t + 20 s) / 20 s)^-nu. Its own nu is the
    magnitude of a normal draw, of mean `exponent` and deviation `exponent_spread`. Each of those
    is four numbers (a, b, least, most), for a + b ln u within these limits. After time 0 it also
    has 1/f noise, as a share of its conductance, of sigma Q sqrt(ln((t + 20 s) / 500 ns)), where
    Q = min(`flicker` u^-0.65, 0.2) for the u that programming gave.
    """

    g_ref: Scalar = number(1e-4, above=0)
    programming: tuple[Scalar, ...] = numbers(())
    offset: tuple[Scalar, ...] = numbers(())
    drift_mean: tuple[Scalar, ...] = numbers(())
    spread: tuple[Scalar, ...] = numbers(())
    spread_growth: tuple[Scalar, ...] = numbers(())
    initial_offset: tuple[Scalar, ...] | None = numbers(None)
    exponent: tuple[Scalar, ...] | None = numbers(None)
    exponent_spread: tuple[Scalar, ...] | None = numbers(None)
    flicker: Scalar | None = number(None, least=0)

    def _check(self) -> None:
        for name in ("exponent", "exponent_spread"):
            if (line := getattr(self, name)) is None:
                continue
            if len(line) != 4 or (is_concrete(line) and np.any(line[2] > line[3])):
                raise InputError(f"{name} must be four numbers: a, b, the least and the most")

    def moments(self, g: jax.Array, time: Scalar) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean shift, the programming sigma and the drift sigma of cells at `g`, in siemens.

        They are those of the polynomials, without any decay or 1/f noise.
        """
        log_time = jnp.log(jnp.maximum(time, 1.0))

        def at(coefficients: tuple[Scalar, ...]) -> jax.Array:
            return polynomial((jnp.zeros_like(g), *coefficients[::-1]), g / self.g_ref)

        shift = at(self.offset) + at(self.drift_mean) * log_time
        spread = jnp.maximum(at(self.spread) + at(self.spread_growth) * log_time, 0)
        if self.initial_offset is not None:
            shift = jnp.where(time > 0, shift, at(self.initial_offset))
            spread = jnp.where(time > 0, spread, 0)
        return shift, jnp.maximum(at(self.programming), 0), spread


def in_proportion(noise: CellNoise, factor: float) -> CellNoise:
    """The same shares of noise and drift, for cells that conduct `factor` times as much."""
    names = "programming", "offset", "drift_mean", "spread", "spread_growth", "initial_offset"
    given = {name: own for name in names if (own := getattr(noise, name))}
    scaled = {name: [factor * siemens for siemens in own] for name, own in given.items()}
    return noise.replace(g_ref=factor * noise.g_ref, **scaled)


def decays(noise: CellNoise) -> bool:
    """Whether the cells have a drift exponent or 1/f noise."""
    return not is_zero(noise.exponent, noise.exponent_spread, noise.flicker)


def changes_in_time(noise: CellNoise) -> bool:
    """Whether the time since programming matters."""
    drifts = not is_zero(noise.drift_mean, noise.spread_growth)
    return drifts or noise.initial_offset is not None or decays(noise)


def aged(
    noise: CellNoise,
    g: jax.Array,
    target: jax.Array,
    time: Scalar,
    exponent_draw: jax.Array,
    flicker_draw: jax.Array,
) -> jax.Array:
    """Cells that were programmed to `target` and took `g`, after their decay and 1/f noise."""

    def log_level(siemens: jax.Array) -> jax.Array:
        return jnp.log(jnp.maximum(siemens / noise.g_ref, 1e-7))

    def at_target(line: tuple[Scalar, ...] | None) -> Scalar:
        return 0.0 if line is None else jnp.clip(line[0] + line[1] * log_level(target), *line[2:])

    nu = jnp.abs(at_target(noise.exponent) + at_target(noise.exponent_spread) * exponent_draw)
    factor = jnp.exp(-nu * jnp.log1p(time / _FIRST_READ))
    if noise.flicker is not None:
        q = jnp.minimum(noise.flicker * jnp.exp(_FLICKER_POWER * log_level(g)), _MOST_FLICKER)
        growth = jnp.sqrt(jnp.log((time + _FIRST_READ + _READ_TIME) / (2 * _READ_TIME)))
        factor *= jnp.maximum(1 + q * jnp.where(time > 0, growth, 0) * flicker_draw, 0)
    return g * factor
