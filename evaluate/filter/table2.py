"""Table 2 of the tunable-filter paper, from the circuit. The paper's figures are in brackets."""

import argparse
from pathlib import Path

from evaluate.output import write_csv
from hwaware.circuits.bandpass import BandPass, memristance_limit, response

# Ohms: low edge, high edge and "central frequency" in hertz, and peak gain in dB. The paper prints
# the 10 k row's edges in reverse.
PAPER = {
    24e3: (3.4, 8.6, 6.02, 8.9),
    14.6e3: (5.8, 8.2, 7.00, 17.4),
    10e3: (6.8, 10.4, 8.07, 12.5),
    9e3: (6.5, 12.1, 9.03, 8.9),
    8e3: (6.5, 13.6, 10.07, 6.4),
    7e3: (6.3, 15.8, 11.08, 3.4),
    6e3: (6.1, 19.2, 12.09, 0.9),
}
COLUMNS = ("low_hz", "high_hz", "middle_hz", "peak_gain_db")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="the full run is as quick")
    out = parser.parse_args().out

    print(f"{'ohm':>6}", *(f"{name:>14}" for name in COLUMNS), "Eq. 6 (Hz)  edge error  stable")
    rows = []
    for ohms, paper in PAPER.items():
        band = response(BandPass(memristance=ohms))
        low, high, center = float(band.low_hz), float(band.high_hz), float(band.center_hz)
        ours = (low, high, (low + high) / 2, float(band.peak_gain_db))
        error = max(abs(low / paper[0] - 1), abs(high / paper[1] - 1))
        cells = (f"{mine:6.2f} [{theirs:5.2f}]" for mine, theirs in zip(ours, paper, strict=True))
        print(
            f"{ohms:6.0f}", *cells, f"{center:10.2f} {error:11.1%} ", "yes" if band.stable else "NO"
        )
        rows.append((ohms, bool(band.stable), center, *ours, *paper))
    print(f"The filter oscillates above {memristance_limit(BandPass()):.0f} ohm.")
    header = ("memristance_ohm", "stable", "center_hz", *COLUMNS, *(f"paper_{c}" for c in COLUMNS))
    write_csv(out / "filter_table2.csv", header, rows)


if __name__ == "__main__":
    main()
