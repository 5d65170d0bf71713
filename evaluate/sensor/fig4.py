"""Fig. 4 of the sensor paper, on the synthetic signal: features, batch sizes, energy, latency."""

import argparse
from pathlib import Path

import jax
import numpy as np

from hwaware.circuits.sensor import Sensor, roc, sense, simulated_energy
from hwaware.circuits.sensor import _study as study
from hwaware.data.lab._neural import synthetic_lfp
from hwaware.plots._figure import figure

FEATURES = "maxdiff", "maxdrop", "batch"
RATES = "sensitivity", "specificity", "accuracy"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="short signals, two batch sizes")
    options = parser.parse_args()

    keys = [jax.random.key(seed) for seed in range(4)]
    seconds = 60 if options.quick else 1200
    calibration, test = (study.Labelled(*synthetic_lfp(k, duration=seconds)) for k in keys[:2])
    sizes = study.BATCH_SIZES[:: 6 if options.quick else 1]
    scores, curves, joules = {}, {}, {}
    for case in dict.fromkeys([(name, 70) for name in FEATURES] + [("batch", n) for n in sizes]):
        sensor = study.with_secant(
            Sensor(feature=case[0], batch_size=case[1]), calibration, keys[2]
        )
        response = sense(sensor, test.samples, test.fs, key=keys[3])
        scores[case] = study.summary(response.detections, test.windows, test.cues)
        curves[case] = roc(response.detections, test.windows)
        joules[case] = simulated_energy(sensor, response).total
    scores["peaks", 70] = study.summary(study.peak_baseline(calibration, test), *test[2:])

    print("Synthetic signal; thresholds by the secant method, on another recording")
    print("feature     N  sensitivity  specificity  accuracy     AUC  latency (s)  nJ a batch")
    for case, s in scores.items():
        energy = f"{1e9 * joules[case]:12.1f}" if case in joules else ""
        print(
            f"{case[0]:<8}{case[1]:5}{s['sensitivity']:13.2%}{s['specificity']:13.2%}"
            f"{s['accuracy']:10.2%}{s['auc']:8.4f}{s['median_latency_s']:13.3f}{energy}"
        )
    print("[paper, batch 70: 96.36%, 97.95%, 97.89%, 0.710 s; its peak detector: 0.760 s]")

    with figure(options.out / "sensor_fig4.png", 11, 6.5) as drawing:
        panel = drawing.subplot_mosaic("AAABBB;CCDDEE")
        drawing.suptitle("Synthetic signal")
        for (feature, size), (_, false, true) in curves.items():
            if size == 70:
                panel["A"].plot(false, true, label=feature)
            if feature == "batch":
                panel["B"].plot(false, true, label=f"N = {size}")
        chosen = scores["batch", 70]
        panel["B"].plot(1 - chosen["specificity"], chosen["sensitivity"], "ko", label="secant")
        for axes in panel["A"], panel["B"]:
            axes.set(xlabel="false-positive rate", ylabel="true-positive rate", xlim=(0, 1))
            axes.set_xscale("symlog", linthresh=0.01)
        panel["C"].bar(FEATURES, [1e9 * joules[name, 70] for name in FEATURES])
        panel["C"].set_ylabel("energy a batch (nJ)")
        latencies = [scores["batch", size]["median_latency_s"] for size in sizes]
        panel["D"].plot(sizes, latencies, "o-", label="sensor")
        panel["D"].axhline(scores["peaks", 70]["median_latency_s"], c="k", label="peak detector")
        panel["D"].set(xlabel="batch size N", ylabel="median latency (s)")
        for at, name in enumerate(FEATURES):
            heights = [100 * scores[name, 70][rate] for rate in RATES]
            panel["E"].bar(np.arange(3) + (at - 1) / 4, heights, 0.25, label=name)
        panel["E"].set(xticks=range(3), xticklabels=RATES, ylabel="%", ylim=(0, 119))
        panel["E"].legend(ncols=3, loc="upper center", columnspacing=0.8, handlelength=1)
        for name in "ABD":
            panel[name].legend()


if __name__ == "__main__":
    main()
