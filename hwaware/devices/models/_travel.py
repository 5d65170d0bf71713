"""One step of a state equation that has no closed form, however long the step.

At a constant voltage the state moves one way, and the time it takes is an integral over the
distance. Inverting that integral has none of the stability limits of stepping through time.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.typing import ArrayLike

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
_TINY = 1e-30
_Search = tuple[int, jax.Array, jax.Array, jax.Array, jax.Array]


def travel(
    pace: Callable[[jax.Array], jax.Array], budget: ArrayLike, limit: ArrayLike
) -> jax.Array:
    """The distance d, at most `limit`, at which the integral of `pace` from 0 to d is `budget`.

    `pace` is positive, smooth and elementwise. The gradient is that of the implicit function.
    """
    euler = stop_gradient(jnp.minimum(budget / pace(jnp.zeros(())), limit))
    axes = (-1,) + (1,) * euler.ndim
    nodes = jnp.asarray((_NODES + 1) / 2, euler.dtype).reshape(axes)
    weights = jnp.asarray(_WEIGHTS / 2, euler.dtype).reshape(axes)
    tolerance = 30 * jnp.finfo(euler.dtype).eps

    def cost(distance: jax.Array) -> jax.Array:
        return distance * jnp.sum(weights * pace(nodes * distance), axis=0)

    def refine(search: _Search) -> _Search:
        count, distance, low, high, done = search
        spent = jnp.maximum(cost(distance), _TINY)
        miss = jnp.log(spent / jnp.maximum(budget, _TINY))
        low, high = jnp.where(miss < 0, distance, low), jnp.where(miss < 0, high, distance)
        # Newton's method on logarithms, since a pace may span many decades.
        newton = distance * jnp.exp(-miss * spent / jnp.maximum(distance * pace(distance), _TINY))
        newton = jnp.minimum(newton, limit)
        better = jnp.where((newton >= low) & (newton <= high), newton, (low + high) / 2)
        better = jnp.where(done, distance, jnp.minimum(better, limit))
        done |= (jnp.abs(better - distance) <= tolerance * distance) | (jnp.abs(miss) < tolerance)
        return count + 1, *stop_gradient((better, low, high)), done

    zero = jnp.zeros_like(euler)
    _, distance, *_ = jax.lax.while_loop(
        lambda search: (search[0] < 50) & ~jnp.all(search[-1]),
        refine,
        (0, euler, zero, zero + stop_gradient(limit), euler <= _TINY),
    )
    slack = budget - cost(distance)
    tangent = (slack - stop_gradient(slack)) / stop_gradient(pace(distance))
    return jnp.where(distance >= limit, limit, distance + tangent)
