"""Where a layer's kernel and its pool lie on its input, in any number of dimensions.

The kernels see a map as one axis. Its positions go pooling window by pooling window, so that the
members of a window are neighbours. Positions that fill no window are left out.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from hwaware._fusion import materialize
from hwaware.crossbar._internal import Sliding


class Stage(NamedTuple):
    """The shape of a layer with its pool. A fully connected layer has no `space`."""

    channels: int
    outputs: int
    space: tuple[int, ...] = ()
    sliding: Sliding = Sliding((), (), (), (), ())
    window: tuple[int, ...] = ()

    @classmethod
    def pointwise(cls, channels: int, outputs: int, space: tuple[int, ...]) -> "Stage":
        """A kernel of one tap, and no pool."""
        ones = (1,) * len(space)
        sliding = Sliding(ones, ones, ((0, 0),) * len(space), ones, ones)
        return cls(channels, outputs, space, sliding, ones)

    @property
    def length(self) -> int:
        """The places of the input."""
        return math.prod(self.space)

    @property
    def kernel(self) -> int:
        """The taps."""
        return math.prod(self.sliding.taps)

    @property
    def stride(self) -> int:
        """The places of the input for each position."""
        return math.prod(self.sliding.strides)

    @property
    def pool(self) -> int:
        """The members of a pooling window."""
        return math.prod(self.window)

    @property
    def rows(self) -> int:
        """The inputs of one position."""
        return self.channels * self.kernel

    @property
    def positions(self) -> int:
        """The places at which the kernel is applied."""
        return self.pooled * self.pool

    @property
    def pooled_space(self) -> tuple[int, ...]:
        """The `space` of the output."""
        fits = self.sliding.positions(self.space)
        return tuple(size // members for size, members in zip(fits, self.window, strict=True))

    @property
    def pooled(self) -> int:
        """The places of the output."""
        return math.prod(self.pooled_space)


def patches(
    spikes: Shaped[Array, "words batch neurons"], stage: Stage
) -> Shaped[Array, "words vectors rows"]:
    """What the rows carry at each position of each example. A channel's taps are neighbours."""
    maps = spikes.reshape(len(spikes), -1, *stage.space, stage.channels)
    return jnp.stack(_taps(maps, stage, 2), -1).reshape(len(spikes), -1, stage.rows)


def patches_by_row(
    spikes: Shaped[Array, "words batch neurons"], stage: Stage
) -> Shaped[Array, "rows words vectors"]:
    """The same as `patches`, with each row's spikes together in memory."""
    maps = spikes.reshape(len(spikes), -1, *stage.space, stage.channels)
    by_channel = materialize(jnp.moveaxis(maps, -1, 0))
    taps = materialize(jnp.stack(_taps(by_channel, stage, 3), 1))
    return taps.reshape(stage.rows, len(spikes), -1)


def readers(stage: Stage) -> Int[np.ndarray, "kernel length"]:
    """The position at which each tap reads each place of the input, or -1 if it never does."""
    sliding = stage.sliding
    places = np.indices(stage.space).reshape(len(stage.space), 1, -1)
    taps = np.indices(sliding.taps).reshape(len(stage.space), -1, 1)
    window, member, is_read = 0, 0, np.True_
    for axis, (count, size) in enumerate(zip(stage.pooled_space, stage.window, strict=True)):
        start = places[axis] + sliding.padding[axis][0] - taps[axis] * sliding.kernel_dilation[axis]
        position, off_stride = np.divmod(start, sliding.strides[axis])
        is_read = is_read & (off_stride == 0) & (position >= 0) & (position < count * size)
        window, member = window * count + position // size, member * size + position % size
    return np.where(is_read, window * stage.pool + member, -1)


def _taps(maps: Array, stage: Stage, first: int) -> list[Array]:
    """What each tap passes over. The axes of space, from `first` on, become windows and members."""
    sliding, axes = stage.sliding, len(stage.space)
    before, after = maps.shape[:first], maps.shape[first + axes :]
    if any(map(any, sliding.padding)):
        edges = [(0, 0)] * first + list(sliding.padding) + [(0, 0)] * len(after)
        maps = jax.lax.pad(maps, np.zeros((), maps.dtype), [(*pair, 0) for pair in edges])
    windows = list(zip(stage.pooled_space, stage.window, strict=True))
    slices = [
        [slice(tap * gap, tap * gap + (count * size - 1) * step + 1, step) for tap in range(taps)]
        for (count, size), taps, step, gap in zip(
            windows, sliding.taps, sliding.strides, sliding.kernel_dilation, strict=True
        )
    ]
    taps = [maps[(slice(None),) * first + tap] for tap in itertools.product(*slices)]
    if axes < 2 or stage.pool == 1:
        return taps
    split = (*before, *itertools.chain(*windows), *after)
    members, last = range(first + 1, first + 2 * axes, 2), range(first + axes, first + 2 * axes)
    return [jnp.moveaxis(tap.reshape(split), members, last) for tap in taps]
