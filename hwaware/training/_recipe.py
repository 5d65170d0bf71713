"""Everything that decides a training run, but for its data and its seed."""

from pathlib import Path

from flax import nnx

from hwaware._errors import InputError
from hwaware._parameters import Parameters, choice, count, number, numbers, part
from hwaware.crossbar._internal import Hardware, with_severity
from hwaware.data import Task
from hwaware.data._internal import read_settings
from hwaware.evaluation._internal import rhythm_levels
from hwaware.nn import DiSNN, Network
from hwaware.training._shipped import locate


class Augmentation(Parameters):
    """Random changes to each training beat. Each field is a standard deviation.

    Attributes:
        shift: Of the R peak's position, in samples.
        stretch: Of the logarithm of the time scale.
        gain: Of the logarithm of the amplitude, about the beat's median.
        wander: Of a smooth baseline, as a share of the input range.
        noise: Of white noise, as a share of the input range.
        rhythm: Of the logarithm of each RR interval.
    """

    shift: float = number(0.0, least=0)
    stretch: float = number(0.0, least=0, most=1)
    gain: float = number(0.0, least=0, most=1)
    wander: float = number(0.0, least=0, most=1)
    noise: float = number(0.0, least=0, most=1)
    rhythm: float = number(0.0, least=0, most=1)


class Recipe(Parameters):
    """How a DiSNN is trained.

    Attributes:
        steps: Updates with Adam. Each draws a new batch and a new chip.
        batch_size: Beats in a batch, over all devices.
        learning_rate: Its peak, in 4-bit codes. It then falls along a cosine to zero.
        warmup: The share of the steps over which it rises.
        weight_decay: As in AdamW.
        loss: "rate" is MSPAN's Eq. 11. "cross-entropy" takes the rates as logits.
        logit_scale: The factor on those rates; 10 if not given.
        energy_weight: Add this many times the logarithm of a beat's nanojoules, by the cost
            model, to the loss. With 0.1, halving the energy is worth 0.07 of loss.
        balance: A class of n beats is drawn in proportion to n ** (1 - balance).
        class_weights: Further factors on how often each class is drawn.
        wires: The "fast" closed form with a straight-through gradient, or the "exact" solve.
        severity: Each step multiplies the hardware's variation and fault rates by a uniform draw
            between these two numbers.
        chip: Fine-tune for one die alone: the first one that this seed gives in evaluation.
        task: The beats and their split.
        network: The layers and neurons.
        hardware: The chips that are sampled.
        augmentation: Random changes to the beats.
    """

    steps: int = count(1000, most=2**30)
    batch_size: int = count(32, most=2**16)
    learning_rate: float = number(0.03, above=0)
    warmup: float = number(0.02, least=0, most=0.9)
    weight_decay: float = number(0.0, least=0)
    loss: str = choice("cross-entropy", "rate")
    logit_scale: float | None = number(None, above=0)
    energy_weight: float = number(0.0, least=0)
    balance: float = number(0.3, least=0, most=1)
    class_weights: tuple[float, ...] | None = numbers(None, above=0)
    wires: str = choice("fast", "exact")
    severity: tuple[float, ...] = numbers((1.0, 1.0), least=0)
    chip: int | None = count(None, least=0, most=2**31 - 1)
    task: Task = part(Task, Task())
    network: Network = part(Network, Network())
    hardware: Hardware = part(Hardware, Hardware.preset("mspan"))
    augmentation: Augmentation = part(Augmentation, Augmentation())

    def _check(self) -> None:
        if self.logit_scale is not None and self.loss != "cross-entropy":
            raise InputError("logit_scale has no effect on the rate loss")
        if self.class_weights is not None and len(self.class_weights) != len(self.task.classes):
            raise InputError(f"class_weights needs one number each for {self.task.classes}")
        if len(self.severity) != 2 or self.severity[0] > self.severity[1]:
            raise InputError("severity must be two numbers, the lower first")
        if self.chip is not None and self.severity != (1, 1):
            raise InputError("one chip has one severity: leave out severity or chip")
        if self.augmentation.rhythm and not self.network.side_inputs:
            raise InputError("augmentation.rhythm has no effect without network.side_inputs")
        try:
            with_severity(self.hardware, self.severity[1])
        except InputError as error:
            raise InputError(f"at severity {self.severity[1]:g}, {error}") from None
        rhythm_levels(self.network)
        self.network._stages(self.task.length, len(self.task.classes))

    def _model(self, seed: int, hardware: Hardware | None = None, fast: bool = False) -> DiSNN:
        return DiSNN(
            self.network,
            hardware=hardware or self.hardware,
            length=self.task.length,
            classes=len(self.task.classes),
            fast=fast,
            rngs=nnx.Rngs(seed),
        )


def read_recipe(name_or_path: str | Path) -> Recipe:
    """A recipe from a TOML file, or a shipped one by name."""
    return read_settings(locate("recipe", name_or_path), Recipe, "recipe")
