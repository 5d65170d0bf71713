"""The scripts that reproduce the papers, in their quick mode."""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np

SCRIPTS = Path(__file__).parents[1] / "evaluate"
SPOKES = ("latency_s", "area_m2", "power_w", "energy_j", "error")


def test_one_command_runs_every_paper_script(tmp_path, ngspice):
    command = [sys.executable, SCRIPTS / "papers.py", "--quick", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    for pattern in ("mspan/[a-z]*.py", "filter/[a-z]*.py", "sensor/fig*.py"):
        for script in SCRIPTS.glob(pattern):
            assert (
                f"== {script.parent.name}.{script.stem}\n" in done.stdout or script.stem == "study"
            )
    assert {"mspan_fig10.png", "mspan_fig11.png"} <= {path.name for path in tmp_path.iterdir()}

    rows = list(csv.DictReader((tmp_path / "mspan_fig10.csv").read_text().splitlines()))
    assert {row["synthetic"] for row in rows} == {"True"}
    values = np.array([[float(row[name]) for name in SPOKES] for row in rows])
    corners = values / values.max(0) * np.exp(2j * np.pi * np.arange(5) / 5)
    shoelace = (corners.conj() * np.roll(corners, -1, axis=1)).imag.sum(1)
    assert f"The best tile is {rows[shoelace.argmin()]['tile']} " in done.stdout
