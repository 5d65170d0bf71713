"""What a DiSNN needs of the accumulator that joins a neuron's reads, on MIT-BIH.

shipped: the shipped models on a chip without one, which rectifies each read.
size:    `mspan` with accumulators that saturate and leak.
train:   the recipe `quick`, trained and scored with an accumulator and without.
"""

import argparse
import tempfile

import numpy as np

import hwaware
from hwaware.data import Beats, Task, load_beats, split_beats
from hwaware.evaluation import evaluate
from hwaware.training import read_checkpoint, read_recipe, train

MSPAN = hwaware.Hardware.preset("mspan")
SIZES = [(64, 1e-4), (128, 1e-4), (256, 1e-4), (256, 1e-3), (256, 3e-3), (256, 1e-2)]


def scored(task: Task, options: argparse.Namespace) -> Beats:
    beats = getattr(split_beats(load_beats(options.data, task), task), options.part)
    size = min(options.limit or len(beats), len(beats))
    return beats.take(np.sort(np.random.default_rng(0).choice(len(beats), size, False)))


def row(name: str, model: hwaware.nn.DiSNN, beats: Beats, hardware: hwaware.Hardware) -> None:
    scores = evaluate(model, beats, hardware, chips=10 if hardware.variation else 1).to_dict()
    keys = "accuracy", "balanced_accuracy", "majority_baseline"
    each = " / ".join(f"{100 * (share or 0):.1f}" for share in scores["sensitivity"].values())
    label = f"{name}, {len(beats)}{' synthetic' * beats.synthetic} beats"
    print(
        "|", " | ".join([label, *(f"{100 * scores[k]:.2f}" for k in keys), each]), "|", flush=True
    )


def shipped(options: argparse.Namespace) -> None:
    for name in ("mspan", "robust", "inter-patient"):
        checkpoint = read_checkpoint(name)
        beats = scored(checkpoint.recipe.task, options)
        row(name, checkpoint.model(), beats, MSPAN.replace(rectify_reads=True))


def size(options: argparse.Namespace) -> None:
    checkpoint = read_checkpoint("mspan")
    model, beats = checkpoint.model(), scored(checkpoint.recipe.task, options)
    row("plain sum", model, beats, MSPAN)
    for limit, leak in [options.only] if options.only else SIZES:
        hardware = MSPAN.replace(accumulator_range=limit, accumulator_leak=leak)
        row(f"range {limit:g}, leak {leak:g}", model, beats, hardware)


def trained(options: argparse.Namespace) -> None:
    quick = read_recipe("quick")
    everything, beats = load_beats(options.data, quick.task), scored(quick.task, options)
    for name, rectify in (("with an accumulator", False), ("without", True)):
        recipe = quick.replace(hardware=quick.hardware.replace(rectify_reads=rectify))
        with tempfile.TemporaryDirectory() as folder:
            train(recipe, everything, folder)
            model = hwaware.load(folder)
        row(name, model, beats, recipe.hardware)


def main() -> None:
    studies = {"shipped": shipped, "size": size, "train": trained}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--data", default="mitdb")
    parser.add_argument("--part", choices=("test", "validation"), default="test")
    parser.add_argument("--limit", type=int, help="score a random sample of so many beats")
    parser.add_argument("--only", type=float, nargs=2, metavar=("RANGE", "LEAK"), help="for size")
    options = parser.parse_args()
    if options.only and options.study != "size":
        parser.error("--only is for the study size")
    hwaware.use_all_cores(1)
    print("| run | accuracy | balanced | always N | sensitivity |")
    studies[options.study](options)


if __name__ == "__main__":
    main()
