"""A device's I-V loops, pulse response and noise."""

from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from hwaware._parameters import check_number
from hwaware.devices import Device, Sweep, simulate
from hwaware.devices._internal import mean_and_sigma, placeholders, plan_pulse
from hwaware.plots._figure import figure

_SAMPLES = 500
_PULSES = 50
_TIMES = {0.0: "0 s", 1.0: "1 s", 3600.0: "1 hour", 86400.0: "1 day"}


class Scatter(NamedTuple):
    """Where cells lie `time` seconds after programming, and that time in words. All is SI."""

    time: float
    label: str
    conductance: np.ndarray
    shift: np.ndarray
    sigma: np.ndarray


def plot_device(
    device: Device,
    path: str | Path,
    *,
    amplitude: float | None = None,
    frequency: float | None = None,
    width: float | None = None,
) -> None:
    """Draw I-V loops at three frequencies, the response to pulses, and any noise, to `path`.

    `amplitude` (volts) is that of the sine and the pulses, `frequency` (hertz) the lowest of the
    three, and `width` (seconds) that of a pulse. Each defaults to a value that switches `device`.
    """
    from matplotlib.ticker import EngFormatter

    volts, seconds = np.asarray(_switching(device), float)
    if amplitude is not None:
        volts = np.sign(volts) * check_number("amplitude", amplitude, above=0)
    widths = _rounded(2 * seconds / _PULSES)
    if width is not None:
        widths[:] = check_number("width", width, above=0)
    noise = noise_in_time(device, 100)
    curves = {"sigma": "standard deviation"} if noise else {}
    if any(each.shift.any() for each in noise):
        curves["shift"] = "mean shift"
    with figure(path, 8.5, 7 if noise else 3.6) as drawing:
        rows = drawing.subfigures(1 + bool(noise), 1, squeeze=False)[:, 0]
        loops, pulses = rows[-1].subplots(1, 2)
        if note := placeholder_note(device):
            rows[-1].suptitle(note, color="C3")
        lowest = 1 / _sine(device, amplitude, frequency)[1]
        for hertz in (lowest, 4 * lowest, 16 * lowest):
            sweep = sine_sweep(device, amplitude, hertz, cycles=2)
            label = EngFormatter("Hz")(hertz)
            loops.plot(sweep.voltage, 1e6 * sweep.current, linewidth=1, label=label)
        loops.set(xlabel="voltage (V)", ylabel="current (µA)", title=f"{device.model}: I-V loops")
        loops.locator_params(nbins=6)
        loops.legend()

        order = np.repeat([0, 1, 0, 1], _PULSES)
        ohms = simulate(device, volts[order], widths[order], state=1.0).resistance
        for sign in (0, 1):
            (own,) = np.nonzero(order == sign)
            label = f"{volts[sign]:+.3g} V, {EngFormatter('s')(widths[sign])}"
            pulses.plot(own + 1, np.asarray(ohms)[own] / 1e3, ".", markersize=3, label=label)
        pulses.set(xlabel="pulse", ylabel="resistance (kΩ)", title="Pulse response")
        pulses.margins(y=0.2)
        pulses.legend(loc="upper center", ncols=2)

        for index, (field, name) in enumerate(curves.items()):
            axes = rows[0].add_subplot(1, len(curves), index + 1)
            for each in noise:
                axes.plot(1e6 * each.conductance, 1e6 * getattr(each, field), label=each.label)
            axes.set(xlabel="conductance (µS)", ylabel=f"{name} (µS)", title=f"Noise: {name}")
            axes.update_datalim([(1e6 * device.g_off, 0)])
            axes.autoscale_view()
        if noise:
            axes.legend(title="after programming", loc="upper left", bbox_to_anchor=(1, 1))


def placeholder_note(device: Device) -> str:
    """What to tell of switching that no measurement gave. It is empty if there is none."""
    names = " and ".join(placeholders(device))
    return names and f"The switching is a placeholder: no measurement gave {names}."


def noise_in_time(device: Device, levels: int) -> list[Scatter]:
    """Any noise over the device's range, from 0 s to a day. Times that are alike share an entry."""
    found: list[Scatter] = []
    if device.noise is None:
        return found
    siemens = np.linspace(device.g_off, device.g_on, levels)
    for time, label in _TIMES.items():
        moments = mean_and_sigma(device.noise, siemens, time)
        if found and np.array_equal(moments, found[-1][-2:]):
            found[-1] = found[-1]._replace(label=f"{_TIMES[found[-1].time]} to {label}")
        else:
            found.append(Scatter(time, label, siemens, *moments))
    return found


def sine_sweep(
    device: Device, amplitude: float | None, frequency: float | None, cycles: int
) -> Sweep:
    """The current under a sine wave, from the middle state."""
    volts, period = _sine(device, amplitude, frequency)
    phase = np.arange(1, cycles * _SAMPLES + 1) / _SAMPLES
    voltage = volts * np.sin(2 * np.pi * phase)
    current = np.asarray(simulate(device, voltage, period / _SAMPLES).current)
    return Sweep(time=phase * period, voltage=voltage, current=current)


@jax.jit
def _switching(device: Device) -> jax.Array:
    """The write voltages, down then up, and the time each takes over most of the range."""
    ends = device.resistance(np.array([0.9, 0.1]))
    return jax.numpy.stack(plan_pulse(device, ends, ends[::-1]))


def _sine(device: Device, amplitude: float | None, frequency: float | None) -> tuple[float, float]:
    """The amplitude and the period."""
    volts, seconds = np.asarray(_switching(device), float)
    if amplitude is None:
        amplitude = np.abs(volts).max()
    if frequency is None:
        frequency = float(_rounded(1 / (8 * seconds.max())))
    check_number("amplitude", amplitude, above=0)
    check_number("frequency", frequency, above=0)
    return amplitude, 1 / frequency


def _rounded(values: np.ndarray) -> np.ndarray:
    decade = 10 ** np.floor(np.log10(values) - 1)
    return np.round(values / decade) * decade
