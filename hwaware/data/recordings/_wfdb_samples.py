"""The storage formats of WFDB's signal files.

The wfdb package cannot be told which file to decode. It drops what is not ASCII from the names in
a header, and takes `*`, `?`, `[` and `::` in a path for a pattern or a URL, so it may open another.
"""

import math
from collections.abc import Sequence

import numpy as np

from hwaware._errors import InputError
from hwaware.data.recordings._wfdb_header import FORMATS, Signal


def read_steps(group: Sequence[Signal], first: int, last: int, columns: slice) -> np.ndarray:
    """Some `columns` of the frames `first` to `last` in the file that the signals share.

    The values are the converter's steps, and NaN where a sample is marked as invalid.
    """
    signal, width = group[0], sum(signal.per_frame for signal in group)
    bits, size, count = FORMATS[signal.format]
    if size:
        block, skipped = divmod(first * width, count)
        wanted = (last - first) * width
        # The file may end inside its last block.
        data = bytearray(size * math.ceil((skipped + wanted) / count))
        with signal.file.open("rb") as file:
            file.seek(signal.offset + size * block)
            if file.readinto(data) <= len(data) - size:
                raise InputError(f"{signal.file.name} is cut short")
        steps = _unpacked(data, signal.format)[skipped : skipped + wanted].reshape(-1, width)
    else:
        steps = _decompressed(group, first, last)
    steps = steps[:, columns].astype(np.float64)
    if signal.format != 8:
        steps[steps == -(2 ** (bits - 1))] = np.nan
    return steps


def _unpacked(data: bytearray, format: int) -> np.ndarray:
    """The signed samples in whole blocks of bytes."""
    bits, size, _ = FORMATS[format]
    if format in (8, 16, 32, 61):
        return np.frombuffer(data, f"{'>' if format == 61 else '<'}i{size}")
    # Each block as one little-endian number.
    octets = np.frombuffer(data, np.uint8).reshape(-1, size)
    word = np.zeros(len(octets), np.int32)
    for place in range(size):
        word |= octets[:, place].astype(np.int32) << 8 * place
    match format:
        case 80 | 160:
            return word - 2 ** (bits - 1)
        case 212:
            fields = [word, word >> 16 | word >> 4 & 0xF00]
        case 310:
            fields = [word >> 1, word >> 17, word >> 11 & 0x1F | word >> 22 & 0x3E0]
        case 311:
            fields = [word, word >> 10, word >> 20]
        case _:
            fields = [word]
    # The shifts drop the higher bits, and extend the sign.
    return np.stack([field << 32 - bits >> 32 - bits for field in fields], axis=1).ravel()


def _decompressed(group: Sequence[Signal], first: int, last: int) -> np.ndarray:
    """Frames of a FLAC file, which has a channel for each signal. Its offset counts samples."""
    import soundfile

    signal = group[0]
    with signal.file.open("rb") as file, soundfile.SoundFile(file) as sound:
        bits = {"PCM_S8": 8, "PCM_16": 16, "PCM_24": 24}.get(sound.subtype, 32)
        if sound.format != "FLAC" or bits > FORMATS[signal.format][0]:
            raise InputError(f"{signal.file.name} is not in the format {signal.format}")
        if sound.channels != len(group) or len({other.per_frame for other in group}) > 1:
            raise InputError(
                f"{signal.file.name} holds {sound.channels} signals at one rate, which does not "
                "fit the header's number of signals or samples per frame"
            )
        if sound.frames < signal.offset + last * signal.per_frame:
            raise InputError(f"{signal.file.name} is shorter than the header's number of samples")
        sound.seek(signal.offset + first * signal.per_frame)
        steps = sound.read((last - first) * signal.per_frame, "int32") >> 32 - bits
    by_signal = steps.reshape(last - first, signal.per_frame, len(group)).transpose(0, 2, 1)
    return by_signal.reshape(last - first, -1)
