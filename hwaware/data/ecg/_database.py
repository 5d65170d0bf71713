"""Labelled beats from a database of annotated records."""

import collections
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware.data._cache import cached
from hwaware.data.ecg._beats import ARRAYS, LABEL_SETS, Beats, Task
from hwaware.data.ecg._download import fetch_mitdb
from hwaware.data.ecg._leads import find_lead
from hwaware.data.ecg._resample import resample, runs
from hwaware.data.ecg._synthetic import PATIENTS, synthetic_ecg, synthetic_name
from hwaware.data.ecg._windows import cut_windows, rr_intervals
from hwaware.data.recordings._annotations import Annotations, read_annotations
from hwaware.data.recordings._recording import Recording, read_picked
from hwaware.data.recordings._source import listed
from hwaware.data.recordings._wfdb_header import Header, read_header

_PACED = ("102", "104", "107", "217")


def load_beats(data: str | Path, task: Task) -> Beats:
    """Every beat of the task's classes, in order of record and time.

    A warning counts the annotated beats that are left out, by cause.

    Args:
        data: A folder of WFDB records with `.atr` annotations, at any sampling rate; "mitdb" for
            the MIT-BIH Arrhythmia Database, which is downloaded once; or "synthetic".
        task: The lead, window and classes.

    >>> beats = load_beats("synthetic", Task())
    >>> beats.signal.shape, beats.synthetic
    ((6400, 251), True)
    """
    if data == "synthetic":
        parts = [_labelled(synthetic_name(at), *synthetic_ecg(at), task) for at in range(PATIENTS)]
        arrays = _joined(parts, task)
    else:
        files = fetch_mitdb() if data == "mitdb" else _files(Path(data))
        folder = files[0].parent if data == "mitdb" else Path(data)
        unsplit = task.replace(split="random", split_seed=0, validation=0.0)
        arrays = cached(files, unsplit, lambda: _extract(folder, files, task))
    for note in arrays["notes"]:
        warnings.warn(str(note), stacklevel=2)
    fields = {name: arrays[name] for name in ARRAYS}
    return Beats(**fields, classes=task.classes, synthetic=data == "synthetic")


def _files(folder: Path) -> list[Path]:
    if not folder.is_dir():
        problem = "is not a folder" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {problem}: give a folder of WFDB records, mitdb or synthetic")
    return sorted(file for file in folder.iterdir() if file.is_file())


def _extract(folder: Path, files: list[Path], task: Task) -> dict[str, np.ndarray]:
    def pick(names: Sequence[str]) -> int:
        index = find_lead(names, task.lead)
        if index is None:
            raise InputError(
                f"the record has no lead {task.lead}: it has {listed(names)} "
                "(a recipe picks the lead with the key `lead`)"
            )
        return index

    parts, paced = [], 0
    for header in _records(folder, files):
        name, labels = header.path.stem, header.path.with_suffix(".atr")
        if not labels.is_file():
            raise InputError(f"record {name} has no annotations: {labels} is missing")
        # The name alone could be another database's.
        if name in _PACED and "/" in (symbols := read_annotations(labels, 1.0, 1.0).symbol):
            paced += len(symbols)
            continue
        recording = read_picked(header.path, None, pick)
        annotations = read_annotations(labels, recording.fs, header.frame_rate)
        parts.append(_labelled(name, recording, annotations, task))
    if not sum(len(part["label"]) for part in parts):
        raise InputError(
            f"{folder} holds no beats of the classes {', '.join(task.classes)}"
            + "".join(f": {note}" for note in _left_out(parts, task, paced))
        )
    return _joined(parts, task, paced)


def _records(folder: Path, files: list[Path]) -> list[Header]:
    """The records of a folder. Segments of other records, and hidden files, are none."""
    files = [file for file in files if not file.name.startswith(".")]
    headers = [read_header(file) for file in files if file.suffix.lower() == ".hea"]
    if not headers:
        inner = sorted({file.parent for file in folder.glob("*/*.hea")})
        hint = f"; did you mean {inner[0]}?" if inner else ""
        raise InputError(f"{folder} holds no WFDB records (.hea files){hint}")
    names = {header.path.stem for header in headers}
    for file in files:
        # MIT-BIH itself has 102-0.atr, an earlier version of 102.atr.
        if file.suffix == ".atr" and not names & {file.stem, file.stem.rpartition("-")[0]}:
            raise InputError(f"{file} has no header: {file.stem}.hea is missing")
    segments = {file for header in headers for file, _ in header.segments}
    return [header for header in headers if header.path not in segments]


def _labelled(
    name: str, recording: Recording, annotations: Annotations, task: Task
) -> dict[str, np.ndarray]:
    peaks, missing = annotations.sample, np.isnan(recording.samples)
    label = np.full(len(peaks), -1, np.int32)
    for index, symbols in enumerate(LABEL_SETS[task.labels].values()):
        label[np.isin(annotations.symbol, list(symbols))] = index
    present = (peaks >= 0) & (peaks < len(missing))
    present[present] = ~missing[peaks[present]]
    notes = []
    if lost := np.sum(~present & (label >= 0)):
        notes.append(f"record {name}: {lost} annotated beats have no signal, and are left out")
    if not (label >= 0).any():
        notes.append(f"record {name} has no beats of the classes {', '.join(task.classes)}")
    keep = present & (label >= 0)
    windows, rr = np.empty((0, task.length), np.float32), np.empty((0, 4), np.float32)
    if keep.any():
        gaps, fs = runs(missing), recording.fs
        signal, ratio = resample(recording.samples, fs, gaps)
        # All beats set the record's scale, as they do when nobody has labelled them.
        windows = cut_windows(signal, np.rint(peaks[present] * ratio).astype(np.int64), task)
        windows = windows[keep[present]]
        rr = rr_intervals(peaks / fs, gaps / fs, task.rr_window)[keep]
    return {
        "signal": windows,
        "rr": rr,
        "label": label[keep],
        "record": np.full(keep.sum(), name),
        "sample": peaks[keep],
        "notes": np.array(notes, dtype=str),
        "unclassed": annotations.symbol[label < 0],
        "lost": np.array(lost),
    }


def _joined(
    parts: list[dict[str, np.ndarray]], task: Task, paced: int = 0
) -> dict[str, np.ndarray]:
    arrays = {key: np.concatenate([part[key] for part in parts]) for key in (*ARRAYS, "notes")}
    return {**arrays, "notes": np.array([*arrays["notes"], *_left_out(parts, task, paced)], str)}


def _left_out(parts: list[dict[str, np.ndarray]], task: Task, paced: int) -> list[str]:
    """A note that accounts for every annotated beat that was not kept, if there is one."""
    symbols = collections.Counter(symbol for part in parts for symbol in part["unclassed"])
    each = ", ".join(f"{count:,} {symbol}" for symbol, count in symbols.most_common())
    causes = {
        "in MIT-BIH's paced records": paced,
        f"in none of the classes {', '.join(task.classes)} ({each})": symbols.total(),
        "with no signal": sum(int(part["lost"]) for part in parts),
    }
    if not (out := sum(causes.values())):
        return []
    total = out + sum(len(part["label"]) for part in parts)
    why = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
    return [f"{out:,} of {total:,} annotated beats are left out: {why}"]
