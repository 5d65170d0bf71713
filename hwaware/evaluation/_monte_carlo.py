"""Running a DiSNN on many chips.

Each device programs one chip and then reads it for all its beats. Devices that are left over
share the beats of a chip. Chips are taken a round at a time, so memory does not grow with them.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import Mesh

from hwaware import nn
from hwaware._errors import InputError
from hwaware._parameters import check_count
from hwaware._runtime import AXIS, REPLICATED, SHARDED, mesh_of, place, sharded
from hwaware.crossbar._internal import Hardware, Specialized, program_weights
from hwaware.data import Beats
from hwaware.evaluation._dies import Dies
from hwaware.evaluation._inputs import network_inputs
from hwaware.evaluation._metrics import Evaluation, confusion_matrix
from hwaware.nn._internal import Plan, connect, convert, respond

_CPU_BLOCK, _ACCELERATOR_BLOCK = 64, 2048  # beats a device takes at once
_CALIBRATION_BEATS = 32


def evaluate(
    model: nn.DiSNN,
    beats: Beats,
    hardware: Hardware | None = None,
    *,
    chips: int = 1,
    dies: Dies | None = None,
    calibration: Beats | None = None,
    on_chip: Callable[[], Any] = lambda: None,
) -> Evaluation:
    """Score a model on simulated chips, with the exact wires and readout. The model is unchanged.

    Args:
        model: The network.
        beats: Labelled beats.
        hardware: The design. The default is the one that the model is on.
        chips: How many dies to draw.
        dies: Their seed, any measured maps, and whether to remap.
        calibration: Training beats that set the range of any ADC. Without them it keeps the
            model's own calibration, or else spans a whole read of on cells.
        on_chip: Called as each chip is done.
    """
    if len(beats) == 0 or beats.label.min() < 0:
        raise InputError("evaluation needs at least one beat, and a label for each")
    confusions = []
    for predicted in predictions(prepared(model, hardware, calibration), beats, chips, dies):
        confusions.append(confusion_matrix(beats.label, predicted, len(beats.classes)))
        on_chip()
    return Evaluation(np.stack(confusions), beats.classes, beats.synthetic)


def classify(
    model: nn.DiSNN,
    beats: Beats,
    hardware: Hardware | None = None,
    *,
    dies: Dies | None = None,
    calibration: Beats | None = None,
) -> np.ndarray:
    """The index of each beat's class, on the first die. The arguments are as in `evaluate`."""
    if len(beats) == 0:
        return np.zeros(0, np.int32)
    return next(predictions(prepared(model, hardware, calibration), beats, 1, dies))


def prepared(model: nn.DiSNN, hardware: Hardware | None, calibration: Beats | None) -> nn.DiSNN:
    """A copy on `hardware`, in evaluation mode, with its ADCs calibrated."""
    if calibration and any(layer._crossbar.ranges[1] is not None for layer in model.layers):
        model = nnx.clone(model)  # Its ranges are replaced, so `convert` must not warn of them.
        for layer in model.layers:
            layer._crossbar.set_ranges(0, 0)
    model = nnx.clone(model) if hardware is None else convert(model, hardware)
    model.eval()
    if calibration and any(layer.hardware.adc_bits for layer in model.layers):
        spread = np.linspace(0, len(calibration) - 1, _CALIBRATION_BEATS).astype(int)
        nn.calibrate(model, *network_inputs(model.network, calibration.take(spread)))
    return model


def predictions(
    model: nn.DiSNN, beats: Beats, chips: int, dies: Dies | None = None
) -> Iterator[np.ndarray]:
    """Each chip's class for every beat. This moves the model from die to die."""
    dies = dies or Dies()
    dies._check(layer.hardware for layer in model.layers)
    check_count("chips", chips)
    beats._check()
    inputs = network_inputs(model.network, beats)
    model._checked(*(array[:1] for array in inputs))
    if len(beats.classes) * model.network.population != model._plan.stages[-1].outputs:
        raise InputError(f"the model was not made for the classes {', '.join(beats.classes)}")
    mesh = mesh_of(jax.devices())
    block = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    layers = [
        (layer._weights(), Specialized(layer.hardware), layer._crossbar.ranges[1])
        for layer in model.layers
    ]
    program, read = _compiled(mesh, model.network, model._plan)
    layers = place(layers, mesh, REPLICATED)

    for first in range(0, chips, mesh.size):
        numbers = range(first, min(first + mesh.size, chips))
        owners = np.arange(mesh.size) % len(numbers)
        turns, sharers = np.arange(mesh.size) // len(numbers), mesh.size // len(numbers)
        mounted = [
            (
                [layer._crossbar.chip for layer in dies.mount(model, number).layers],
                dies._key(number),
            )
            for number in numbers
        ]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(mounted[o] for o in owners))
        own_chips, keys = place(stacked, mesh, SHARDED)
        synapses = program(layers, own_chips)

        predicted = np.empty((len(numbers), len(beats)), np.int32)
        running = []
        for start in range(0, len(beats), sharers * block):
            index = start + turns[:, None] % sharers * block + np.arange(block)
            index = np.minimum(index, len(beats) - 1).astype(np.int32)
            batch = place((*(array[index] for array in inputs), index), mesh, SHARDED)
            running.append((index, read(synapses, keys, *batch)))
            # One block ahead keeps the devices busy while the next is prepared.
            jax.block_until_ready(running[-2:][0][1])
        for index, classes in running:
            predicted[owners[:, None], index] = classes
        yield from predicted


def _own(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


@functools.lru_cache(maxsize=32)
def _compiled(mesh: Mesh, network: nn.Network, plan: Plan) -> tuple[Any, Any]:
    """The functions that program each device's chip, and that classify its beats."""

    def program(layers: Any, chips: Any) -> Any:
        arrays = [
            program_weights(weights, design, chip, False).replace(_adc_range=adc_range)
            for (weights, design, adc_range), chip in zip(layers, _own(chips), strict=True)
        ]
        return jax.tree.map(lambda leaf: leaf[None], connect(network, arrays, True))

    def read(*arguments: Any) -> jax.Array:
        synapses, key, x, side, index = _own(arguments)
        # A beat's spikes depend on its number alone, and not on the device that gets it.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, 2**30), index)
        rates, _ = respond(network, plan, synapses, x, side, keys)
        return jax.lax.all_gather(rates.argmax(-1), AXIS)

    return (
        sharded(program, mesh, (REPLICATED, SHARDED), SHARDED),
        sharded(read, mesh, SHARDED, REPLICATED),
    )
