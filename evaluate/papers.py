"""Run every script that reproduces a figure or table of the three papers.

--data and --checkpoint go to those that run MSPAN's network. ngspice must be on the PATH.
"""

import gc
import importlib
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))  # the checkout, as under `python -m`

from evaluate.mspan.study import options

CIRCUITS = (
    "filter.table1",
    "filter.table2",
    "filter.fig5",
    "sensor.fig2",
    "sensor.fig3",
    "sensor.fig4",
    "mspan.fig12",
)
NETWORK = (
    "mspan.steps",
    "mspan.adaptive",
    "mspan.cnn",
    "mspan.fig5",
    "mspan.fig10",
    "mspan.fig11",
    "mspan.table2",
)


def main() -> None:
    gc.set_threshold(100_000)  # tracing makes so many objects that collecting them takes seconds
    given, everything = options(__doc__), sys.argv[1:]
    shared = ["--out", str(given.out), *["--quick"] * given.quick]
    for name in CIRCUITS + NETWORK:
        print(f"\n== {name}", flush=True)
        sys.argv = [name, *(everything if name in NETWORK else shared)]
        importlib.import_module(f"evaluate.{name}").main()
    print(f"\nThe pictures and tables are in {given.out}")


if __name__ == "__main__":
    main()
