"""The cost of a DiSNN on beats."""

from hwaware import nn
from hwaware.crossbar import Cost, Technology
from hwaware.data import Beats
from hwaware.evaluation._dies import Dies
from hwaware.evaluation._inputs import network_inputs
from hwaware.evaluation._monte_carlo import prepared


def beat_cost(
    model: nn.DiSNN,
    beats: Beats,
    *,
    technology: Technology | None = None,
    dies: Dies | None = None,
    calibration: Beats | None = None,
) -> Cost:
    """The cost of a mean beat on the first die. The arguments are as in `evaluate`."""
    model, dies = prepared(model, None, calibration), dies or Dies()
    dies._check(layer.hardware for layer in model.layers)
    inputs = network_inputs(model.network, beats)
    return nn.cost(dies.mount(model, 0), *inputs, technology=technology)
