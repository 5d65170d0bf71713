"""Putting an existing NNX model on crossbars."""

import warnings
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from flax import nnx

from hwaware._errors import InputError
from hwaware.crossbar._internal import Hardware
from hwaware.nn._calling import output_shape, trial_batch
from hwaware.nn._crossbar import Crossbar
from hwaware.nn._layers import CrossbarConv, CrossbarLinear, fed_spikes, promise_spikes
from hwaware.nn._redesign import designs_of, redesign
from hwaware.nn.conversion._inventory import Entry, crossbar_layers, entries, has_folded
from hwaware.nn.conversion._one_die import call_on_one_die
from hwaware.nn.conversion.tracing._layer import MATRICES, TracedLayer, share_crossbars
from hwaware.nn.conversion.tracing._note import note_matrices

M = TypeVar("M", bound=nnx.Module)
_TWINS: dict[type, type] = {nnx.Linear: CrossbarLinear, nnx.Conv: CrossbarConv}


def convert(
    model: M,
    hardware: Hardware,
    *,
    example: Any = None,
    example_options: Mapping[str, Any] | None = None,
    rngs: nnx.Rngs | None = None,
    only: nnx.filterlib.Filter = ...,
    per_layer: Mapping[str, Hardware] | None = None,
    fast: bool | None = None,
    fold_batch_norm: bool = False,
) -> M:
    """A copy of `model`, with the same weights, whose products with them run on crossbars.

    With an `example` the model is traced, and every product of a parameter with something made
    from the inputs goes on the chip. Without one, the `Linear` and `Conv` layers do. A warning
    names what cannot; see also `hwaware.nn.summary`. In training, each call of the copy, or of a
    module in it, meets one new die.

    Layers that are on crossbars already move to a new chip of the new design, and keep their
    calibration. An ADC's range cannot outlive a change of the cells' resistances, their coding,
    the rows of a read or the serial bits; a warning then asks for a new calibration.

    Args:
        model: Any NNX module, such as one from `as_module` or `from_onnx`.
        hardware: The design.
        example: An input, or a tuple of the model's arguments. Only their shapes count.
        example_options: Any keyword arguments that the example's call needs.
        rngs: Gives the chip. The default is `nnx.Rngs(0)`.
        only: An NNX filter for the layers to convert, such as `nnx.Conv`,
            `nnx.PathContains("encoder")` or a function of `(path, layer)`.
        per_layer: Other designs for some layers, by dotted path, such as "blocks.0.dense".
        fast: As in `CrossbarLinear`. By default a layer keeps its own setting, or is not fast.
        fold_batch_norm: Multiply each column's weights by the fixed factors that follow it, such
            as a batch norm's, before they are programmed. This needs an `example`.

    >>> rngs = nnx.Rngs(0)
    >>> model = nnx.Sequential(nnx.Linear(4, 8, rngs=rngs), nnx.relu, nnx.Linear(8, 2, rngs=rngs))
    >>> list(crossbar_layers(convert(model, Hardware.preset("mspan"), rngs=rngs)))
    ['layers.0', 'layers.2']
    """
    if fast not in (None, True, False):
        raise InputError(f"fast must be True or False, not {fast!r}")
    copy = _copy(model, example, example_options or {}, fold_batch_norm)
    every, wanted = list(entries(copy)), nnx.filterlib.to_predicate(only)
    chosen = [entry for entry in every if wanted(entry.path, entry.module)]
    if not any(map(_can_go, chosen)) and any(map(_can_go, every)):
        names = ", ".join(entry.name for entry in every[:5])
        raise InputError(f"there is no layer to convert: `only` picks none of {names}, ...")
    _mount(copy, chosen, hardware, per_layer or {}, rngs, fast, traced=example is not None)
    if fold_batch_norm and not has_folded(copy):
        raise InputError("fold_batch_norm has no effect: no layer that is converted anew has one")
    return copy


