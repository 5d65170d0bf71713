"""Running a netlist in ngspice, and reading what its `.print` lines give."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np

from hwaware._errors import InputError


def run_ngspice(netlist: str, folder: str | Path | None = None) -> str:
    """What ngspice prints for a netlist. Any files that it writes go to `folder`.

    A netlist can run shell commands, so run only those that you trust.
    """
    if shutil.which("ngspice") is None:
        raise InputError("ngspice is not installed")
    done = subprocess.run(
        ["ngspice", "-b"], input=netlist, cwd=folder, capture_output=True, text=True
    )
    if done.returncode:
        raise InputError(f"ngspice failed: {done.stderr.strip()}")
    return done.stdout


def printed_tables(output: str) -> list[np.ndarray]:
    r"""Each table that `.print` lines left in ngspice's output, as (columns, rows), with no index.

    >>> printed_tables("Index time v(out)\n0\t0.0\t1.5\n1\t0.1\t2.5\n")[0].tolist()
    [[0.0, 0.1], [1.5, 2.5]]
    """
    tables: list[list[list[str]]] = []
    for index, row in re.findall(r"^(\d+)\t(.*)", output, re.MULTILINE):
        if index == "0":
            tables.append([])
        tables[-1].append(row.split())
    return [np.array(rows, dtype=float).T for rows in tables]
