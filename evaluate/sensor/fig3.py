"""Fig. 3 of the sensor paper, on the synthetic signal: the three features over 100 s."""

import argparse
from pathlib import Path

import jax
import numpy as np

from evaluate.output import figure
from evaluate.sensor.signals import mark_events
from evaluate.sensor.thresholds import with_secant
from hwaware.circuits.sensor import Sensor, score, sense
from hwaware.data import synthetic_lfp

PAPER_THRESHOLDS = {"maxdiff": 0.03, "maxdrop": 0.01, "batch": 0.022}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="set thresholds on 100 s, not 600 s")
    options = parser.parse_args()

    first, second, noise = map(jax.random.key, range(3))
    calibration = synthetic_lfp(first, duration=100 if options.quick else 600)
    test = synthetic_lfp(second, duration=100)
    print("Synthetic signal; thresholds by the secant method, on another recording")
    print("feature   threshold [paper]  events found  false alarms")
    with figure(options.out / "sensor_fig3.png", 10, 7) as drawing:
        panels = drawing.subplots(4, 1, sharex=True)
        panels[0].plot(np.arange(test.samples.size) / test.fs, test.samples * 1e6, linewidth=0.3)
        panels[0].set_ylabel("signal (\u00b5V)")
        panels[0].set_title("Synthetic signal", loc="left")
        for axes, (feature, paper) in zip(panels[1:], PAPER_THRESHOLDS.items(), strict=True):
            sensor = with_secant(Sensor(feature=feature), calibration, noise)
            found = sense(sensor, test.samples, test.fs, key=second).detections
            result = score(found, test.windows)
            print(
                f"{feature:<10}{sensor.threshold:9.4f} [{paper:.3f}]"
                f"{result.true_positives:8} of {len(test.windows)}{result.false_positives:14}"
            )
            percent, flags = 100 * np.asarray(found.feature), np.asarray(found.flags)
            axes.vlines(found.times, 0, percent, color="0.6", linewidth=0.8)
            level = axes.axhline(100 * sensor.threshold, color="black", linewidth=0.8)
            (dots,) = axes.plot(found.times[flags], percent[flags], ".", color="tab:green")
            axes.set_ylabel(f"{feature} (%)")
        level.set_label("threshold")
        dots.set_label("detection")
        mark_events(panels, test.windows, test.cues)
        panels[-1].set(xlabel="time (s)", xlim=(0, 100))
        drawing.legend(loc="outside lower center", ncols=4)


if __name__ == "__main__":
    main()
