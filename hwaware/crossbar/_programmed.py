"""A matrix on a chip, and the ranges of its converters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from hwaware._errors import InputError
from hwaware._linalg import einsum
from hwaware._parameters import check_number, is_concrete
from hwaware.crossbar._cell_law import at_full_input
from hwaware.crossbar._converters import RangeIs, check_inputs, reach, thinned
from hwaware.crossbar._folding import fold
from hwaware.crossbar._hardware import Hardware, Specialized
from hwaware.crossbar._joining import Accumulators
from hwaware.crossbar._layout import Layout
from hwaware.crossbar._readout import driven, passes_of, read
from hwaware.crossbar._sensing import line_currents, net

_CALIBRATION_CURRENTS = 2**20


class Unsolved(NamedTuple):
    """Nonlinear cells, to be solved for each input, and the sensing of each output's columns."""

    g: Float[Array, "cells rows all_outputs"]  # the cells' own siemens, in the chip's order
    order: Int[Array, " outputs"]
    gain: Float[Array, "cells down outputs"] | None
    offset: Float[Array, "cells down outputs"] | None


class Programmed(struct.PyTreeNode):
    """A matrix on a chip, made by `program`. Call it on inputs. Its fields are private."""

    _design: Specialized
    _g: Float[Array, "cells rows outputs"]  # effective siemens, wires included
    _mirrors: Float[Array, "cells #down #outputs"]  # output for one siemens at full input
    _offset: Float[Array, "..."]  # added to every weight digitally
    _rows: Int[Array, " rows"] | None
    _curves: Float[Array, "nodes cells rows outputs"] | None = None  # of the fast nonlinear form
    _at_rest: Float[Array, "cells down outputs"] | None = None  # sensed while the rows are silent
    _thresholds: Float[Array, "cells down outputs"] | None = None  # the comparators' offsets
    _unsolved: Unsolved | None = None
    _accumulators: Accumulators | None = None  # where they leak or saturate
    _input_range: Float[Array, ""] | None = None
    _adc_range: Float[Array, " 2"] | None = None
    _range_is: RangeIs = struct.field(pytree_node=False, default=RangeIs.UNKNOWN)

    def __call__(
        self,
        x: Float[ArrayLike, "*batch inputs"],
        key: Array | None = None,
        *,
        spikes: bool = False,
    ) -> Float[Array, "*batch outputs"]:
        """The outputs, read by read as the circuit makes them.

        `key` draws the read noise. `spikes` promises inputs of 0 and 1, which need no DAC.
        """
        return read(self, check_inputs(x, self._g.shape[1], spikes), key, spikes=spikes, exact=True)

    def matrix(self) -> Float[Array, "inputs outputs"]:
        """The array folded into one matrix: no converters, noise or offsets, and fixed sign gates.

        A gate counts as open if it would be with all rows of its read driven. Nonlinear cells
        count as at full input, in their fast form. Reads count as added up without any loss, and
        as not rectified.
        """
        folded = fold(self, range(len(self._g)))
        return folded if self._rows is None else folded[jnp.argsort(self._rows)]

    def calibrated(
        self, x: Float[ArrayLike, "*batch inputs"], *, spikes: bool = False, keep: float = 0.9999
    ) -> "Programmed":
        """A copy whose DAC and ADC ranges just cover the share `keep` of what `x` gives them.

        An ADC of fixed `adc_range` is kept from clipping by a wider range of the DAC instead.
        The ranges are settings: do not rely on a gradient through them.
        """
        check_number("keep", keep, above=0, most=1)
        x = check_inputs(x, self._g.shape[1], spikes)
        if x.size == 0:
            raise InputError("calibration needs at least one input")
        check_number("the inputs of a calibration", x.astype(self._g.dtype))
        if not is_concrete(keep):
            return calibrated(self, x, spikes, keep)
        return _calibrated(self, x, spikes, float(keep))

    @property
    def _hardware(self) -> Hardware:
        return self._design.hardware

    @property
    def _layout(self) -> Layout:
        return Layout.of(self._hardware, self._g.shape)


def calibrated(array: Programmed, x: Array, spikes: bool, keep: float = 0.9999) -> Programmed:
    """`Programmed.calibrated`, for checked inputs. Zeros tell nothing, and give ranges of zero."""
    layout, g = array._layout, array._g
    x = thinned(x.reshape(-1, g.shape[1])).astype(g.dtype)
    hardware, moves = array._hardware, not (spikes or array._range_is is RangeIs.LEARNED)
    if moves:
        array = array.replace(_input_range=reach(jnp.abs(x), keep)[1], _range_is=RangeIs.LAST_SEEN)
    if hardware.adc_bits is None:
        return array
    volts = passes_of(array, driven(array, x, spikes)[0], spikes)[0].reshape(-1, g.shape[1])
    volts = thinned(volts, max(_CALIBRATION_CURRENTS * layout.read[0] // g.size, 16))

    def times(volts: Array, lines: Array) -> Array:
        return einsum("ndr,cdro->ndco", layout.split_rows(volts, 1), layout.split_rows(lines, 1))

    curves = None if spikes or hardware.bit_serial else array._curves
    currents = line_currents(volts, g, curves, hardware, times)
    if array._at_rest is not None:
        currents += net(array._at_rest, hardware).swapaxes(0, 1)
    span = reach(currents, keep)
    if hardware.adc_range is None:
        return array.replace(_adc_range=span)
    if not moves or hardware.bit_serial or array._input_range is None:
        return array
    excess = jnp.abs(span).max() / (hardware.adc_range * at_full_input(hardware)[0])
    return array.replace(_input_range=array._input_range * jnp.maximum(excess, 1))


_calibrated = jax.jit(calibrated, static_argnums=(2, 3))
