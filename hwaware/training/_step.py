"""The compiled steps of a run, whatever the model."""

import functools
import math
from typing import Any, NamedTuple, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from hwaware._errors import InputError
from hwaware._runtime import (
    REPLICATED,
    SHARDED,
    devices_for,
    is_large,
    largest_divisor,
    mesh_of,
    mesh_under,
    place,
    sharded,
    spec_of,
)
from hwaware.training._batches import Batch, Batches
from hwaware.training._compiling import compiled_once

Parts: TypeAlias = dict[str, dict[str, Any]]
"""Named arrays in named parts, one of which is "weights"."""
_STEPS_A_CALL = 10  # each call from Python holds every core up for a millisecond or two
_LEAST_EXAMPLES = 4  # on a device; with fewer, adding up the gradients costs more than it saves


class State(NamedTuple):
    """All that changes in training. Once an update is not finite, nothing changes any more."""

    step: Any
    finite: Any
    parts: Parts


class Learner(Protocol):
    """A model with its loss and its optimizer.

    Attributes:
        per_device: Whether `update` and `outputs` see one device's share of a batch, and
            exchange what they need by themselves.
        loops: Whether several updates may be compiled as one loop.
        figures: The names of the numbers that `update` reports, "loss" first.
        given: A pytree that `update` and `outputs` get as an argument, and so not as a constant.
    """

    per_device: bool
    loops: bool
    figures: tuple[str, ...]
    given: Any

    def start(self) -> Parts:
        """The parts before the first step."""

    def update(
        self, given: Any, parts: Parts, step: Array, batch: Batch
    ) -> tuple[Parts, Array, Array]:
        """Draw a chip, and learn from a batch: the new parts, the figures, and if all is finite."""

    def outputs(self, given: Any, parts: Parts, number: Array, inputs: tuple[Array, ...]) -> Any:
        """The model's outputs for a whole block of validation, on a chip of its own."""

    def calibrated(self, parts: Parts, final: bool) -> Parts:
        """The parts with ranges that suit the present weights. This is not compiled."""


