"""The cost of any model on examples."""

from flax import nnx

from hwaware.crossbar import Cost, Technology
from hwaware.data import Examples
from hwaware.data._internal import arguments
from hwaware.evaluation._dies import Dies, check_dies
from hwaware.evaluation._monte_carlo import prepared
from hwaware.nn._internal import layers_of, mean_cost


def example_cost(
    model: nnx.Module, examples: Examples, technology: Technology, dies: Dies, calibration: Examples
) -> Cost:
    """The cost of a mean example on the first die. The arguments are as in `evaluate`."""
    model = prepared(model, None, calibration)
    check_dies(dies, [layer.hardware for layer in layers_of(model)])
    return mean_cost(dies.mount(model, 0), arguments(examples), technology)
