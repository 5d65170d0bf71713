"""The cells under one layer, as NNX state."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import errors, nnx
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._parameters import check_number, is_concrete
from hwaware._random import fold_in
from hwaware._runtime import briefly_used
from hwaware.crossbar import Chip, Programmed
from hwaware.crossbar._internal import (
    Hardware,
    RangeIs,
    Ranges,
    Resistances,
    Specialized,
    Weights,
    check_hardware,
    has_neuron_mismatch,
    has_noisy_reads,
    is_mild,
    is_random,
    needs_input_range,
    program_weights,
    warn_outside_range,
    with_quiet_reads,
    with_ranges,
)
from hwaware.nn._port import Port, Use
from hwaware.nn._splitting import like_weights

_ARRANGEMENT = "faults", "conductances", "rows", "columns"
PACE = 10.0


class ChipState(nnx.Variable):
    """State that belongs to a chip and not to the model, so that no optimizer touches it."""


class LearnedRange(nnx.Param):
    """A range that training moves, as a tenth of its logarithm.

    A step of Adam then changes it by about the same share as it does a weight of 0.1.
    """


class Stored(NamedTuple):
    """What one layer puts into any chip."""

    weights: Weights
    design: Specialized
    ranges: Ranges

    def on(self, chip: Chip, fast: bool = False) -> Programmed:
        """The array on a chip. A stack of layers gives a stack of arrays."""
        return like_weights(
            functools.partial(Stored._on, fast=fast), self.weights.groups, self, chip
        )

    def _on(self, chip: Chip, fast: bool) -> Programmed:
        if chip.key.ndim:
            return _on_stack(self, chip, fast)
        return with_ranges(program_weights(self.weights, self.design, chip, fast), self.ranges)


@functools.partial(jax.jit, static_argnames="fast")
def _on_stack(stored: Stored, chip: Chip, fast: bool) -> Programmed:
    def one(parts: tuple[Weights, Ranges, Chip]) -> Programmed:
        return Stored(parts[0], stored.design, parts[1]).on(parts[2], fast)

    parts, hardware = (stored.weights, stored.ranges, chip), stored.design.hardware
    # The exact solve has a costly branch, which `vmap` would take at every row.
    solves = not fast and Resistances.of(hardware).couple
    return jax.lax.map(one, parts) if solves else jax.vmap(one)(parts)


_estimated = briefly_used(functools.partial(Stored.on, fast=True))


class Crossbar(nnx.Module):
    """Holds a layer's hardware and chip, and programs them.

    The hardware is not state: restoring a checkpoint never replaces the design that was asked for.
    All else is, and has its place from the start, so that any saved chip fits a fresh one. Ranges
    of zero are not calibrated, and a map or an order that is a single number is not there.
    Only the learned ranges are added later, by `learn_ranges`.
    """

    faults: ChipState
    conductances: ChipState
    rows: ChipState
    columns: ChipState
    design: Hardware | Specialized
    die: ChipState | None  # the key of the die that `one_die` holds
    held: ChipState | None  # an array that is programmed already, for every call to read
    beside_neurons: bool  # whether `one_die` has given the model's neurons their mismatch
    has_range = False
    observer: Callable[[Use], str | None] | None
    on_ranges: Callable[[Array, Array], None] | None  # as in `Port`
    learned_input: LearnedRange | None  # takes the place of `input_range`
    learned_columns: LearnedRange | None  # each output's range, over its largest weight

    def __init__(
        self,
        hardware: Hardware,
        beta: float = 0.0,
        weight_range: float | None = None,
        spikes: bool = False,
        fast: bool = False,
        *,
        stack: tuple[int, ...] = (),
        rngs: nnx.Rngs,
    ) -> None:
        self.beta = float(check_number("beta", beta, least=0))
        if weight_range is not None:
            weight_range = float(check_number("weight_range", weight_range, above=0))
        self.weight_range, self.spikes, self.fast = weight_range, spikes, fast
        self.deterministic, self.observer, self.die = True, None, nnx.data(None)
        self.on_ranges, self.beside_neurons, self._estimates = None, False, False
        self.learned_input, self.learned_columns = nnx.data(None), nnx.data(None)
        self.cycle, self.held = _filled(stack, np.int32(0)), nnx.data(None)
        self.set_hardware(hardware)
        self.set_ranges(0, 0)
        self.new_chip(rngs)

    def set_hardware(self, hardware: Hardware) -> None:
        """Change the design, and keep the chip's identity."""
        check_hardware(hardware)
        self.release()
        if self.fast:
            warn_outside_range(hardware)
        if all(type(leaf) is float for leaf in jax.tree.leaves(hardware)):
            self.design = nnx.static(hardware)
            return
        design = Specialized(hardware)
        if stack := self.cycle.shape:  # `nnx.scan` takes a slice of every array
            design = jax.tree.map(lambda x: jnp.broadcast_to(x, (*stack, *jnp.shape(x))), design)
        self.design = nnx.data(design)

    @property
    def hardware(self) -> Hardware:
        """The design."""
        if not isinstance(self.design, Specialized):
            return self.design
        first = (0,) * self.cycle.ndim
        return (jax.tree.map(lambda x: x[first], self.design) if first else self.design).hardware

    def hold(self, array: Programmed) -> None:
        """Read this array in evaluation, and program none, until the chip changes."""
        self.held = nnx.data(ChipState(array))

    def release(self) -> None:
        """Program the cells at each call again."""
        self.held = nnx.data(None)

    def blank(self, hardware: Hardware) -> None:
        """Take this design, and forget all maps."""
        self.set_hardware(hardware)
        self.clear(*_ARRANGEMENT)

    def new_chip(self, rngs: nnx.Rngs) -> None:
        """Move to another die of the same design. Each layer of a stack gets its own cells."""
        stack, keys = self.cycle.shape, (next_key(rngs), next_key(rngs))
        key, stream = (jax.random.split(key, stack) if stack else key for key in keys)
        self.key = ChipState(jax.random.key_data(key))
        self.cycle, self.pinned = _filled(stack, np.int32(0)), _filled(stack, np.False_)
        self.rngs = nnx.RngStream(stream, tag="chip")
        self.clear(*_ARRANGEMENT)

    def clear(self, *names: str) -> None:
        """Put one number in place of each map or order.

        Its shape tells `jit` that there is none: deciding that from values would double the time
        of a training step. It is a NumPy array, into which Orbax restores any shape.
        """
        self.release()
        for name in names:
            dtype = np.int32 if name in ("rows", "columns") else np.float32
            setattr(self, name, ChipState(np.zeros(self.cycle.shape, dtype)))

    def set_ranges(self, input_range: Any = None, adc_range: Any = None) -> None:
        """Set those that are given."""
        self.release()
        if input_range is not None:
            self.input_range = _filled(self.cycle.shape, np.float32(input_range))
            self.note_range()
        if adc_range is not None:
            self.adc_range = _filled((*self.cycle.shape, 2), np.float32(adc_range))

    def note_range(self) -> None:
        """Remember whether its inputs have a range, for the time when `jit` hides that."""
        if is_concrete(value := self.input_range.get_value()):
            self.has_range = bool(np.asarray(value).all())

    def set_view(self, deterministic: bool | None = None) -> None:
        """Take part in `nnx.view`."""
        if deterministic is not None:
            self.deterministic = deterministic

    @property
    def chip(self) -> Chip:
        """The die that evaluation uses."""
        parts = {name: getattr(self, name).get_value() for name in _ARRANGEMENT}
        there = {name: part for name, part in parts.items() if part.ndim > self.cycle.ndim}
        key = jax.random.wrap_key_data(self.key[...])
        return Chip(key, self.cycle[...], repair="rows" in there, **there)

    @property
    def ranges(self) -> tuple[Array | None, Array | None]:
        """The learned or calibrated range of the DAC, and the calibrated one of the ADC."""
        dac = _learned(self.learned_input)
        return _unless(0, self.input_range) if dac is None else dac, _unless(0, self.adc_range)

    def weights(self, groups: Array) -> Weights:
        """The layer's `(groups, inputs, outputs)` kernels, as this crossbar stores them."""
        stored = groups.astype(jnp.result_type(groups, jnp.float32))
        return Weights(stored, self.beta, self.weight_range, _learned(self.learned_columns))

    def draw(self, rngs: nnx.Rngs | None = None) -> Array:
        """A fresh key, for each layer of a stack."""
        stack = self.cycle.shape
        if rngs is not None:
            return jax.random.split(next_key(rngs), stack) if stack else next_key(rngs)
        if not self.can_draw:
            raise InputError(
                "this model draws random numbers, so a JAX transform cannot close over it: pass "
                "it as an argument, as in nnx.jit(lambda model, x: model(x))"
            )
        key = self._next_key()
        self.rngs.count[...] += 1
        return key

    def _next_key(self) -> Array:
        return fold_in(self.rngs.key[...], self.rngs.count[...])

    @property
    def can_draw(self) -> bool:
        """Whether its stream can advance, which it cannot in a transform that closes over it."""
        try:
            self.rngs.count.set_raw_value(self.rngs.count.get_raw_value())
        except errors.TraceContextError:
            return False
        return True

    @property
    def is_watched(self) -> bool:
        """Whether something must see each use."""
        return self.observer is not None or self.on_ranges is not None

    @property
    def samples_dies(self) -> bool:
        """Whether each call meets another die, or at least another programming of it."""
        return not self.deterministic and is_random(self.hardware)

    @property
    def has_input_range(self) -> bool:
        """Whether the range of its inputs matters to its outputs."""
        return not self.spikes and needs_input_range(self.hardware)

    def stored(self, groups: Array) -> Stored:
        """What these matrices put into any chip."""
        (dac, adc), dac_is = self.ranges, RangeIs.UNKNOWN
        if self.learned_input is not None:
            dac_is = RangeIs.LEARNED
        elif dac is not None and is_concrete(dac) and np.asarray(dac).all():
            dac_is = RangeIs.SURE
        elif self.has_range and not is_concrete(dac):
            dac_is = RangeIs.LAST_SEEN
        return Stored(self.weights(groups), Specialized(self.hardware), Ranges(dac, adc, dac_is))

    def program(self, groups: Array, rngs: nnx.Rngs | None = None) -> Programmed:
        """The array for one call: on its own chip in evaluation, and on a new one in training."""
        if self.held is not None and self.deterministic:
            return self.held.get_value()
        chip, training = self.chip, not self.deterministic
        if training and chip.conductances is not None:
            raise InputError(
                "measured conductances fix the cells, so training could change nothing: call "
                "hwaware.nn.reprogram first, which keeps the die and its faults"
            )
        if self.samples_dies:
            held = self.die if rngs is None else None
            chip = self._sampled(chip, self.draw(rngs) if held is None else held.get_value())
        if self._estimates:
            return with_quiet_reads(_estimated(self.stored(groups), chip))
        return self.stored(groups).on(chip, self.fast and training)

    def calibrate_by(self, on_ranges: Callable[[Array, Array], None]) -> None:
        """From now on each use finds its own ranges, by the fast forms if those will do."""
        self.on_ranges, self._estimates = on_ranges, is_mild(self.hardware)

    @property
    def present_die(self) -> Array:
        """The identity of the die that `one_die` holds, or else of its own."""
        chip = self.chip
        return (chip if self.die is None else self._sampled(chip, self.die.get_value())).key

    def _sampled(self, own: Chip, key: Array) -> Chip:
        """The die `key`, or this die programmed anew if it is pinned, remapped or measured."""
        stays = True if own.repair or own.faults is not None else _unless(False, self.pinned)
        if stays is None:
            return Chip(key, jnp.zeros(key.shape, jnp.int32)) if key.ndim else Chip(key)
        mine = self.key[...]
        drawn = jax.random.key_data(key)[..., : mine.shape[-1]]
        words = jnp.where(jnp.expand_dims(stays, -1), mine, drawn)
        bits = jax.random.key_data(fold_in(fold_in(key, 1), 0))  # as `randint` finds them
        cycle = jnp.where(stays, ((bits[..., 0] ^ bits[..., 1]) % 2**30).astype(jnp.int32), 0)
        return own.replace(key=jax.random.wrap_key_data(words), cycle=cycle)

    def open(self, groups: Array, rngs: nnx.Rngs | None = None) -> Port:
        """Program the cells for one call, to be read."""
        if has_neuron_mismatch(self.hardware) and not self.beside_neurons:
            raise InputError(
                "threshold_mismatch and decay_mismatch act on a model's neurons: call a model "
                "that has some inside `with hwaware.nn.one_die(model):`, or set them to 0"
            )
        return self.port(self.program(groups, rngs), rngs)

    def port(self, array: Programmed, rngs: nnx.Rngs | None = None) -> Port:
        """Its programmed `array`, to be read."""
        noisy = has_noisy_reads(self.hardware)
        stale = noisy and rngs is None and not self.can_draw
        key = self._next_key() if stale else self.draw(rngs) if noisy else None
        exact = self.deterministic and not self._estimates
        modes = self.spikes, exact, self.observer, self.on_ranges, stale
        return Port(array, self.key[...], key, *modes)


def next_key(rngs: nnx.Rngs) -> Array:
    """A key from the stream "chip", or the default one, or failing those "params"."""
    return (rngs.chip if "chip" in rngs or "default" in rngs else rngs.params)()


def _filled(shape: tuple[int, ...], value: Any) -> ChipState:
    """It stays known while tracing, and takes no compiling."""
    with jax.ensure_compile_time_eval():
        return ChipState(jax.device_put(np.broadcast_to(value, shape)))


def _learned(variable: LearnedRange | None) -> Array | None:
    return None if variable is None else jnp.exp(PACE * variable[...])


def _unless(unset: Any, variable: ChipState) -> Any:
    """The value, or None where it is known to be `unset`, so that its work compiles away."""
    value = variable.get_value()
    return None if is_concrete(value) and (np.asarray(value) == unset).all() else value
