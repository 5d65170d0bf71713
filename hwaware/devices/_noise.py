"""How far a cell lands from its target, and how it drifts afterwards."""

import jax
import jax.numpy as jnp

from hwaware._parameters import Parameters, Scalar, number, numbers


class CellNoise(Parameters):
    """Programming noise and drift, as polynomials in `u = G / g_ref`, lowest power first.

    A cell programmed to G reads, t seconds later,

        G + offset(u) + drift_mean(u) ln t
          + programming(u) n1 + (spread(u) + spread_growth(u) ln t) n2

    where n1 and n2 are standard normal. Coefficients and `g_ref` are in siemens. Such fits start
    at the first read, so times under 1 s count as 1 s. The exception is a cell that was also read
    as it was programmed, which `initial_offset` says even if it is empty. At time 0 that reads

        G + initial_offset(u) + programming(u) n1
    """

    g_ref: Scalar = number(1e-4, above=0)
    programming: tuple[Scalar, ...] = numbers(())
    offset: tuple[Scalar, ...] = numbers(())
    drift_mean: tuple[Scalar, ...] = numbers(())
    spread: tuple[Scalar, ...] = numbers(())
    spread_growth: tuple[Scalar, ...] = numbers(())
    initial_offset: tuple[Scalar, ...] | None = numbers(None)

    def moments(self, g: jax.Array, time: Scalar) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The mean shift, the programming sigma and the drift sigma of cells at `g`, in siemens."""
        log_time = jnp.log(jnp.maximum(time, 1.0))

        def at(coefficients: tuple[Scalar, ...]) -> jax.Array:
            total = jnp.zeros_like(g)
            for coefficient in reversed(coefficients):
                total = total * (g / self.g_ref) + coefficient
            return total

        shift = at(self.offset) + at(self.drift_mean) * log_time
        spread = jnp.maximum(at(self.spread) + at(self.spread_growth) * log_time, 0)
        if self.initial_offset is not None:
            shift = jnp.where(time > 0, shift, at(self.initial_offset))
            spread = jnp.where(time > 0, spread, 0)
        return shift, jnp.maximum(at(self.programming), 0), spread
