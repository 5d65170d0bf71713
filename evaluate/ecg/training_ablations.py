"""What two choices in training cost in accuracy, from full runs that differ in that choice alone.

speed:  the fast wires and straight-through gradient, against differentiating the exact solve.
energy: the energy term against none, on a small network with the paper's signed codes and chip.
energy-quick: the same on the recipe `quick`, whose inputs and codes are sparse already.
"""

import argparse
import tempfile

import hwaware
from hwaware.data import load_beats, split_beats
from hwaware.evaluation import evaluate, network_inputs
from hwaware.training import Recipe, read_recipe, train


def run(name: str, recipe: Recipe, options: argparse.Namespace) -> None:
    beats = load_beats(options.data, recipe.task)
    with tempfile.TemporaryDirectory() as folder:
        speed = train(recipe, beats, folder).beats_per_second
        model = hwaware.load(folder)
    scored = getattr(split_beats(beats, recipe.task), options.part)
    chips = 10 if recipe.hardware.variation else 1
    scores = evaluate(model, scored, recipe.hardware, chips=chips).to_dict()
    sample = scored.take(slice(0, None, max(1, len(scored) // 256)))
    energy = hwaware.nn.cost(model, *network_inputs(model.network, sample)).to_dict()["energy_j"]
    shares = [
        f"{100 * scores[k]:.2f}" for k in ("accuracy", "balanced_accuracy", "majority_baseline")
    ]
    each = " / ".join(f"{100 * (share or 0):.1f}" for share in scores["sensitivity"].values())
    label = f"{name}, synthetic" if beats.synthetic else name
    print(
        "|",
        " | ".join([label, *shares, each, f"{1e9 * energy:.0f}", f"{speed:.0f}"]),
        "|",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=("speed", "energy", "energy-quick"))
    parser.add_argument("--data", default="mitdb")
    parser.add_argument("--part", choices=("test", "validation"), default="test")
    parser.add_argument("--weights", type=float, nargs="+", default=(0, 0.06, 0.15))
    options = parser.parse_args()
    hwaware.use_all_cores()
    quick = read_recipe("quick")
    print("| run | accuracy | balanced | always N | sensitivity | nJ a beat | beats/s |")
    if options.study == "speed":
        narrow = quick.network.replace(channels=(16, 16), hidden=(32,))
        for wires in ("fast", "exact"):
            run(f"{wires} wires", quick.replace(network=narrow, wires=wires), options)
    else:
        if options.study == "energy":
            paper = {"amplitude": True, "level_gains": (), "nonnegative": False, "beta": 0.5}
            network, hardware = quick.network.replace(**paper), hwaware.Hardware.preset("mspan")
            quick = quick.replace(network=network, hardware=hardware, severity=(1, 1))
        for weight in options.weights:
            run(f"energy_weight {weight}", quick.replace(energy_weight=weight), options)


if __name__ == "__main__":
    main()
