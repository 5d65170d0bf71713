"""How the inputs meet the rows: as vectors, or as the patches of an image that is never cut up.

Whatever acts on each input alone, such as a DAC of fixed range, a square or a bit plane, commutes
with taking patches. The currents of all patches are then one convolution of the driven image.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from hwaware._linalg import dot
from hwaware.crossbar._sliding import Sliding, slide


def product(
    volts: Float[Array, "batch *space inputs"],
    matrices: Float[Array, "*lines rows outputs"],
    sliding: Sliding | None,
    first: int = 0,
) -> Float[Array, "*lines vectors outputs"]:
    """Each vector or patch times each matrix. The matrices hold a patch's rows from `first` on."""
    if matrices.shape[:-2] == (1,):  # With that axis, the gradient would transpose all it meets.
        return product(volts, matrices.reshape(matrices.shape[1:]), sliding, first)[None]
    if sliding is None:
        return dot(volts, matrices)
    if matrices.ndim > 2:
        return jnp.stack([product(volts, matrix, sliding, first) for matrix in matrices])
    taps, (rows, outputs) = math.prod(sliding.taps), matrices.shape
    # A channel's taps are neighbouring rows, so a read may begin and end inside a channel.
    whole = jnp.pad(matrices, ((first % taps, -(first + rows) % taps), (0, 0)))
    kernel = jnp.moveaxis(whole.reshape(-1, *sliding.taps, outputs), 0, -2)
    channels = volts[..., first // taps :][..., : kernel.shape[-2]]
    return slide(channels, kernel, sliding).reshape(-1, outputs)
