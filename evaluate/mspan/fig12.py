"""Fig. 12 of MSPAN: the neuron circuit under pulses of more amplitude, frequency and duration.

The paper's text gives no currents or times, only that each of the three raises the firing rate.
"""

import argparse
from pathlib import Path

import numpy as np

from evaluate.output import figure
from hwaware.circuits import printed_tables, run_ngspice
from hwaware.circuits.neuron import Neuron, fire, netlist

SLOT, SLOTS, FINE = 50e-9, 120, 25
# Amperes, and the period and width in slots.
TRAINS = {
    "reference": (5.5e-6, 8, 2),
    "twice the amplitude": (11e-6, 8, 2),
    "twice the frequency": (5.5e-6, 4, 2),
    "twice the duration": (5.5e-6, 8, 4),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="leave out ngspice")
    options = parser.parse_args()

    neuron, dt = Neuron(), SLOT / FINE
    times = np.arange(1, SLOTS * FINE + 1) * dt
    print(f"Spikes in {1e6 * times[-1]:g} us [the paper: each change raises the rate]")
    with figure(options.out / "mspan_fig12.png", 11, 4.5) as drawing:
        grid = drawing.subplots(3, len(TRAINS), sharex=True, sharey="row", height_ratios=(1, 2, 1))
        for axes, (name, (amperes, period, width)) in zip(grid.T, TRAINS.items(), strict=True):
            slots = amperes * (np.arange(SLOTS) % period < width)
            current = np.repeat(slots, FINE)
            spikes, membrane = fire(neuron, current, dt)
            output = np.convolve(spikes, np.ones(round(neuron.refractory / dt)))[: len(times)]
            for panel, values in zip(axes, (1e6 * current, membrane, output), strict=True):
                panel.plot(1e6 * times, values, linewidth=1, label="model")
            line = f"{name:>20}: {spikes.sum():2d}"
            if not options.quick:
                ((at, volts, out),) = printed_tables(run_ngspice(netlist(neuron, slots, SLOT)))
                axes[1].plot(1e6 * at, volts, "k:", linewidth=1, label="ngspice")
                theirs, ours = at[1:][np.diff(out.round()) > 0], times[spikes > 0] - dt / 2
                gap = max(np.abs(theirs - time).min() for time in ours)
                line += f", ngspice {len(theirs):2d}, within {1e9 * gap:.1f} ns"
            print(line)
            axes[0].set_title(f"{name}: {spikes.sum()} spikes")
            axes[2].set_xlabel("time (\u00b5s)")
        labels = ("input (\u00b5A)", "membrane (V)", "output (V)")
        for panel, label in zip(grid[:, 0], labels, strict=True):
            panel.set_ylabel(label)
        grid[1, 0].set_ylim(-0.05, 1.15)
        grid[1, 0].legend(ncols=2, loc="upper center", borderaxespad=0)


if __name__ == "__main__":
    main()
