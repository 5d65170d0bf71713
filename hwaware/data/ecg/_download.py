"""The MIT-BIH Arrhythmia Database, downloaded once from PhysioNet and checked."""

import sys
import time
from pathlib import Path

from hwaware._errors import InputError
from hwaware.data._cache import cache_folder
from hwaware.data.ecg._mitdb import SHA256

MITDB_URL = "https://physionet.org/files/mitdb/1.0.0/"
_WAITS_S = (0.5, 2.0)
_TIMEOUT_S = (5, 30)


def fetch_mitdb() -> list[Path]:
    """The database's files, in one folder of the cache. Those absent or damaged are fetched."""
    import pooch

    folder = cache_folder() / "mitdb-1.0.0"

    def is_good(name: str, digest: str) -> bool:
        return (folder / name).is_file() and pooch.file_hash(str(folder / name)) == digest

    files = {
        f"{record}.{suffix}": digest
        for record, digests in SHA256.items()
        for suffix, digest in digests.items()
    }
    needed = [(name, digest) for name, digest in files.items() if not is_good(name, digest)]
    if needed:
        from rich.console import Console
        from rich.progress import track

        print(f"Downloading {len(needed)} files of MIT-BIH to {folder}", file=sys.stderr)
        for name, digest in track(needed, "MIT-BIH", console=Console(stderr=True), transient=True):
            _fetch(folder, name, digest)
    return sorted(folder / name for name in files)


def _fetch(folder: Path, name: str, digest: str) -> None:
    """pooch downloads to a scratch file, and moves it into place only if its hash is right."""
    import pooch

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel("WARNING")
    try:
        for wait in (*_WAITS_S, None):
            try:
                downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_S, chunk_size=2**16)
                pooch.retrieve(MITDB_URL + name, digest, name, folder, downloader=downloader)
                return
            except (OSError, ValueError) as error:
                if wait is None:
                    raise InputError(
                        f"cannot download {MITDB_URL}{name} to {folder}: {_cause(error)}. Get the "
                        "database another way, and pass its folder: --data FOLDER"
                    ) from None
                time.sleep(wait)
    finally:
        logger.setLevel(level)


def _cause(error: Exception) -> str:
    import requests

    if isinstance(error, requests.ConnectionError | requests.Timeout):
        return "the server cannot be reached (are you offline?)"
    return "its checksum is wrong" if type(error) is ValueError else str(error)
