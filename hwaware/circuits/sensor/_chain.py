"""The whole chain, from samples to detections: in one piece, or a chunk at a time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from hwaware._errors import InputError
from hwaware.circuits._axes import swap_time, time_axis
from hwaware.circuits.sensor._detections import Detections
from hwaware.circuits.sensor._front_end import condition
from hwaware.circuits.sensor._integrate import Batches, draw_noise, integrate
from hwaware.circuits.sensor._sensor import Sensor


class Response(NamedTuple):
    """What the sensor did. Arrays are (time,) or (batch, time, ...), with one entry a batch.

    The feature in `detections` is Table 1's over the batch's first reading. `resistance` is its
    last reading in ohms, and `peak_voltage` the largest magnitude ahead of the limiter. Energies
    are the joules spent in the device. With `trace`, there is also an entry for every pulse: its
    `voltage`, and in `trajectory` the true resistance just before the next.
    """

    detections: Detections
    resistance: Float[Array, "..."]
    peak_voltage: Float[Array, "..."]
    resets: Bool[Array, "..."]
    pulse_energy: Float[Array, "..."]
    read_energy: Float[Array, "..."]
    reset_energy: Float[Array, "..."]
    voltage: Float[Array, "..."] | None
    trajectory: Float[Array, "..."] | None

    @staticmethod
    def join(parts: Sequence["Response"]) -> "Response":
        """The consecutive responses of `sense_stream` as one."""

        def glue(*arrays: np.ndarray) -> np.ndarray:
            return np.concatenate(arrays, axis=time_axis(arrays[0]))

        shared = parts[0].detections
        varying = [
            part._replace(detections=part.detections._replace(interval=None, threshold=None))  # type: ignore[arg-type]
            for part in parts
        ]
        whole = jax.tree.map(glue, *varying)
        constants = {"interval": shared.interval, "threshold": shared.threshold}
        return whole._replace(detections=whole.detections._replace(**constants))


def sense(
    sensor: Sensor,
    samples: Float[ArrayLike, " time"] | Float[ArrayLike, "batch time ..."],
    fs: float,
    *,
    key: jax.Array,
    trace: bool = False,
) -> Response:
    """Run `samples`, taken at `fs` hertz, through the sensor. `key` draws the read noise.

    The chain is causal, and differentiable in the samples and in the sensor's parameters. NaN
    marks a gap: the device gets no pulses there. A last, incomplete batch gives no decision.
    Gradients pass straight through the ADC's steps, and stop at a reset. The decisions, the moments
    of the resets and so `reset_margin` have no gradient.

    >>> samples = np.zeros(500)
    >>> samples[150:200] = 200e-6
    >>> found = sense(Sensor(), samples, 500.0, key=jax.random.key(0)).detections
    >>> found.times[found.flags].tolist()
    [0.42]
    """
    pulses, _ = condition(sensor, samples, fs)
    check_length(sensor, len(pulses))
    batches, _ = integrate(sensor, pulses, draw_noise(sensor, pulses.shape, key), trace=trace)
    return _response(sensor, batches, 0)


def sense_stream(
    sensor: Sensor,
    chunks: Iterable[Float[ArrayLike, " time"] | Float[ArrayLike, "batch time ..."]],
    fs: float,
    *,
    key: jax.Array,
    trace: bool = False,
) -> Iterator[Response]:
    """`sense` on consecutive chunks, in constant memory. Yields the batches as they complete.

    However the signal is cut, the result is that of `sense`. Each new length of chunk is compiled
    once, so keep to one. For gradients, use `sense`.
    """
    state, carry, waiting, done = None, None, None, 0
    for chunk in chunks:
        if np.size(chunk) == 0:
            continue
        pulses, state = condition(sensor, chunk, fs, state)
        waiting = np.asarray(pulses) if waiting is None else np.concatenate([waiting, pulses])
        if count := len(waiting) // sensor.batch_size:
            ready, waiting = np.split(waiting, [count * sensor.batch_size])
            noise = draw_noise(sensor, ready.shape, key, done)
            batches, carry = integrate(sensor, ready, noise, carry, trace=trace)
            yield _response(sensor, jax.device_get(batches), done)
            done += count
    if not done:
        check_length(sensor, 0 if waiting is None else len(waiting))


def check_length(sensor: Sensor, pulses: int) -> None:
    """Refuse a recording that gives no decision."""
    if pulses < sensor.batch_size:
        raise InputError(
            f"the recording lasts {pulses / sensor.pulse_rate:g} s, which is shorter than one "
            f"batch of {sensor.batch_size} pulses ({sensor.batch_time:g} s)"
        )


def batch_times(sensor: Sensor, first: int, count: int) -> np.ndarray:
    """The seconds at which `count` batches end."""
    return np.arange(first + 1, first + count + 1) * sensor.batch_size / sensor.pulse_rate


def _response(sensor: Sensor, batches: Batches, first: int) -> Response:
    times = batch_times(sensor, first, len(batches.feature))
    feature, valid, *rest = jax.tree.map(swap_time, batches)
    return Response(Detections(times, sensor.batch_time, feature, valid, sensor.threshold), *rest)
