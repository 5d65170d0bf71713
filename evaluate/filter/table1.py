"""Table 1 of the filter paper: program the memristor to 3 to 24 kOhm by a pulse's amplitude.

ngspice, where it is installed, applies each pulse to the model's differential equation.
"""

import re
import shutil

import numpy as np

from hwaware.circuits import memristor_subcircuit, run_ngspice
from hwaware.devices import Device, find_pulse, preset

TARGETS = 1e3 * np.array([3, 4, 5, 6, 7, 8, 9, 10, 20, 24])
PAPER = np.array([3046, 4010, 5072, 6029, 7013, 8001.6, 9000, 9990, 20020, 24001])
WIDTH = 1e-8


def in_ngspice(device: Device, amplitude: float) -> float:
    """The resistance read at 0.1 V after the pulse."""
    edge = WIDTH * 1e-5
    corners = [0, 0, edge, amplitude, WIDTH + edge, amplitude, WIDTH + 2 * edge, 0.1]
    netlist = (
        f"pulse\n{memristor_subcircuit(device, 0.0)}X1 in 0 x memristor\n"
        f"V1 in 0 PWL({' '.join(map(str, corners))})\n.tran {WIDTH / 100} {2 * WIDTH}\n"
        f".measure tran read find i(V1) at={1.5 * WIDTH}\n.end\n"
    )
    return -0.1 / float(re.findall(r"read\s*=\s*(\S+)", run_ngspice(netlist))[0])


def main() -> None:
    device = preset("filter")
    pulse = find_pulse(device, TARGETS, width=WIDTH)
    reached = {"paper": PAPER, "ours": np.asarray(device.resistance(device.step(0.0, *pulse)))}
    if shutil.which("ngspice"):
        reached["ngspice"] = np.array([in_ngspice(device, v) for v in pulse.amplitude.tolist()])
    errors = np.abs(np.array(list(reached.values())) / TARGETS - 1)
    print(f"Error after one {WIDTH:g} s pulse from {device.r_on:g} ohm")
    print(f"{'ohms':>6}{'volts':>8}", *(f"{name:>9}" for name in reached))
    for target, volts, row in zip(TARGETS, pulse.amplitude.tolist(), errors.T, strict=True):
        print(f"{target:6.0f}{volts:8.3f}", *(f"{error:9.4%}" for error in row))
    print(f"{'worst':>14}", *(f"{error:9.4%}" for error in errors.max(axis=1)))


if __name__ == "__main__":
    main()
