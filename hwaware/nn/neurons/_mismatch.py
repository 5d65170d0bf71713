"""How the neurons of one die differ from their design."""

import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from hwaware._parameters import Scalar, is_zero
from hwaware._random import fold_in, normal
from hwaware.crossbar._internal import Hardware
from hwaware.nn.neurons._equations import Constants

_DECAYS = "decay", "synapse_decay", "adaptation_decay"


class Mismatch(NamedTuple):
    """The identity of some neurons on a die, and the sigmas of the design, or None for zero."""

    key: UInt32[Array, "*stack words"]
    threshold: Array | None
    decay: Array | None

    @classmethod
    def of(cls, hardware: Hardware, die: Array, name: str) -> "Mismatch":
        """For the neurons of this name. A stack of dies gives a stack of each leaf."""
        key = fold_in(die, np.uint32(zlib.crc32(name.encode())))

        def stacked(sigma: Scalar) -> Array | None:
            return None if is_zero(sigma) else jnp.broadcast_to(sigma, die.shape)

        sigmas = map(stacked, (hardware.threshold_mismatch, hardware.decay_mismatch))
        return cls(jax.random.key_data(key), *sigmas)

    def applied(self, constants: Constants, neurons: int) -> Constants:
        """The constants on this die. A convolution's positions share the neuron of a column."""
        key = jax.random.wrap_key_data(self.key.reshape(-1, self.key.shape[-1])[0])

        def factor(sigma: Array, stream: int) -> Array:
            return jnp.exp(sigma.ravel()[0] * normal(key, (neurons,), stream))

        changed = {}
        if self.threshold is not None:
            changed["threshold"] = constants.threshold * factor(self.threshold, 0)
        for stream, name in enumerate(_DECAYS, 1):
            if self.decay is not None and (decay := getattr(constants, name)) is not None:
                # The time constant is -1 / ln(decay). The power's slope has no bound at zero.
                scattered = jnp.maximum(decay, 1e-12) ** factor(self.decay, stream)
                changed[name] = jnp.where(decay > 0, scattered, decay)
        dtype = jnp.result_type(constants.threshold)
        return constants._replace(**{name: x.astype(dtype) for name, x in changed.items()})
