"""hwaware beside its peers: the same network, batch and cores, timed in turns. Run it alone.

The first run installs the peers in `.peers`. Linux only, since it pins processes to cores.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from flax import nnx

sys.path.insert(0, str(Path(__file__).parents[1]))  # the checkout, as under `python -m`

import hwaware
from evaluate.speed.converted import converted, waits
from evaluate.speed.converted_task import converted_inputs
from evaluate.speed.ours import kernels
from evaluate.speed.racing import Case, agree, race
from evaluate.speed.recurrent_task import recurrent_inputs
from evaluate.speed.worker import BATCH, Worker

PEERS = Path(__file__).parents[1] / ".peers"
INSTALLS = (
    "torch==2.13.0 snntorch==1.0.0 numpy scipy loguru tqdm pathvalidate sigfig",
    "protobuf requests matplotlib",
    "spyx==1.0.0 jax==0.10.1 flax==0.12.8",
    "--no-deps spikingjelly==2.0.0 aihwkit==1.1.0 aihwkit-lightning==2.1.0 badcrossbar==1.1.0",
)
GROUPS: tuple[str, ...] = ("train", "infer", "hardware", "chips", "recurrent", "wires", "scaling")
GROUPS += ("converted", "waits", "commands")
TEST_BEATS, BEATS_A_CHIP = 20_480, 2048  # the first is about the test split of MIT-BIH
CHIPS_A_ROUND = 4
# What `torch.compile` takes. A whole network's training compiles for minutes, and is slower.
COMPILED = {"train": ("", "neurons"), "evaluate": ("", "neurons", "whole")}


def install() -> Path:
    record = PEERS / "installed"
    if not record.exists() or record.read_text() != str(INSTALLS):
        subprocess.run([sys.executable, "-m", "venv", PEERS], check=True)
        for packages in INSTALLS:
            subprocess.run([PEERS / "bin/pip", "install", "--quiet", *packages.split()], check=True)
        record.write_text(str(INSTALLS))
    return PEERS / "bin/python"


def write_shared(path: Path) -> None:
    """Weights, beats and an array, for both sides."""
    model, random = hwaware.nn.DiSNN(rngs=nnx.Rngs(0)), np.random.default_rng(0)
    beats = hwaware.data.load_beats("synthetic", hwaware.data.Task())
    codes = {}
    for name, kernel in kernels(model).items():
        weights = np.asarray(kernel[...])
        # A little more drive, so that spikes reach the outputs of an untrained network.
        extra = (random.random(weights.shape) < 0.1) & ("adaptive" not in name)
        codes[name] = np.clip(np.round(weights) + extra, -8, 7)
    network = model.network
    spikes = hwaware.nn.sigma_delta_encode(beats.signal[:BATCH], network.time_steps).swapaxes(0, 1)
    constants = {name: getattr(network, name) for name in ("thresholds", "pools", "decay", "beta")}
    g, volts = random.choice([1e-4, 1e-6], (128, 128)), random.uniform(0, 0.2, (1000, 128))
    inputs = {"x": beats.signal, "labels": beats.label, "spikes": spikes, "g": g, "volts": volts}
    inputs |= recurrent_inputs(random) | converted_inputs(random)
    np.savez(path, steps=network.time_steps, ohms=[0.5, 1.49], **inputs, **constants, **codes)


def commands(rounds: int) -> None:
    print("\nCommands, seconds: median, min, max, first")
    program = Path(sys.executable).with_name("hwaware")
    for line in ("--help", "evaluate mspan --data synthetic --limit 100"):
        times = []
        for _ in range(rounds + 1):
            began = time.perf_counter()
            subprocess.run([program, *line.split()], check=True, capture_output=True)
            times.append(time.perf_counter() - began)
        figures = np.median(times[1:]), min(times[1:]), max(times[1:]), times[0]
        print(f"hwaware {line:46}", *(f"{value:6.2f}" for value in figures))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=GROUPS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=float, default=2.0, help="the least length of a round")
    options = parser.parse_args()
    only, timing = options.only, (options.rounds, options.seconds)
    cores = len(os.sched_getaffinity(0))

    with tempfile.TemporaryDirectory() as folder:
        write_shared(shared := Path(folder) / "shared.npz")
        workers = [Worker(install(), "peers", shared, cores)]

        def ours(cores: int = cores) -> Worker:
            workers.append(Worker(sys.executable, "ours", shared, cores))
            return workers[-1]

        def peers(job: str, libraries: str, **settings: Any) -> list[Case]:
            suffix = " + aihwkit-lightning" * ("analog" in settings)
            return [
                Case(f"{name}{suffix}{part and f', {part} compiled'}", workers[0], job, own)
                for name in libraries.split()
                for part in COMPILED[job]
                for own in [{"library": name, "compiled": part, **settings}]
            ]

        main, trainer = ours(), ours()
        race("Float32 matmul, GFLOP/s", [Case("all cores", main, "matmul", {})], *timing)
        if {"train", "infer", "hardware"} & set(only):
            ideal = Case("hwaware, ideal", trainer, "train", {"hardware": "ideal", "check": True})
        if "train" in only:
            others = peers("train", "snntorch spikingjelly")
            agree(ideal, others, 0.01)
            one = Case("hwaware, ideal, one core", ours(1), "train", {"hardware": "ideal"})
            race(f"Training, beats/s on {cores} cores", [ideal, *others, one], *timing)
        if "infer" in only:
            others = peers("evaluate", "snntorch spikingjelly", beats=8 * BATCH)
            agree(ideal, others, 0.01)
            settings = {"hardware": "ideal", "beats": TEST_BEATS}
            mine = Case("hwaware, ideal", main, "evaluate", settings)
            race("Inference, beats/s", [mine, *others], *timing)
        if "hardware" in only:
            mine = Case("hwaware, faulty chips with wires", trainer, "train", {"hardware": "mspan"})
            others = [*peers("train", "snntorch", analog=True), ideal]
            race("Hardware-aware training, beats/s", [mine, *others], *timing)
        if "chips" in only:
            size = {"beats": BEATS_A_CHIP, "chips": CHIPS_A_ROUND}
            trials = peers("evaluate", "snntorch", analog=True, beats=8 * BATCH)
            race("The peer's best setting for evaluation, beats/s", trials, 2, options.seconds)
            best = max(trials, key=lambda case: case.median)
            mine = Case("hwaware, exact readout", main, "evaluate", {"hardware": "mspan", **size})
            other = Case(best.name, best.worker, best.job, best.settings | size)
            chips = CHIPS_A_ROUND * options.rounds
            race(
                f"Evaluation, {chips} chips of {BEATS_A_CHIP} beats, beats/s",
                [mine, other],
                *timing,
            )
        if "recurrent" in only:
            workers += (spyx := [Worker(install(), "spyx_peers", shared, cores) for _ in range(2)])
            recurrent(ours(), workers[0], spyx, *timing)
        if "wires" in only:
            mine = Case("hwaware", main, "wires", {})
            others = [
                Case(f"badcrossbar, {name} inputs", workers[0], "wires", {"unit_inputs": unit})
                for name, unit in (("1000", False), ("128 unit", True))
            ]
            agree(mine, others, 1e-4)
            race(
                "Currents of a 128 x 128 array for 1000 inputs, arrays/s", [mine, *others], *timing
            )
        if "scaling" in only:
            scaling(ours(), trainer, *timing)
        for worker in workers:
            worker.close()
        if "converted" in only:
            converted(install(), shared, *timing)
        if "waits" in only:
            waits(shared, options.rounds)
    if "commands" in only:
        commands(options.rounds)


def recurrent(ours: Worker, torch: Worker, spyx: list[Worker], rounds: int, seconds: float) -> None:
    """Spyx runs as it comes, and also split over the cores by hand, as `train_model` does."""
    mine = Case("hwaware, ideal", ours, "recurrent", {"hardware": "ideal"})
    others = [
        Case(name + ", step compiled" * flag, torch, "recurrent", own)
        for name in ("snntorch", "spikingjelly")
        for flag in (False, True)
        for own in [{"library": name, "compiled": flag}]
    ]
    others += [
        Case(name, worker, "recurrent", {"split": worker is spyx[1], "hoisted": hoisted})
        for worker, how in zip(spyx, ("", ", split by hand"), strict=True)
        for hoisted in (False, True)
        for name in [f"spyx{how}{', inputs at once' * hoisted}"]
    ]
    agree(mine, others, 0.01)
    faulty = Case("hwaware, faulty chips with wires", ours, "recurrent", {"hardware": "mspan"})
    race("Training a recurrent network, sequences/s", [mine, faulty, *others], rounds, seconds)


def scaling(evaluator: Worker, trainer: Worker, rounds: int, seconds: float) -> None:
    """How much longer ten times the work takes."""
    small = {"hardware": "mspan", "beats": 1024, "chips": 2, "time_steps": 25}

    def tenfold(name: str) -> Case:
        return Case(
            f"ten times the {name}", evaluator, "evaluate", small | {name: 10 * small[name]}
        )

    base = Case("2 chips, 1024 beats, 25 time_steps", evaluator, "evaluate", small)
    base.time(5)  # until the allocator has settled
    chips = tenfold("chips")
    more = Case("", evaluator, "evaluate", small | {"chips": 100})
    peaks = (f"{case.last['peak_gb']:.2f}" for case in (base, chips, more))
    print("\nPeak GB after 2, 20 and 100 chips:", *peaks)
    beats, steps = tenfold("beats"), tenfold("time_steps")
    race("Scaling of evaluation, beats/s", [base, chips, beats, steps], rounds, seconds)
    growth = [10 * base.median / chips.median, 10 * base.median / beats.median]
    print("The time grows by", *(f"{x:.1f}" for x in (*growth, base.median / steps.median)))
    cases = [
        Case(f"{count} time steps", trainer, "train", {"hardware": "mspan", "time_steps": count})
        for count in (25, 250)
    ]
    race("Scaling of training, beats/s: the time grows by the ratio", cases, rounds, seconds)


if __name__ == "__main__":
    main()
