"""Pictures of the band-pass filter."""

from collections.abc import Sequence
from pathlib import Path

import jax
import numpy as np

from hwaware.circuits._internal import MeasuredGain, predicted_db
from hwaware.circuits.bandpass import BandPass, response
from hwaware.data import Recording
from hwaware.plots._figure import figure

_MOST_PARTS = 5000
_CYCLES_SHOWN = 40


def plot_bode(path: str | Path, filters: Sequence[BandPass], parts: BandPass | None = None) -> None:
    """Draw gain and phase, dashed where unstable, and the spread of the stable among `parts`."""
    bands = [jax.device_get(response(one)) for one in filters]
    lowest, highest = min(band.low_hz for band in bands), max(band.high_hz for band in bands)
    hertz = np.geomspace(lowest / 8, highest * 8, 800)
    with figure(path, 7.5, 5) as drawing:
        gain, phase = drawing.subplots(2, sharex=True, height_ratios=(2, 1))
        for one, band in zip(filters, bands, strict=True):
            name = "" if one.memristance is None else f"{one.memristance / 1e3:.3g} k\u03a9: "
            name += f"{band.low_hz:.3g} to {band.high_hz:.3g} Hz" if band.stable else "oscillates"
            style = "-" if band.stable else "--"
            gain.semilogx(hertz, predicted_db(one, hertz), style, label=name)
            phase.semilogx(hertz, np.degrees(np.unwrap(np.angle(one.transfer(hertz)))), style)
        if parts is not None:
            some = jax.tree.map(lambda leaf: leaf[:_MOST_PARTS], parts)
            curves = np.abs(jax.vmap(lambda one: one.transfer(hertz))(some))[some.margin() > 0]
            if curves.size:
                low, high = 20 * np.log10(np.percentile(curves, (5, 95), axis=0))
                gain.fill_between(hertz, low, high, alpha=0.25, label="5 to 95% of stable parts")
        gain.set(ylabel="gain (dB)", xlim=(hertz[0], hertz[-1]))
        phase.set(xlabel="frequency (Hz)", ylabel="phase (degrees)")
        gain.legend(loc="upper right")
        for axes in (gain, phase):
            axes.grid(which="both", alpha=0.2)


def plot_filtered(
    path: str | Path,
    bandpass: BandPass,
    signal: np.ndarray,
    output: np.ndarray,
    recording: Recording,
    gain: MeasuredGain | None,
) -> None:
    """Draw the start of a signal and its output, and the measured gain over the predicted."""
    band = response(bandpass)
    times = np.arange(min(len(signal), _CYCLES_SHOWN * recording.fs / band.center_hz), dtype=int)
    hertz = np.geomspace(float(band.low_hz) / 8, recording.fs / 2, 800)
    with figure(path, 8, 6) as drawing:
        before, after, spectrum = drawing.subplots(3, height_ratios=(1, 1, 2))
        for axes, values, name in ((before, signal, "input"), (after, output, "output")):
            axes.plot(times / recording.fs, values[times], linewidth=0.8)
            label = f"{name} ({recording.unit})" if recording.unit else name
            axes.set_ylabel(label, parse_math=False)
        after.set_xlabel("time (s)")
        spectrum.axvspan(band.low_hz, band.high_hz, color="0.92", label="band")
        if gain is not None:
            spectrum.plot(gain.frequency_hz, gain.gain_db, ".", color="C1", label="measured")
        spectrum.semilogx(hertz, predicted_db(bandpass, hertz), label="predicted")
        spectrum.set(xlabel="frequency (Hz)", ylabel="gain (dB)", xlim=(hertz[0], hertz[-1]))
        spectrum.legend()
