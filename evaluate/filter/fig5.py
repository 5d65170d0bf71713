"""Fig. 5 of the tunable-filter paper, the tuning curves, and what each setting does in time."""

import argparse
from pathlib import Path

import numpy as np

from evaluate.filter.table2 import PAPER
from evaluate.output import figure
from hwaware.circuits.bandpass import BandPass, response, transient

FS, SECONDS = 512, 3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="the full run is as quick")
    out = parser.parse_args().out

    hertz, times = np.geomspace(1, 100, 600), np.arange(FS * SECONDS) / FS
    step, tone = 1e-3 * (times > 0), 1e-3 * np.sin(2 * np.pi * 10 * times)
    print("   ohm  peak dB [paper]  V, 2 s after a 1 mV step  nW at 1 mV, 10 Hz [127]")
    with figure(out / "filter_fig5.png", 10, 4) as drawing:
        curves, ringing = drawing.subplots(1, 2)
        for ohms, (low, high, _, peak) in PAPER.items():
            bandpass = BandPass(memristance=ohms)
            band = response(bandpass)
            style = "-" if band.stable else "--"
            label = f"{ohms / 1e3:g} k\u03a9" + ("" if band.stable else ", unstable")
            gain = 20 * np.log10(np.abs(bandpass.transfer(hertz)))
            (line,) = curves.semilogx(hertz, gain, style, label=label)
            curves.plot([low, high], [peak - 3] * 2, "o", color=line.get_color(), markersize=4)
            run = transient(bandpass, np.stack([step, tone]), FS, substeps=8)
            ringing.plot(times, 1e3 * run.output[0], style, linewidth=1)
            swing, power = np.abs(run.output[0, 2 * FS :]).max(), run.power[1, 2 * FS :].mean()
            cells = f"{band.peak_gain_db:8.1f} [{peak:5.1f}] {swing:25.3f} {1e9 * power:18.0f}"
            print(f"{ohms:6.0f}", cells)
        curves.set(xlabel="frequency (Hz)", ylabel="gain (dB)", xlim=(1, 100))
        curves.set_title("AC analysis; dots are the paper's band edges")
        curves.legend()
        ringing.set_yscale("symlog", linthresh=1)
        ringing.set(xlabel="time (s)", ylabel="output (mV)", xlim=(0, 1.5))
        ringing.set_title("After a 1 mV step; the rails are at \u00b1250 mV")


if __name__ == "__main__":
    main()
