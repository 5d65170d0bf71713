"""Which flaws a loss is sensitive to, and in which layers."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from flax import nnx

from hwaware import nn
from hwaware._errors import InputError
from hwaware._parameters import check_count
from hwaware.crossbar._internal import changed, knobs_of, with_flaws_times
from hwaware.data import Examples
from hwaware.evaluation._dies import Dies, check_dies, dies_for
from hwaware.evaluation._metrics import Evaluation
from hwaware.evaluation._monte_carlo import evaluate
from hwaware.nn._internal import change_hardware, layers_of

M = TypeVar("M", bound=nnx.Module)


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
        "on_off_ratio" (with the on resistance fixed) and "variation", in any series resistance
        that is set, and in each real field of your own flaws, as "FLAW.NAME". Their sums over the
        layers are those of the whole chip.
    """
    dies, model = dies or Dies(), nnx.clone(model)
    check_dies(dies, [layer.hardware for layer in layers_of(model)])
    model.eval()
    values = {name: knobs_of(layer.hardware) for name, layer in nn.crossbar_layers(model).items()}

    @jax.jit
    @jax.grad
    def gradient(values: Any, parts: Any) -> jax.Array:
        model = nnx.merge(*parts, copy=True)  # As a pytree, it would lose what its modules share.
        change_hardware(model, lambda name, hardware: changed(hardware, values[name]))
        return loss(model)

    numbers = range(check_count("chips", chips))
    each = [jax.device_get(gradient(values, nnx.split(dies.mount(model, n)))) for n in numbers]
    if not np.isfinite(jax.tree.leaves(each)).all():
        raise InputError("the loss has no finite gradient on this hardware")
    mean = jax.tree.map(lambda *chips: float(np.mean(chips)), *each)
    return {name: {knob: mean[name][knob] for knob in knobs} for name, knobs in values.items()}


def layer_scores(
    model: nnx.Module, examples: Examples, *, chips: int, dies: Dies
) -> dict[str, Evaluation]:
    """Scores with the flaws in "none" of the layers, in each layer alone, and in "all".

    A layer without flaws keeps its coding, on/off ratio and converters. It has no wire resistance,
    variation, faults, noise or drift. Only "all" has the neurons' mismatch, which is no layer's.
    """
    if dies.faults is not None or dies.conductances is not None:
        raise InputError("a measured map covers every layer, so it cannot be tried layer by layer")
    names = list(nn.crossbar_layers(model))

    def scores(flawed: list[str]) -> Evaluation:
        copy = nnx.clone(model)
        if flawed is not names:
            change_hardware(copy, lambda _, x: x.replace(threshold_mismatch=0, decay_mismatch=0))
        change_hardware(copy, lambda n, own: with_flaws_times(own, float(n in flawed), wires=True))
        designs = [layer.hardware for layer in layers_of(copy)]
        own = dies if flawed is names else dies_for(dies, designs)
        return evaluate(copy, examples, chips=chips, dies=own)

    return {"all": scores(names), "none": scores([]), **{name: scores([name]) for name in names}}
