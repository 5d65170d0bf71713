"""Running a model on many chips.

Each device programs one chip and then reads it for all the examples. Devices that are left over
share the examples of a chip. Chips are taken a round at a time, so memory does not grow with them.
A stream is read once: there, all chips stay programmed, and memory does not grow with the examples.
A model whose weights are split over devices stays so, and meets one chip at a time.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh, PartitionSpec

from hwaware import nn
from hwaware._errors import InputError
from hwaware._kept import Kept
from hwaware._runtime import (
    AXIS,
    REPLICATED,
    SHARDED,
    devices_for,
    is_large,
    mesh_of,
    mesh_under,
    place,
    sharded,
)
from hwaware.crossbar._internal import is_random
from hwaware.data import Examples
from hwaware.data._internal import Stream, arguments, first_of
from hwaware.evaluation._dies import Dies, check_dies, die_key
from hwaware.evaluation._tallies import called
from hwaware.nn._internal import Connector, Reader, chips_of, reader_of, stored_in, values_check

_CPU_BLOCK, _ACCELERATOR_BLOCK = 64, 2048  # examples a device takes at once
_BLOCKS_OF_A_STREAM = 8  # for each device, in memory at once
_SMALL_LAYER = 2**18  # weights, of which a copy is kept from round to round
Result = tuple[int, Any, np.ndarray]


def results(
    model: nnx.Module,
    data: Examples | Stream,
    chips: int,
    dies: Dies | None,
    *,
    classes: bool,
    block: int | None = None,
    on_chip: Callable[[], Any] = lambda: None,
) -> Iterator[Result]:
    """A chip's number, its outputs for some examples, and their targets, until all are done.

    With `classes` the outputs are those of `called`. This moves the model from die to die.
    """
    designs = [layer.hardware for layer in nn.crossbar_layers(model).values()]
    if not designs and (chips > 1 or dies is not None):
        raise InputError("a digital model meets no chips: give hardware, or convert it first")
    check_dies(dies := dies or Dies(), designs)
    block = block or (_CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK)
    check_values = values_check(model, arguments(first_of(data)))
    study = _Study(model, dies, chips, classes, block)
    numbers = (range(at, min(at + study.size, chips)) for at in range(0, chips, study.size))
    rounds: Iterable[_Round] = (_Round(study, some) for some in numbers)
    parts: Iterable[Examples]
    if isinstance(data, Stream):
        rounds, parts = list(rounds), data.in_blocks(block * study.size * _BLOCKS_OF_A_STREAM)
    else:
        parts = [data]
    done = 0
    for part in parts:
        check_values(arguments(part))
        for one in rounds:
            yield from one.read(part, done)
            for _ in one.numbers if part is data else ():
                on_chip()
        done += len(part)
    for _ in range(chips) if isinstance(data, Stream) else ():
        on_chip()


class _Study:
    """What all rounds share. `size` is the number of chips that can be read at once."""

    def __init__(
        self, model: nnx.Module, dies: Dies, chips: int, classes: bool, block: int
    ) -> None:
        self.model, self.dies, self.block = model, dies, block
        (reader, state), arrays = reader_of(model), nnx.state(model)
        self._mesh = None if mesh_under(arrays) else mesh_of(devices_for(arrays, chips))
        self.size = 1 if self._mesh is None else self._mesh.size
        self.read = _reading(self._mesh, reader, classes, is_large(arrays))
        self.state = self.place(state, REPLICATED)
        self._layers, self._connectors = stored_in(model), reader.connectors()
        self._random = [is_random(layer.hardware) for layer in nn.crossbar_layers(model).values()]
        self._placed: dict[int, Any] = {}
        self._connected: dict[int, list[Any]] = {}

    def place(self, tree: Any, spec: PartitionSpec) -> Any:
        return tree if self._mesh is None else place(tree, self._mesh, spec)

    def die(self, number: int) -> tuple[Any, jax.Array]:
        on_die = self.dies.mount(self.model, number) if self._layers else self.model
        return chips_of(on_die), die_key(self.dies, number)

    def program(self, chips: list[Any]) -> list[Any]:
        """Layers in which nothing is random are programmed only for the first chips."""
        connected: list[Any] = []
        for number, (connector, some) in enumerate(self._connectors):
            if (own := self._connected.get(number)) is None:
                given = self._stored(number, some), chips[some]
                own = _programming(self._mesh, connector).taking(*given)(*given)
                if number not in self._placed:  # Running ahead would hold the copies of many.
                    jax.block_until_ready(own)
            if not any(self._random[some]):
                self._connected[number] = own
            connected += own
        return connected

    def _stored(self, number: int, some: slice) -> Any:
        if (placed := self._placed.get(number)) is None:
            placed = self.place([stored() for stored in self._layers[some]], REPLICATED)
            if max(map(np.size, jax.tree.leaves(placed))) <= _SMALL_LAYER:
                self._placed[number] = placed
        return placed


class _Round:
    """Some chips, programmed."""

    def __init__(self, study: _Study, numbers: range) -> None:
        self._study, self.numbers = study, numbers
        dies = [study.die(number) for number in numbers]
        each = (dies[device % len(dies)] for device in range(study.size))
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
        chips, self._keys = study.place(stacked, SHARDED)
        self._connected = study.program(chips)

    def read(self, examples: Examples, first: int) -> Iterator[Result]:
        """`first` is the number of the first example among all."""
        study, chips, waiting = self._study, len(self.numbers), []
        sharers, read = study.size // chips, None
        offsets = np.arange(study.size) // chips % sharers * study.block
        for start in range(0, len(examples), sharers * study.block):
            index = np.minimum(start + offsets[:, None] + np.arange(study.block), len(examples) - 1)
            inputs = tuple(array[index] for array in arguments(examples))
            batch = study.place(((first + index).astype(np.int32), inputs), SHARDED)
            given = study.state, self._connected, self._keys, *batch
            read = read or study.read.taking(*given)
            waiting.append((start + offsets[: sharers * chips], read(*given)))
            if len(waiting) > 1:  # One block ahead keeps the devices busy.
                yield from self._collected(examples, *waiting.pop(0))
        yield from self._collected(examples, *waiting.pop())

    def _collected(self, examples: Examples, starts: np.ndarray, outputs: Any) -> Iterator[Result]:
        outputs = jax.device_get(outputs)
        for device, start in enumerate(starts):
            if len(targets := examples.targets[start : start + self._study.block]):
                own = jax.tree.map(operator.itemgetter(np.s_[device, : len(targets)]), outputs)
                yield self.numbers[device % len(self.numbers)], own, targets


def _own(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


@functools.lru_cache(maxsize=32)
def _programming(mesh: Mesh | None, connector: Connector) -> Kept:
    """The function that programs some layers of each device's chip."""

    def program(layers: Any, chips: Any) -> Any:
        chips = _own(chips)
        arrays = [layer.on(chip) for layer, chip in zip(layers, chips, strict=True)]
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], connector.connect(arrays, chips))

    return Kept(
        lambda f: sharded(f, mesh, (REPLICATED, SHARDED), SHARDED),
        program,
        (connector, mesh is None),
    )


@functools.lru_cache(maxsize=32)
def _reading(mesh: Mesh | None, reader: Reader, classes: bool, lean: bool) -> Kept:
    """The function that reads each device's chip."""

    def read(state: Any, *arguments: Any) -> Any:
        connected, key, index, inputs = _own(arguments)
        outputs = reader.read(state, connected, jax.random.fold_in(key, 2**30), index, inputs)
        outputs = called(outputs) if classes else outputs
        if mesh is None or jax.process_count() == 1:  # Then no device has to wait for another.
            return jax.tree.map(lambda leaf: leaf[None], outputs)
        return jax.lax.all_gather(outputs, AXIS)

    gathered = REPLICATED if jax.process_count() > 1 else SHARDED
    inputs = REPLICATED, *[SHARDED] * 4
    return Kept(
        lambda f: sharded(f, mesh, inputs, gathered, lean=lean),
        read,
        (reader, classes, lean, mesh is None),
    )
