"""The benchmark's groups for ordinary models: their speed, and the waits before it."""

import os
import sys
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from evaluate.speed.converted_task import AS_THE_PEER
from evaluate.speed.racing import Case, agree, race
from evaluate.speed.worker import Worker

# The first is the one that our figures stand for. A peer gets the quickest, compiled or not.
BATCHES = {
    ("infer", "resnet"): (100, 10),
    ("infer", "transformer"): (32, 8),
    ("train", "resnet"): (64, 16),
    ("train", "perceptron"): (128, 512),
    ("train", "transformer"): (16, 64),
}
EXAMPLES = 10_000  # that `evaluate` scores on one chip, as in the test set of CIFAR-10
# What `use_all_cores` asks of glibc. It helps PyTorch too, whose users rarely set it.
ALLOCATOR = {"MALLOC_MMAP_MAX_": 0, "MALLOC_TRIM_THRESHOLD_": 2**31 - 1, "MALLOC_TOP_PAD_": 2**26}
PEERS = {"infer": "aihwkit", "train": "aihwkit-lightning"}


def converted(python: Path, shared: Path, rounds: int, seconds: float) -> None:
    """`python` is that of the peers."""
    cores = len(os.sched_getaffinity(0))
    for (job, model), batches in BATCHES.items():
        with (
            closing(Worker(sys.executable, "converted_ours", shared, cores)) as ours,
            closing(Worker(python, "converted_peers", shared, cores)) as plain,
            closing(Worker(python, "converted_peers", shared, cores, ALLOCATOR)) as tuned,
        ):
            for of in ("outputs",) if job == "infer" else ("scores", "gradients"):
                asked = "check", {"model": model, "of": of}
                theirs = Case(f"{PEERS[job]}'s {of}", plain, *asked)
                agree(Case(f"hwaware's, {model}", ours, *asked), [theirs], 0.03)
            trials = [
                Case(f"{PEERS[job]}, batch {batch}{', compiled' * flag}", tuned, job, own)
                for batch in batches
                for flag in (False, True)
                for own in [{"model": model, "batch": batch, "compiled": flag}]
            ]
            race(f"The peer's settings: {job}, {model}", trials, 2, seconds / 2)
            cases = [
                case
                for batch in batches[: 1 + (model == "perceptron")]
                for case in _ours(ours, job, model, batch)
            ]
            first, best = (max(x, key=lambda case: case.median) for x in (trials[:2], trials))
            for peer in [first] if first is best else [first, best]:
                cases += [Case(peer.name, plain, job, peer.settings), peer]
                peer.name += ", our allocator"
            race(f"Examples a second: {job}, {model}", cases, rounds, seconds)


def _ours(worker: Worker, job: str, model: str, batch: int) -> Iterator[Case]:
    size: dict[str, Any] = {"model": model, "batch": batch}
    on_mspan = (job, model) in (("infer", "resnet"), ("train", "perceptron"))
    for hardware in ("pcm", AS_THE_PEER, None, *["mspan"] * on_mspan):
        fewer = 10 if hardware == "mspan" else 5 if model == "transformer" else 1
        own = size | {"hardware": hardware}
        own |= {"examples": EXAMPLES // fewer} if job == "infer" else {}
        yield Case(f"{hardware or 'digital'}, batch {batch}", worker, job, own)
    if job == "train":
        yield Case(
            f"pcm, batch {batch}, train_model", worker, "train_model", size | {"hardware": "pcm"}
        )


def waits(shared: Path, rounds: int) -> None:
    """Each is timed in a new process, with no cache of compiled code."""
    print("\nResNet-20, seconds: the median of calibrate, and of the first step of training")
    found: dict[str | None, list[Any]] = {"pcm": [], None: []}
    for _ in range(rounds):
        for hardware, times in found.items():
            cores = len(os.sched_getaffinity(0))
            with closing(Worker(sys.executable, "converted_ours", shared, cores)) as worker:
                asked = {"model": "resnet", "hardware": hardware, "batch": 64}
                times.append(worker.ask("waits", asked)["check"])
    for hardware, times in found.items():
        print(f"{hardware or 'digital':47}", *(f"{x:6.2f}" for x in np.median(times, 0)))
