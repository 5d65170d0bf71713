"""The sensor's device under the same pulses and reads in ngspice, as an independent check."""

import tempfile
from pathlib import Path

import numpy as np

from hwaware.circuits import memristor_subcircuit, run_ngspice
from hwaware.circuits.sensor import Sensor

EDGE_S = 2e-9
SETTLING_S = 1e4  # a volatile device has come to rest by then


def spice_trajectory(sensor: Sensor, voltage: np.ndarray) -> tuple[np.ndarray, float]:
    """The ohms at the end of each period, and the joules in all, under pulses of `voltage`."""
    device, period, points = sensor.device, 1 / sensor.pulse_rate, ["0 0"]
    rest = device.step(device.state_at((device.r_on + device.r_off) / 2), 0.0, SETTLING_S)
    for index, volts in enumerate(np.asarray(voltage, dtype=float)):
        levels = [(index * period + 2 * EDGE_S, sensor.pulse_width, volts)]
        if sensor.feature != "batch" or (index + 1) % sensor.batch_size == 0:
            begin = (index + 1) * period - sensor.read_time - EDGE_S
            levels.append((begin, sensor.read_time, sensor.read_voltage))
        for start, width, level in levels:
            times = start + np.array([0, EDGE_S, width, width + EDGE_S])
            points += [
                f"{t:.13g} {v:.9g}" for t, v in zip(times, (0, level, level, 0), strict=True)
            ]
    ends = period * np.arange(1, len(voltage) + 1)
    netlist = [
        "integrating sensor",
        memristor_subcircuit(device, float(rest)),
        "Vdrive top 0 PWL(" + "\n+ ".join(points) + ")",
        "Xdevice top 0 state memristor",
        ".control",
        "set numdgt=14",
        f"tran {period / 10} {ends[-1]}",
        "wrdata result.txt v(state) v(top) i(Vdrive)",
        "quit",
        ".endc",
        ".end",
    ]
    with tempfile.TemporaryDirectory() as folder:
        run_ngspice("\n".join(netlist) + "\n", folder)
        time, state, top, current = np.loadtxt(Path(folder, "result.txt"), usecols=(0, 1, 3, 5)).T
    watts = -top * current
    joules = float(np.diff(time) @ (watts[1:] + watts[:-1]) / 2)
    return np.asarray(device.resistance(np.interp(ends, time, state))), joules
