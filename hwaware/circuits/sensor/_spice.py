"""The sensor's device under the same pulses and reads in ngspice, as an independent check."""

import tempfile
from pathlib import Path

import numpy as np

from hwaware._parameters import Scalar
from hwaware.circuits._ngspice import run_ngspice
from hwaware.circuits._spice import memristor_subcircuit
from hwaware.circuits.sensor import Sensor
from hwaware.circuits.sensor._memristor import resting_state
from hwaware.circuits.sensor._sensor import reads_per_batch

_EDGE_S = 2e-9


def spice_trajectory(sensor: Sensor, voltage: np.ndarray) -> tuple[np.ndarray, float]:
    """The ohms at the end of each period, and the joules in all, under pulses of `voltage`."""
    period, points = 1 / sensor.pulse_rate, ["0 0"]
    for index, volts in enumerate(np.asarray(voltage, dtype=float)):
        levels: list[tuple[Scalar, Scalar, Scalar]] = [
            (index * period + 2 * _EDGE_S, sensor.pulse_width, volts)
        ]
        if index % sensor.batch_size >= sensor.batch_size - reads_per_batch(sensor):
            begin = (index + 1) * period - sensor.read_time - _EDGE_S
            levels.append((begin, sensor.read_time, sensor.read_voltage))
        for start, width, level in levels:
            times = start + np.array([0, _EDGE_S, width, width + _EDGE_S])
            points += [
                f"{t:.13g} {v:.9g}" for t, v in zip(times, (0, level, level, 0), strict=True)
            ]
    ends = period * np.arange(1, len(voltage) + 1)
    netlist = [
        "integrating sensor",
        memristor_subcircuit(sensor.device, float(resting_state(sensor.device))),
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
    return np.asarray(sensor.device.resistance(np.interp(ends, time, state))), joules
