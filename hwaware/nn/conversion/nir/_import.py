"""A NIR file as a module."""

import dataclasses
import math
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.nn.conversion.nir._assembly import assemble
from hwaware.nn.conversion.nir._file import read_graph
from hwaware.nn.conversion.nir._model import NirModel
from hwaware.nn.conversion.nir._neurons import FIRING, Stepping

DT = 1e-4  # seconds: the step of the NIR paper, and the only one that snnTorch reads
_NAMED = re.compile(r"(.*\.nir)(?::([^:/\\]*))?", re.IGNORECASE | re.DOTALL)
_TRUTH = {"false": False, "true": True}


def from_nir(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    reset: str = "zero",
    spikes: bool = False,
) -> NirModel:
    """A digital, trainable module that runs a graph in NIR, the format for spiking networks.

    It takes `(batch, time, ...)` for each input, in the order of their names and with NIR's axes,
    channels first. It gives the output at every step, or a tuple of several. As with the neurons,
    `run(inputs, state)` takes a stream in chunks. The layers are in the dictionary `nodes`.

    Args:
        path: The file.
        dt: The seconds of one Euler step. It must be the step that the network was trained with.
            The default is the one that the file states, or else 1e-4.
        reset: "zero" sets a membrane that fires to the file's `v_reset`. "subtract" takes the
            threshold from it, which a file cannot state.
        spikes: A promise that the inputs are 0 or 1, so that a crossbar needs no DAC for them.

    Raises:
        InputError: The file is damaged or too large, has nodes that are not supported, or has a
            time constant below `dt`.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"from_nir takes a file, as from nir.write, not a {type(path).__name__}")
    return _read(path, dt, reset, spikes)


def nir_file(text: object) -> Path | None:
    """The file, if this is FILE.nir or FILE.nir:OPTION=VALUE,..."""
    found = _NAMED.fullmatch(str(text))
    return Path(found[1]) if found and not Path(str(text)).is_dir() else None


def scoring_graph(text: object) -> NirModel:
    """The model that such a text names, as the commands need it: it gives scores of classes."""
    options = _options(text)
    model = _read(
        nir_file(text), options.get("dt"), options.get("reset", "zero"), options.get("spikes")
    )
    model._wiring = dataclasses.replace(model._wiring, scores=True)
    return model


def as_trained(text: str, trained: str) -> str:
    """FILE.nir:OPTIONS. Those that it leaves out are as in the name that a run was trained by."""
    if not _NAMED.fullmatch(trained):
        return text
    options = (earlier := _options(trained)) | _options(text)
    if changed := [name for name in options if options[name] != earlier.get(name)]:
        warnings.warn(f"{' and '.join(changed)}: not as in training, from {trained}", stacklevel=4)
    return f"{nir_file(text)}:" + ",".join(f"{name}={value}" for name, value in options.items())


def _options(text: object) -> dict[str, Any]:
    found, options = _NAMED.fullmatch(str(text)), dict[str, Any]()
    assert found is not None
    for option in filter(None, (found[2] or "").split(",")):
        name, _, value = option.partition("=")
        try:
            readers: Any = {"dt": float, "reset": str, "spikes": _TRUTH.__getitem__}
            options[name] = readers[name](value.lower())
        except (KeyError, ValueError):
            known = "dt=SECONDS, reset=subtract and spikes=true"
            raise InputError(f"a NIR file takes {known}, not {option!r}") from None
    return options


def _read(path: Any, dt: float | None, reset: str, spikes: bool | None) -> NirModel:
    """What is None is taken from the file."""
    dt = None if dt is None else float(check_number("dt", dt, above=0))
    if reset not in ("zero", "subtract"):
        raise InputError(f"reset must be 'zero' or 'subtract', not {reset!r}")
    if spikes not in (None, False, True):
        raise InputError(f"spikes must be True or False, not {spikes!r}")
    try:
        graph = read_graph(Path(path))
        if (stated := graph.metadata.get("dt")) is not None:
            stated = float(np.min(check_number("its dt", stated, above=0)))
        dt = dt or stated or DT
        if reset == "subtract" and not any(map(graph.named, FIRING)):
            raise InputError("reset has no effect, since it has no neurons that fire")
        # Sinabs, Norse and snnTorch write r = 1 for a neuron that adds its input at each step.
        units = [np.all(graph.nodes[name].fields.get("r") == 1) for name in graph.named("IF")]
        in_steps = units and all(units) and stated is None
        spikes = "encoder" in graph.metadata if spikes is None else bool(spikes)
        layers, wiring = assemble(graph, Stepping(dt, 1.0 if in_steps else dt, reset), spikes)
    except (InputError, OSError) as error:
        raise InputError(f"cannot read {path}: {error}") from error
    if stated is not None and not math.isclose(stated, dt, rel_tol=1e-6):
        warnings.warn(f"{path} states dt={stated:g} s, and is run with {dt:g} s", stacklevel=3)
    return NirModel(layers, wiring)
