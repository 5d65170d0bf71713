"""What the commands that run a checkpoint on labelled beats share."""

import dataclasses
import warnings
from typing import Annotated, Any

import numpy as np
import tyro

from hwaware._errors import InputError
from hwaware._parameters import check_count
from hwaware.cli._command import PlotOptions
from hwaware.cli._hardware import ChipOptions
from hwaware.cli._machines import MachineOptions
from hwaware.crossbar._internal import Hardware
from hwaware.data import Beats, load_beats, split_beats
from hwaware.evaluation import Dies
from hwaware.nn import DiSNN
from hwaware.training import Checkpoint, read_checkpoint

CheckpointName = Annotated[str, tyro.conf.Positional, tyro.conf.arg(metavar="CHECKPOINT")]
DataName = Annotated[str, tyro.conf.arg(metavar="DATA")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class BeatOptions(PlotOptions):
    """A checkpoint, and the beats to run it on."""

    checkpoint: CheckpointName
    """A run's folder, or a shipped model: mspan, robust or inter-patient."""
    data: DataName
    """A folder of annotated WFDB records, mitdb (downloaded once) or synthetic."""
    limit: Annotated[int | None, tyro.conf.arg(metavar="BEATS")] = None
    """Use a uniform random sample of this many beats."""
    all_beats: bool = False
    """Use every annotated beat, and not only the test split."""
    validation: bool = False
    """Use the validation split, to tune without touching the test split."""
    lead: str | None = None
    """The signal to read, where the records do not have the model's lead."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class StudyOptions(MachineOptions, ChipOptions, BeatOptions):
    """A checkpoint, its beats, its chips and the devices to run on."""


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """What those options name. `calibration` is the training split."""

    checkpoint: Checkpoint
    model: DiSNN
    hardware: Hardware
    dies: Dies
    beats: Beats
    calibration: Beats
    part: str

    @property
    def caption(self) -> str:
        """Which beats these are, for a title."""
        kind = "synthetic beats" if self.beats.synthetic else "beats"
        return f"{len(self.beats)} {kind} ({self.part})"

    def title(self, name: str, chips: int) -> str:
        """What was run, for a table or a plot."""
        return f"{name} on {self.caption}, {chips} chip{'s' * (chips > 1)}"

    def context(self) -> dict[str, Any]:
        """The JSON keys that say what was run."""
        return {
            "beats": len(self.beats),
            "part": self.part,
            "synthetic": self.beats.synthetic,
            "hardware": self.hardware.to_dict(),
        }


def open_study(options: StudyOptions, hardware: Hardware | None = None) -> Study:
    """Start the devices, and read the checkpoint and its beats."""
    options.start()
    if options.limit is not None:
        check_count("--limit", options.limit)
    if options.all_beats and options.validation:
        raise InputError("give --all-beats or --validation, not both")
    hardware = hardware or options.hardware_from()
    checkpoint = read_checkpoint(options.checkpoint)
    task = checkpoint.recipe.task
    beats = load_beats(options.data, task.replace(lead=options.lead or task.lead))
    if beats.synthetic != checkpoint.synthetic:
        kinds = ("real", "synthetic")
        warnings.warn(
            f"the model was trained on {kinds[checkpoint.synthetic]} beats, and these are "
            f"{kinds[beats.synthetic]}: the scores say little",
            stacklevel=2,
        )
    split = split_beats(beats, task)
    part = "all" if options.all_beats else "validation" if options.validation else "test"
    chosen = beats if options.all_beats else getattr(split, part)
    if len(chosen) == 0:
        raise InputError(f"no beat of {options.data} is in the {part} split: try --all-beats")
    if options.limit is not None and options.limit < len(chosen):
        sample = np.random.default_rng(options.seed).choice(len(chosen), options.limit, False)
        chosen = chosen.take(np.sort(sample))
    model = checkpoint.model(hardware)
    return Study(checkpoint, model, hardware, options.dies(model), chosen, split.train, part)


def percent(share: float | None) -> str:
    """A share, for people."""
    return "-" if share is None else f"{100 * share:.2f}%"
