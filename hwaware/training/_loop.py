"""The training loop."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from hwaware import nn
from hwaware._errors import InputError
from hwaware._parameters import check_count, check_number
from hwaware._runtime import anywhere
from hwaware.crossbar._internal import is_random
from hwaware.data import Beats, split_beats
from hwaware.evaluation import Dies, Evaluation, network_inputs
from hwaware.evaluation._internal import confusion_matrix
from hwaware.training._batches import Batches
from hwaware.training._checkpoint import Checkpoint, Run, set_weights
from hwaware.training._folder import RunFolder, claimed, read_metrics
from hwaware.training._recipe import Recipe
from hwaware.training._saves import digest
from hwaware.training._shipped import expanded
from hwaware.training._step import State, Trainer

_LOG_LINES, _VALIDATIONS, _LEAST_STEPS_BETWEEN_VALIDATIONS = 200, 10, 250
_VALIDATION_BLOCK = 256  # beats on one sampled chip


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a finished run reports.

    Attributes:
        checkpoint: Its folder.
        steps: Its updates, those before any resumption included.
        beats_per_second: Its speed, without compiling, validating and saving; 0 if it had no
            step left to take.
        metrics: The lines of its `metrics.jsonl`.
    """

    checkpoint: Path
    steps: int
    beats_per_second: float
    metrics: list[dict[str, Any]]


def train(
    recipe: Recipe,
    beats: Beats,
    out: str | Path,
    *,
    seed: int = 0,
    resume: bool = False,
    init: Checkpoint | None = None,
    faults: np.ndarray | None = None,
    save_every: float = 60.0,
    on_metrics: Callable[[dict[str, Any]], Any] = lambda line: None,
) -> Outcome:
    """Train a DiSNN on all devices. Ctrl-C or SIGTERM saves, and raises `KeyboardInterrupt`.

    Args:
        recipe: The network, its hardware and the schedule.
        beats: All beats, from `load_beats(data, recipe.task)`. The test split is never read.
        out: A new or empty folder for the checkpoint.
        seed: Gives the first weights, the batches and the chips.
        resume: Go on from the last save in `out`, bit for bit on as many devices.
        init: Start from these weights.
        faults: Fine-tune for a die with this measured map; see `hwaware.nn.use_measured`.
        save_every: Seconds between saves.
        on_metrics: Called with each line of the metrics.
    """
    check_count("seed", seed, least=0, most=2**31 - 1)
    check_number("save_every", save_every, least=0)
    if beats.classes != recipe.task.classes or beats.signal.shape[1] != recipe.task.length:
        raise InputError("the beats were not cut for this recipe: load them with its task")
    split = split_beats(beats, recipe.task)
    if len(split.train) == 0:
        raise InputError("the data has no beat on the training side of the split")
    split.train._check()
    split.validation._check()
    batches = Batches(recipe, split.train, seed)
    trainer = Trainer(recipe, _first_model(recipe, seed, init, faults), seed)
    run = Run(
        seed=seed,
        synthetic=beats.synthetic,
        data=digest({"samples": split.train.sample, "labels": split.train.label}),
        initial_weights=None if init is None else digest(init._weights),
        fault_map=None if faults is None else digest({"faults": np.asarray(faults, np.int8)}),
        recipe=recipe,
    )
    out = expanded(out)
    with claimed(out, run, resume) as folder, _deferring_signals() as stop:
        speed = _run(trainer, folder, batches, split.validation, save_every, stop, on_metrics)
    return Outcome(out, recipe.steps, speed, read_metrics(out))


def _first_model(
    recipe: Recipe, seed: int, init: Checkpoint | None, faults: np.ndarray | None
) -> nn.DiSNN:
    model = recipe._model(seed, fast=recipe.wires == "fast")
    if init is not None:
        if init.recipe.task.classes != recipe.task.classes:
            raise InputError("the initial weights were trained for other classes")
        set_weights(model, init._weights)
    if recipe.chip is not None or faults is not None:
        if faults is None and not is_random(recipe.hardware):
            raise InputError("chip has no effect: this hardware has no variation or faults")
        dies = Dies(seed=recipe.chip or 0, faults=faults)
        dies._check([recipe.hardware])
        nn.keep_chip(dies.mount(model, 0))
    return model


def _run(
    trainer: Trainer,
    folder: RunFolder,
    batches: Batches,
    validation: Beats,
    save_every: float,
    stop: threading.Event,
    on_metrics: Callable[[dict[str, Any]], Any],
) -> float:
    recipe, saved = trainer.recipe, folder.restore()
    state = trainer.start() if saved is None else trainer.placed(saved)
    first = step = int(state.step)
    if step == recipe.steps:
        return 0.0
    trainer.compile(state, batches)
    log_every = min(50, max(1, recipe.steps // _LOG_LINES))
    between = max(recipe.steps // _VALIDATIONS, _LEAST_STEPS_BETWEEN_VALIDATIONS)
    validate_every = between // log_every * log_every
    busy, last_save = 0.0, time.monotonic()

    while step < recipe.steps:
        began, steps = time.monotonic(), range(step, min(step + log_every, recipe.steps))
        state, history = trainer.advance(state, batches, steps)
        step = int(state.step)
        busy += time.monotonic() - began
        if not state.finite:
            folder.save(state)
            raise InputError(
                f"training diverged after step {step}, which is saved in {folder.path}: the loss "
                "or its gradient is not finite; check learning_rate, logit_scale and thresholds"
            )
        loss, accuracy = np.mean(history, 0).tolist()
        line: dict[str, Any] = {"step": step, "loss": loss, "accuracy": accuracy}
        if len(validation) and (step % validate_every == 0 or step == recipe.steps):
            line["validation"] = _validate(trainer, state, validation)
        folder.log(line)
        on_metrics(line)
        stopping, due = anywhere(stop.is_set(), time.monotonic() - last_save >= save_every)
        if stopping or due or step == recipe.steps:
            folder.save(state)
            last_save = time.monotonic()
        if stopping and step < recipe.steps:
            raise KeyboardInterrupt(f"step {step} is saved in {folder.path}; pass --resume")
    return (step - first) * recipe.batch_size / busy


def _validate(trainer: Trainer, state: State, beats: Beats) -> dict[str, Any]:
    """Scores on the chips of training, with its wires and its folded readout."""
    inputs = network_inputs(trainer.recipe.network, beats)
    block = -(-_VALIDATION_BLOCK // trainer.mesh.size) * trainer.mesh.size
    predicted = []
    for number, start in enumerate(range(0, len(beats), block)):
        index = np.arange(start, start + block) % len(beats)
        batch = trainer.batch(*(array[index] for array in inputs), np.full(block, number, np.int32))
        predicted.append(np.asarray(trainer.classify(state.weights, batch)))
    labels = np.concatenate(predicted)[: len(beats)]
    confusion = confusion_matrix(beats.label, labels, len(beats.classes))
    scores = Evaluation(confusion[None], beats.classes).to_dict()
    names = ("accuracy", "balanced_accuracy", "majority_baseline", "sensitivity", "precision")
    return {name: scores[name] for name in names}


@contextlib.contextmanager
def _deferring_signals() -> Iterator[threading.Event]:
    """Turn the first Ctrl-C or SIGTERM into a request to stop. A second one acts at once."""
    stop = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM)
    in_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.getsignal(n) or signal.SIG_DFL for n in numbers if in_main}

    def put_back() -> None:
        for number, handler in before.items():
            signal.signal(number, handler)

    def request(*_: Any) -> None:
        stop.set()
        put_back()

    for number in before:
        signal.signal(number, request)
    try:
        yield stop
    finally:
        put_back()
