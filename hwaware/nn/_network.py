"""The shape and constants of a DiSNN."""

from typing import NamedTuple

from hwaware._errors import InputError
from hwaware._parameters import Parameters, choice, count, counts, flag, number, numbers
from hwaware.crossbar._internal import Sliding
from hwaware.nn._surrogates import SURROGATES
from hwaware.nn.kernels._stage import Stage

WEIGHT_RANGE = 8.0
_MOST_WEIGHTS = 2**28
_BACKWARD_LEAK = 0.1


class Plan(NamedTuple):
    """The shapes of a DiSNN's layers, and how many of the first are convolutions."""

    stages: tuple[Stage, ...]
    convolutions: int


class Network(Parameters):
    """The layers and neurons of a `DiSNN`. The defaults are the network of MSPAN, Figs. 2-3.

    Weights run from -8 to 7, in steps of one 4-bit code, and thresholds are in the same unit.

    Attributes:
        time_steps: The length of each spike train.
        encoder: "poisson" or "sigma-delta".
        amplitude: Whether the signal itself is an input channel.
        level_gains: For each, two more channels: the signal's distance above and below its own
            mean, times the gain.
        slope_gains: For each, two more channels: its rise and its fall from sample to sample.
        side_inputs: Further values in [0, 1], encoded alike, for the first fully connected layer.
        channels: The outputs of each convolution.
        kernels: Their taps. Convolutions are not padded.
        strides: Their strides. Empty means 1 throughout.
        pools: The width of the max pool after each; 1 is none.
        hidden: The sizes of the fully connected layers before the last.
        population: Output neurons for each class.
        thresholds: One for each layer. The neuron circuit offers four, so at most four may differ.
        beta: The strength of the adaptive unit (Eq. 16). With 0 it has no cells.
        nonnegative: Train both kernels within 0 to 7, so that no sign cell is on.
        decay: As in `LIF`, like `rectify`, `surrogate`, `surrogate_width` and `backward_leak`.
    """

    time_steps: int = count(25, most=4096)
    encoder: str = choice("poisson", "sigma-delta")
    amplitude: bool = flag(True)
    level_gains: tuple[float, ...] = numbers((), above=0)
    slope_gains: tuple[float, ...] = numbers((), above=0)
    side_inputs: int = count(0, least=0, most=4096)
    channels: tuple[int, ...] = counts((4, 16, 16, 16, 32), most=4096)
    kernels: tuple[int, ...] = counts((3, 3, 3, 2, 2))
    strides: tuple[int, ...] = counts(())
    pools: tuple[int, ...] = counts((1, 2, 1, 1, 2))
    hidden: tuple[int, ...] = counts((128,), most=16384)
    population: int = count(1, most=256)
    thresholds: tuple[float, ...] = numbers(
        (8.25, 14.25, 24.25, 24.25, 24.25, 160.25, 24.25), above=0
    )
    beta: float = number(0.5, least=0)
    nonnegative: bool = flag(False)
    decay: float = number(0.8, least=0, most=1)
    rectify: bool = flag(True)
    surrogate: str = choice(*SURROGATES)
    surrogate_width: float = number(1.0, above=0)
    backward_leak: float = number(_BACKWARD_LEAK, least=0, most=1)

    _written_if_set = ("rectify",)

    def _check(self) -> None:
        if not self.rectify and self.backward_leak not in (0, _BACKWARD_LEAK):
            raise InputError("backward_leak has no effect without the rectifier")
        if not self.channels:
            raise InputError("channels must list at least one convolution")
        for name in ("kernels", "pools", *["strides"] * bool(self.strides)):
            if len(getattr(self, name)) != len(self.channels):
                raise InputError(f"{name} needs {len(self.channels)} entries, as channels has")
        layers = len(self.channels) + len(self.hidden) + 1
        if len(self.thresholds) != layers:
            raise InputError(f"thresholds needs {layers} entries, one for each layer")
        if len(set(self.thresholds)) > 4:
            raise InputError(
                "the neuron circuit offers four thresholds, so at most four may differ"
            )
        if self.nonnegative and not self.beta:
            raise InputError("nonnegative needs beta above 0, or no weight could inhibit")
        if not (self.amplitude or self.level_gains or self.slope_gains):
            raise InputError("the network has no input: set amplitude, level_gains or slope_gains")

    @property
    def _views(self) -> int:
        """The encoder's channels for each channel of the input."""
        return self.amplitude + 2 * len(self.level_gains + self.slope_gains)

    def _stages(self, length: int, classes: int, channels: int = 1) -> tuple[Stage, ...]:
        channels *= self._views
        strides = self.strides or (1,) * len(self.channels)
        stages, left = [], length
        layers = zip(self.channels, self.kernels, strides, self.pools, strict=True)
        for outputs, taps, stride, pool in layers:
            sliding = Sliding((taps,), (stride,), ((0, 0),), (1,), (1,))
            stages.append(Stage(channels, outputs, (left,), sliding, (pool,)))
            channels, left = outputs, stages[-1].pooled
            if left < 1:
                raise InputError(f"nothing is left of {length} samples after layer {len(stages)}")
        sizes = (channels * left + self.side_inputs, *self.hidden, classes * self.population)
        stages += map(Stage, sizes[:-1], sizes[1:])
        if (weights := sum(stage.rows * stage.outputs for stage in stages)) > _MOST_WEIGHTS:
            raise InputError(
                f"the network's {weights:,} weights pass the limit of {_MOST_WEIGHTS:,}"
            )
        return tuple(stages)


def check_network(network: Network, length: int, classes: int, channels: int) -> None:
    """Refuse a network that cannot be built for such inputs."""
    network._stages(length, classes, channels)
