"""The one place where a text file's bytes become characters."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from hwaware._errors import InputError

MAX_TEXT_BYTES = 2**30

# The UTF-32 marks come first, because one of them starts with a UTF-16 mark.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def existing_file(path: str | Path) -> Path:
    """`path`, or an error that says why it is not a file."""
    file = Path(path)
    if file.is_dir():
        raise InputError(f"cannot read {path}: it is a folder, and a file is needed")
    if not file.exists():
        raise InputError(f"cannot read {path}: no such file")
    return file


def read_text(path: str | Path, *, limit: int = MAX_TEXT_BYTES) -> str:
    """The text of a file, gzipped or not, with every line ending as a newline.

    A byte-order mark decides the encoding. Without one the file is UTF-16 if every other byte is
    zero, else UTF-8 if that is valid, else Windows-1252. Digits and separators are the same in
    all legacy code pages, so a wrong guess can garble a name but never a number.
    """
    data = _read_bytes(existing_file(path), limit)
    encoding = _marked_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}: {error}") from None
        text = data.decode("cp1252", errors="replace")
    del data
    # DOS ended a file with Ctrl-Z, and a tool that re-saves a marked file may mark it twice.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    if "\0" in text or re.search(r"[\x01-\x08]", text[:4096]):
        raise InputError(f"{path} is not a text file, nor in another format that is known")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def _read_bytes(path: Path, limit: int) -> bytes:
    too_large = InputError(f"{path} holds more than the limit of {limit:,} bytes of text")
    try:
        if path.stat().st_size > limit:
            raise too_large
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            blocks, size = [], 0
            while block := stream.read(2**24):
                blocks.append(block)
                size += len(block)
                if size > limit:
                    raise too_large
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    return b"".join(blocks)


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
