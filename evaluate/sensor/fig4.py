"""Fig. 4 of the sensor paper, on the synthetic signal: features, batch sizes, energy, latency."""

import argparse
from pathlib import Path

import jax
import numpy as np

from evaluate.output import figure
from evaluate.sensor.thresholds import peak_baseline, with_secant
from hwaware.circuits.sensor import Sensor, roc, score, sense, simulated_energy
from hwaware.data import synthetic_lfp

FEATURES = "maxdiff", "maxdrop", "batch"
BATCH_SIZES = range(70, 491, 70)
RATES = "sensitivity", "specificity", "accuracy"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="short signals, two batch sizes")
    options = parser.parse_args()

    keys = [jax.random.key(seed) for seed in range(4)]
    seconds = 60 if options.quick else 1200
    calibration, test = (synthetic_lfp(key, duration=seconds) for key in keys[:2])
    sizes = BATCH_SIZES[:: 6 if options.quick else 1]
    found, joules = {}, {}
    for case in dict.fromkeys([(name, 70) for name in FEATURES] + [("batch", n) for n in sizes]):
        sensor = with_secant(Sensor(feature=case[0], batch_size=case[1]), calibration, keys[2])
        response = sense(sensor, test.samples, test.fs, key=keys[3])
        found[case], joules[case] = response.detections, simulated_energy(sensor, response).total
    found["peaks", 70] = peak_baseline(calibration, test)
    scores = {case: score(each, test.windows, cues=test.cues) for case, each in found.items()}
    curves = {case: roc(each, test.windows) for case, each in found.items()}

    print("Synthetic signal; thresholds by the secant method, on another recording")
    print("feature     N  sensitivity  specificity  accuracy     AUC  latency (s)  nJ a batch")
    for case, s in scores.items():
        energy = f"{1e9 * joules[case]:12.1f}" if case in joules else ""
        print(
            f"{case[0]:<8}{case[1]:5}{s.sensitivity:13.2%}{s.specificity:13.2%}"
            f"{s.accuracy:10.2%}{curves[case].auc:8.4f}{s.median_latency:13.3f}{energy}"
        )
    print("[paper, batch 70: 96.36%, 97.95%, 97.89%, 0.710 s; its peak detector: 0.760 s]")

    with figure(options.out / "sensor_fig4.png", 11, 6.5) as drawing:
        panel = drawing.subplot_mosaic("AAABBB;CCDDEE")
        drawing.suptitle("Synthetic signal")
        for (feature, size), (_, false, true) in curves.items():
            if size == 70 and feature in FEATURES:
                panel["A"].plot(false, true, label=feature)
            if feature == "batch":
                panel["B"].plot(false, true, label=f"N = {size}")
        chosen = scores["batch", 70]
        panel["B"].plot(1 - chosen.specificity, chosen.sensitivity, "ko", label="secant")
        for axes in panel["A"], panel["B"]:
            axes.set(xlabel="false-positive rate", ylabel="true-positive rate", xlim=(0, 1))
            axes.set_xscale("symlog", linthresh=0.01)
        panel["C"].bar(FEATURES, [1e9 * joules[name, 70] for name in FEATURES])
        panel["C"].set_ylabel("energy a batch (nJ)")
        latencies = [scores["batch", size].median_latency for size in sizes]
        panel["D"].plot(sizes, latencies, "o-", label="sensor")
        panel["D"].axhline(scores["peaks", 70].median_latency, c="k", label="peak detector")
        panel["D"].set(xlabel="batch size N", ylabel="median latency (s)")
        for at, name in enumerate(FEATURES):
            heights = [100 * getattr(scores[name, 70], rate) for rate in RATES]
            panel["E"].bar(np.arange(3) + (at - 1) / 4, heights, 0.25, label=name)
        panel["E"].set(xticks=range(3), xticklabels=RATES, ylabel="%", ylim=(0, 119))
        panel["E"].legend(ncols=3, loc="upper center", columnspacing=0.8, handlelength=1)
        for name in "ABD":
            panel[name].legend()


if __name__ == "__main__":
    main()
