"""WFDB annotation files."""

import dataclasses
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hwaware._errors import InputError
from hwaware._output import replacing
from hwaware.data.recordings._source import reading

# The codes that mark a heartbeat, with their symbols. The rest mark rhythms, noise and comments.
_BEATS = {
    **dict(enumerate("NLRaVFJASEj/Q", start=1)),
    **{25: "B", 30: "?", 34: "e", 35: "n", 38: "f", 41: "r"},
}
_SKIP, _AUX = 59, 63
_MAX_BYTES = 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class Annotations:
    """The beats of a recording: each one's `sample`, in rising order, and WFDB `symbol`."""

    sample: np.ndarray
    symbol: np.ndarray


def read_annotations(path: Path, fs: float, frame_rate: float) -> Annotations:
    """The beats in an annotation file, placed in a signal of rate `fs`.

    The file counts time in the record's frames, unless it states its own resolution.
    """
    with reading(path, "WFDB annotations"):
        if path.stat().st_size > _MAX_BYTES:
            raise InputError(f"it passes the limit of {_MAX_BYTES:,} bytes")
        data = path.read_bytes()
        times, symbols = _decode(data)
        stated = re.search(rb"\xfc## time resolution: (\d+\.?\d*)", data[:4096])
        scale = fs / (float(stated[1]) if stated else frame_rate)
    # A beat that is marked on several signals counts once.
    samples, first = np.unique(np.rint(np.array(times) * scale), return_index=True)
    return Annotations(samples.astype(np.int64), np.array(symbols, "U1")[first])


def _decode(data: bytes) -> tuple[list[int], list[str]]:
    """The times and symbols of the beats in MIT format: 16-bit words of a code and an interval.

    `wfdb.rdann` takes a file that is cut short for a whole one, never returns from a leading
    "## " note that it does not know, and would take half of the time to load a database.
    """
    words = iter(np.frombuffer(data, "<u2", len(data) // 2).tolist())
    times: list[int] = []
    symbols: list[str] = []
    time = 0
    for word in words:
        code, value = word >> 10, word & 1023
        if not word:
            if any(words):
                break
            return times, symbols
        if code < _SKIP:
            time += value
            if code in _BEATS:
                times.append(time)
                symbols.append(_BEATS[code])
        elif code == _SKIP:
            interval = next(words, 0) << 16 | next(words, 0)
            time += interval - (interval >> 31 << 32)
        elif code == _AUX:
            for _ in range((value + 1) // 2):
                next(words, 0)
    raise InputError("it is cut short, or is not a WFDB annotation file")


def write_annotations(
    path: str | Path, samples: Sequence[int] | np.ndarray, labels: Sequence[str], fs: float
) -> None:
    """Write beats as a WFDB annotation file, such as `100.cls`.

    Args:
        path: The file. Its suffix is the annotator's name.
        samples: The position of each beat, in rising order.
        labels: The class name of each beat, which is also its WFDB symbol.
        fs: The rate in hertz at which `samples` count.
    """
    import wfdb

    positions = np.asarray(samples, np.int64)
    if not Path(path).suffix:
        raise InputError(f"an annotation file needs a suffix, as in {path}.cls")
    if len(positions) != len(labels) or (np.diff(positions, prepend=0) < 0).any():
        raise InputError("annotations need one label a sample, and samples that rise from 0")
    if strange := sorted(set(map(str, labels)) - set(_BEATS.values())):
        raise InputError(f"{', '.join(strange)}: not among WFDB's beat symbols")
    with replacing(path) as partial, tempfile.TemporaryDirectory() as folder:
        if len(positions):
            # wfdb allows few characters in a file's name, so it writes under one of ours.
            symbols = [str(label) for label in labels]
            wfdb.wrann("beats", "ann", positions, symbol=symbols, fs=fs, write_dir=folder)
            shutil.copyfile(Path(folder) / "beats.ann", partial)
        else:
            partial.write_bytes(b"\0\0")