class Trainer:
    """Holds the state of a run. Every device has the weights, and takes part of each batch.

    Weights that come split over a mesh stay so, like all that is made from them.
    """

    def __init__(self, learner: Learner, batch_size: int) -> None:
        self.learner, parts = learner, learner.start()
        split = None if learner.per_device else mesh_under(parts)
        self.mesh = mesh_of(_devices(parts, batch_size)) if split is None else split
        self._batch = SHARDED if split is None else _along_spare_axes(split, parts, batch_size)
        self._steps_a_call = _STEPS_A_CALL if learner.loops else 1
        own: Any = REPLICATED if split is None else jax.tree.map(spec_of, parts)
        self._specs = State(REPLICATED, REPLICATED, own)
        given, self._structure = jax.tree.flatten(learner.given)
        given_specs = REPLICATED if split is None else list(map(spec_of, given))
        self._given = place(given, self.mesh, given_specs)
        compiled = functools.partial(
            sharded, mesh=self.mesh, per_device=learner.per_device, lean=is_large(parts["weights"])
        )
        self._updates = compiled(
            self._update_several,
            inputs=(given_specs, self._specs, REPLICATED, self._batch),
            outputs=(self._specs, REPLICATED),
            donate_argnums=1,
        )
        inputs = given_specs, own, REPLICATED, self._batch
        self._outputs = compiled(self._validate, inputs=inputs, outputs=REPLICATED)
        self._validating: dict[tuple[Any, ...], Any] = {}
        self.restart(0, parts)

    def restart(self, step: int, parts: Parts) -> None:
        """Take this state, into memory of its own, since `advance` overwrites it."""
        self.state = _copied(place(State(np.int32(step), np.True_, parts), self.mesh, self._specs))

    def calibrate(self, final: bool) -> None:
        """Let the learner set its ranges."""
        parts = self.learner.calibrated(self.state.parts, final)
        if parts is not self.state.parts:
            specs: Any = self._specs.parts
            specs = specs["state"] if isinstance(specs, dict) else specs
            ranges = _copied(place(parts["state"], self.mesh, specs))
            self.state = self.state._replace(parts=self.state.parts | {"state": ranges})

    def outputs(self, number: int, inputs: tuple[np.ndarray, ...]) -> Any:
        """The learner's, for a block that divides among the devices."""
        block = place((np.int32(number), inputs), self.mesh, (REPLICATED, self._batch))
        arguments = self._given, self.state.parts, *block
        if (kinds := tuple((x.shape, x.dtype) for x in inputs)) not in self._validating:
            self._validating[kinds] = compiled_once(self._outputs, *arguments)
        return jax.device_get(self._validating[kinds](*arguments))

    def compile(self, batch: Batch) -> None:
        """Compile now, so that the first steps can be timed like the rest."""
        self._updates = compiled_once(
            self._updates, self._given, self.state, *self._stacked([batch])
        )

    def advance(self, batches: Batches, steps: range) -> np.ndarray:
        """Take some steps, and return the figures of each."""
        history = []
        for first in range(0, len(steps), self._steps_a_call):
            some = [batches(step) for step in steps[first:][: self._steps_a_call]]
            self.state, figures = self._updates(self._given, self.state, *self._stacked(some))
            history.append(figures)
            jax.block_until_ready(history[-2:][0])  # one call ahead keeps the devices busy
        return np.concatenate(history)[: len(steps)]

    def _stacked(self, batches: list[Batch]) -> tuple[Array, Batch]:
        """The number of batches, and those along a second axis, filled up to a fixed number."""
        filled = batches + batches[:1] * (self._steps_a_call - len(batches))
        arrays = jax.tree.map(lambda *parts: np.stack(parts, 1), *filled)
        count = np.int32(len(batches))
        return place((count, arrays), self.mesh, (REPLICATED, self._batch))

    def _validate(self, given: list[Array], *arguments: Any) -> Any:
        return self.learner.outputs(jax.tree.unflatten(self._structure, given), *arguments)

    def _update_several(
        self, given: list[Array], state: State, count: Array, batches: Batch
    ) -> tuple[State, Array]:
        update = functools.partial(self.learner.update, jax.tree.unflatten(self._structure, given))

        def one(number: Any, so_far: tuple[State, Array]) -> tuple[State, Array]:
            state, history = so_far
            batch = jax.tree.map(lambda array: array[:, number], batches)
            parts, figures, finite = update(state.parts, state.step, batch)
            finite &= state.finite
            new = State(state.step + 1, finite, parts)
            kept = jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, state)
            return kept._replace(finite=finite), history.at[number].set(figures.astype(jnp.float32))

        history = jnp.zeros((self._steps_a_call, len(self.learner.figures)), jnp.float32)
        if not self.learner.loops:
            return one(0, (state, history))
        return jax.lax.fori_loop(0, count, one, (state, history))


_copied = jax.jit(lambda tree: jax.tree.map(jnp.copy, tree))


def _along_spare_axes(mesh: Mesh, parts: Parts, batch_size: int) -> PartitionSpec:
    """A batch is split along those axes of the mesh that no weight is, if it divides."""
    used = set(jax.tree.leaves([tuple(spec_of(x)) for x in jax.tree.leaves(parts)]))
    spare = tuple(name for name in mesh.axis_names if name not in used)
    divides = batch_size % math.prod(mesh.shape[name] for name in spare) == 0
    return PartitionSpec(spare) if spare and divides else REPLICATED


def _devices(parts: Parts, batch_size: int) -> list[Any]:
    """As many devices as share the batch evenly. Across machines, all must take part."""
    devices = devices_for(parts["weights"])
    if jax.process_count() > 1:
        if batch_size % len(devices):
            raise InputError(
                f"batch_size {batch_size} does not divide among {len(devices)} devices"
            )
        return devices
    return devices[: largest_divisor(batch_size, min(len(devices), batch_size // _LEAST_EXAMPLES))]
