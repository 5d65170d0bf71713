"""Each kind of model whose structure is known, as a graph."""

import numpy as np
from flax import nnx

from hwaware._errors import InputError
from hwaware.nn._disnn import DiSNN, neurons_on_die
from hwaware.nn.conversion._one_die import one_die
from hwaware.nn.conversion.nir._import import DT
from hwaware.nn.conversion.nir._model import NirModel, Place
from hwaware.nn.conversion.nir._neurons import PASSED
from hwaware.nn.conversion.nir._nodes import Delay, Flatten, Pool, Scale, Shape, Threshold
from hwaware.nn.conversion.nir.writing._draft import Draft, Held, Signal
from hwaware.nn.conversion.nir.writing._neurons import add_neurons
from hwaware.nn.conversion.nir.writing._stack import add_stack, naming
from hwaware.nn.conversion.nir.writing._weights import (
    add_dense,
    add_flatten,
    add_max_pool,
    add_weights,
    on_grid,
)


def draft_of(model: nnx.Module, held: Held, dt: float | None, shape: Shape | None) -> Draft:
    """The model in evaluation, on its present die."""
    if not isinstance(model, nnx.Module):
        raise InputError(f"the model must be an NNX module, not a {type(model).__name__}")
    if shape is not None and knows_its_shape(model):
        raise InputError("shape has no effect: this model knows that of its input")
    (model := nnx.clone(model)).eval()
    draft = Draft(model, dt or (model._wiring.dt if isinstance(model, NirModel) else DT), held)
    if isinstance(model, DiSNN):
        _add_disnn(draft, model)
        return draft
    with one_die(model):
        _add_graph(draft, model) if isinstance(model, NirModel) else add_stack(draft, model, shape)
    return draft


def knows_its_shape(model: nnx.Module) -> bool:
    """Whether it has inputs of one shape."""
    return isinstance(model, DiSNN | NirModel)


def _add_disnn(draft: Draft, model: DiSNN) -> None:
    """From its input spikes to its output spikes."""
    network, stages = model.network, model._plan.stages
    spikes = draft.input("input", (stages[0].channels, stages[0].length), True)
    for index, neurons in enumerate(neurons_on_die(model)):
        name, layer = f"layer{index}", model.layers[index]
        if index == len(network.channels):
            currents = _first_dense(draft, name, layer, add_flatten(draft, "flatten", spikes))
        else:
            currents = [add_weights(draft, name, layer, [spikes])]
        spikes = add_neurons(draft, f"{name}_neurons", neurons, currents)
        if stages[index].pool > 1:
            spikes = add_max_pool(draft, name, (stages[index].pool,), spikes)
    draft.output("output", [spikes])
    draft.graph.metadata.update(
        time_steps=network.time_steps,
        encoder=network.encoder,
        classes=",".join(map(str, range(stages[-1].outputs // network.population))),
        population=network.population,
    )


def _first_dense(draft: Draft, name: str, layer: nnx.Module, flat: Signal) -> list[Signal]:
    """Its last rows take any side inputs."""
    affine, grid = on_grid(draft.affine(layer)[0])
    main, side, (bias,) = np.split(affine, [flat.shape[0], -1])
    currents = [add_dense(draft, name, main, bias, [flat])]
    if len(side):
        source = draft.input("side", (len(side),), True)
        currents.append(add_dense(draft, f"{name}_side", side, 0 * bias, [source]))
    return [x._replace(signed=bool((affine < 0).any()), grid=grid) for x in currents]


def _add_graph(draft: Draft, model: NirModel) -> None:
    wiring = model._wiring
    places = [place for group in wiring.groups for place in group]
    shapes = {place.name: place.shape for place in (*wiring.inputs, *places)}

    def sources(place: Place) -> list[Signal]:
        return [Signal(name, shapes[name]) for name in place.sources + place.late]

    for place in wiring.inputs:
        draft.input(place.name, place.shape, False)
    for place in places:
        with naming(place.name, layer := model.nodes[place.name]):
            _add_node(draft, place, layer, sources(place), place.name in wiring.shortened)
    for place in wiring.outputs:
        draft.output(place.name, sources(place))
    draft.graph.metadata.update(dict(wiring.metadata), dt=draft.dt)


def _add_node(
    draft: Draft, place: Place, layer: nnx.Module, sources: list[Signal], shortened: bool
) -> None:
    name, spread = place.name, sources[0].spread
    match layer:
        case nnx.Linear() | nnx.Conv():
            add_weights(draft, name, layer, sources, on_channels=False)
        case Scale():
            draft.add(name, "Scale", sources, scale=spread(layer.scale))
        case Threshold():
            draft.add(name, "Threshold", sources, threshold=spread(layer.threshold))
        case Delay():
            draft.add(name, "Delay", sources, delay=spread((layer.steps + shortened) * draft.dt))
        case Flatten():
            first, last = (axis - len(layer.before) for axis in (layer.first, layer.last))
            ends = {"input_type": np.array(layer.before), "start_dim": first, "end_dim": last}
            draft.add(name, "Flatten", sources, None, **ends)
        case Pool():
            sizes = {"kernel_size": layer.window, "stride": layer.strides, "padding": layer.padding}
            kind = "AvgPool2d" if layer.mean else "SumPool2d"
            draft.add(name, kind, sources, None, **{k: np.array(x) for k, x in sizes.items()})
        case _:
            add_neurons(draft, name, layer, sources, PASSED)