def on_hardware(
    model: M,
    hardware: Hardware | None,
    inputs: tuple[Any, ...] | None = None,
    names: Collection[str] = (),
    fold: bool = False,
) -> M:
    """A copy with the layers `names` on `hardware`, if that is given.

    By default they are those that are on crossbars, or in a digital model all that a trace with
    such `inputs` finds.
    """
    if hardware is None:
        return nnx.clone(model)
    converted = set(crossbar_layers(model)) if isinstance(model, nnx.Module) else set()
    names = set(names) or converted
    traced = inputs is not None and not (names and names <= converted)
    try:
        example = trial_batch(inputs) if inputs is not None and traced else None
        copy = _copy(model, example, {}, fold and traced)
    except InputError:
        if inputs is not None:
            output_shape(model, inputs)  # whose message has the batch's axis by name
        raise
    chosen = [entry for entry in entries(copy) if not names or entry.name in names]
    _mount(copy, chosen, hardware, {}, None, None, traced)
    return copy


def _copy(model: M, example: Any, options: Mapping[str, Any], fold: bool) -> M:
    """A model that knows the shapes of its inputs needs no example."""
    if not isinstance(model, nnx.Module):
        raise InputError(
            f"convert takes an NNX module, not a {type(model).__name__}: see hwaware.as_module"
        )
    copy = nnx.clone(model)
    if example is None and hasattr(model, "_example_inputs") and not crossbar_layers(model):
        example = model._example_inputs()
    if example is not None:
        note_matrices(copy, example, options, fold)
    elif options:
        raise InputError("example_options has no effect without an example")
    elif fold and not has_folded(model):
        raise InputError("fold_batch_norm needs an example, to see what follows each product")
    return copy


def _can_go(entry: Entry) -> bool:
    if isinstance(entry.layer, TracedLayer):
        return entry.layer._matrix.made is not None
    return entry.on_chip or type(entry.layer) in _TWINS


def _mount(
    model: nnx.Module,
    chosen: list[Entry],
    hardware: Hardware,
    per_layer: Mapping[str, Hardware],
    rngs: nnx.Rngs | None,
    fast: bool | None,
    traced: bool,
) -> None:
    """Give these layers cells of a new chip, in place."""
    layers = {entry.name: entry for entry in chosen if _can_go(entry)}
    left = ", ".join(f"{x.name} ({x.reason})" for x in chosen if x.counts and not _can_go(x))
    if not layers and not traced:
        raise InputError(
            "there is no nnx.Linear or nnx.Conv layer to convert: other products are found with "
            "example=, or in a command with --data"
        )
    if not layers:
        cause = left or "a weight must be an nnx.Param, or among the params of as_module"
        raise InputError(f"the model has no product of a weight and its inputs to convert: {cause}")
    designs, rngs = designs_of(layers, hardware, per_layer), nnx.Rngs(0) if rngs is None else rngs
    moved = {name: entry.layer for name, entry in layers.items() if entry.on_chip}
    for layer in moved.values() if fast is not None else ():
        layer._crossbar.fast = fast
    redesign(moved, designs, stacklevel=4)
    spiking = {id(layer) for layer in fed_spikes(model) if type(layer) in _TWINS}
    for name, (_, _, module, found, on_chip) in layers.items():
        if on_chip:
            found._crossbar.new_chip(rngs)
            continue
        layer, notes = found, vars(module).get(MATRICES, ())
        if id(module) in spiking and len(notes) == 1 and not notes[0].gains:
            layer = module  # Only a twin has the quick ways that spikes allow.
            delattr(module, MATRICES)
        if type(layer) in _TWINS:
            # In place, so that shared layers stay shared, wherever they are held.
            object.__setattr__(layer, "__class__", _TWINS[type(layer)])
        layer._attach(Crossbar(designs[name], fast=bool(fast), stack=layer._stack, rngs=rngs))
    share_crossbars(model)
    promise_spikes(model)
    call_on_one_die(model)
    if left:
        hint = "" if traced else "; with example=, or --data, tracing may find their products"
        warnings.warn(f"these layers stay digital: {left}{hint}", stacklevel=3)
