"""Which flaws a loss is sensitive to, and in which layers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from hwaware import nn
from hwaware._errors import InputError
from hwaware._parameters import check_count
from hwaware.crossbar._hardware import Hardware
from hwaware.data import Beats
from hwaware.evaluation._dies import Dies
from hwaware.evaluation._metrics import Evaluation
from hwaware.evaluation._monte_carlo import evaluate
from hwaware.nn._chips import layers_of

M = TypeVar("M", bound=nnx.Module)
_FLAWS = (
    "r_row r_col variation cycle_variation lognormal stuck_lrs stuck_hrs programming_noise "
    "read_noise drift mirror_mismatch"
)


def sensitivity(
    loss: Callable[[M], jax.Array], model: M, *, chips: int = 1, dies: Dies | None = None
) -> dict[str, dict[str, float]]:
    """The gradient of a loss with respect to each layer's hardware, as a mean over chips.

    It passes through the exact wire solve. In a spiking network it is a surrogate gradient: trust
    its sign and its ranking of layers more than its size.

    Args:
        loss: A scalar function of the model.
        model: Any model with crossbar layers. It is unchanged.
        chips: How many dies to draw.
        dies: Their seed, any measured maps, and whether to remap.

    Returns:
        For each layer's dotted path, the derivatives in "r_row" and "r_col" (per ohm),
        "on_off_ratio" (with the on resistance fixed) and "variation". Their sums over the layers
        are those of the whole chip.
    """
    dies, model = dies or Dies(), nnx.clone(model)
    dies._check([layer.hardware for layer in layers_of(model)])
    model.eval()
    values = {name: _knobs(layer.hardware) for name, layer in nn.crossbar_layers(model).items()}

    @jax.jit
    @jax.grad
    def gradient(values: Any, model: M) -> jax.Array:
        model = nnx.clone(model)
        for name, layer in nn.crossbar_layers(model).items():
            own, device = dict(values[name]), layer.hardware.device
            own["device"] = device.replace(r_off=device.r_on * own.pop("on_off_ratio"))
            layer._crossbar.set_hardware(layer.hardware.replace(**own))
        return loss(model)

    numbers = range(check_count("chips", chips))
    each = [jax.device_get(gradient(values, dies.mount(model, number))) for number in numbers]
    if not np.isfinite(jax.tree.leaves(each)).all():
        raise InputError("the loss has no finite gradient on this hardware")
    mean = jax.tree.map(lambda *chips: float(np.mean(chips)), *each)
    return {name: {knob: mean[name][knob] for knob in knobs} for name, knobs in values.items()}


def _knobs(hardware: Hardware) -> dict[str, jax.Array]:
    ratio = hardware.device.r_off / hardware.device.r_on
    knobs = {"r_row": hardware.r_row, "r_col": hardware.r_col, "on_off_ratio": ratio}
    knobs["variation"] = hardware.variation
    return {name: jnp.asarray(value) for name, value in knobs.items()}


def layer_scores(
    model: nn.DiSNN, beats: Beats, *, chips: int, dies: Dies, calibration: Beats | None = None
) -> dict[str, Evaluation]:
    """Scores with the flaws in "none" of the layers, in each layer alone, and in "all".

    A layer without flaws keeps its coding, on/off ratio and converters. It has no wire resistance,
    variation, faults, noise or drift.
    """
    if dies.faults is not None or dies.conductances is not None:
        raise InputError("a measured map covers every layer, so it cannot be tried layer by layer")
    names = list(nn.crossbar_layers(model))
    scores = {}
    for label, flawed in {"all": names, "none": [], **{name: [name] for name in names}}.items():
        copy = nnx.clone(model)
        for name, layer in nn.crossbar_layers(copy).items():
            layer._crossbar.set_hardware(_scaled(layer.hardware, float(name in flawed)))
        own = dies if label == "all" else dies._for(layer.hardware for layer in copy.layers)
        scores[label] = evaluate(copy, beats, chips=chips, dies=own, calibration=calibration)
    return scores


def _scaled(hardware: Hardware, factor: float) -> Hardware:
    """Flaws times `factor`. A zero stays an array, so that every case shares compiled code."""

    def scale(path: Any, leaf: float) -> Any:
        names = [getattr(key, "name", None) for key in path]
        flaw = names[0] in _FLAWS.split() or ("noise" in names and "g_ref" not in names)
        return np.float64(leaf * (factor if flaw else 1)) if np.any(leaf) else leaf

    return jax.tree.map_with_path(scale, hardware)
