"""Fig. 2 of the sensor paper, on the synthetic signal: the device moves during events."""

import argparse
from pathlib import Path

import jax
import numpy as np

from evaluate.output import figure
from evaluate.sensor.signals import mark_events
from hwaware.circuits.sensor import Sensor, sense, windows_from_cues
from hwaware.data import synthetic_lfp

SPAN = 3.0, 28.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="30 s of signal in place of 600 s")
    options = parser.parse_args()

    lfp = synthetic_lfp(jax.random.key(1), duration=30 if options.quick else 600)
    response = sense(Sensor(), lfp.samples, lfp.fs, key=jax.random.key(2), trace=True)
    windows = windows_from_cues(lfp.samples, lfp.fs, lfp.cues)
    ohms = np.asarray(response.trajectory)
    inside = np.searchsorted(lfp.windows.ravel(), np.arange(1, ohms.size) / 500) % 2 == 1
    during, between = (500 * np.abs(np.diff(ohms))[part].mean() for part in (inside, ~inside))
    print("Synthetic signal [the paper's figure, from a rat]")
    print(f"resistance: {ohms.min() / 1e3:.1f} to {ohms.max() / 1e3:.1f} kohm [about 20 to 40]")
    print(f"travel in events: {during:.0f} ohm/s; between them: {between:.0f} [none of note]")
    print(f"cue to half-height window: {np.median(windows[:, 0] - lfp.cues):.2f} s [0.45]")
    print(f"length of that window: {np.median(np.diff(windows)):.2f} s [about 1.7]")
    print("Panels C to E compare with action potentials, which the synthetic signal lacks.")

    with figure(options.out / "sensor_fig2.png", 9, 4.5) as drawing:
        panels = drawing.subplots(2, 1, sharex=True)
        times, shown = np.arange(ohms.size) / 500, slice(*(round(500 * s) for s in SPAN))
        panels[0].plot(times[shown], response.voltage[shown], linewidth=0.4)
        panels[0].set_ylabel("amplified signal (V)")
        panels[1].plot(times[shown], ohms[shown] / 1e3, color="tab:red", linewidth=1)
        panels[1].set(xlabel="time (s)", ylabel="resistance (k\u03a9)", xlim=SPAN)
        mark_events(panels, windows, lfp.cues)
        panels[0].set_title("Synthetic signal, with windows by the half-height rule", loc="left")
        drawing.legend(loc="outside lower center", ncols=2)


if __name__ == "__main__":
    main()
