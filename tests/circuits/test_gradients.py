"""Where a result moves, its gradient says how, or else its docstring says that it has none."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwaware import devices
from hwaware.circuits import bandpass, neuron, sensor

KEY = jax.random.key(0)
WAVE = np.sin(np.arange(140) / 8)
SLOW = bandpass.BandPass(circuit="gain", op_amp=bandpass.OpAmp(gain=1e3, bandwidth=1e3))


def sensed(settings):
    response = sensor.sense(settings, 3 * WAVE + 0.8, 500.0, key=KEY)
    energy = sensor.simulated_energy(settings, response)
    return response.detections.feature, response.resistance, energy.total


CASES = {
    "step": (lambda d: d.step(0.4, jnp.array([0.9, -0.9]), 1e-3), devices.Messaris()),
    "moments": (lambda n: n.moments(jnp.array(2e-5), 60.0), devices.preset("wan2022").noise),
    "vary": (lambda s: devices.vary(devices.Threshold(), KEY, {"beta": s}, 2).beta, 0.2),
    "fire": (lambda n: neuron.fire(n, np.array([0.8e-6, 4e-6]), 1e-6).membrane, neuron.Neuron()),
    "response": (lambda b: bandpass.response(b)[1:], SLOW),
    "filter_signal": (lambda b: bandpass.filter_signal(b, WAVE[:20], 256.0)[0], SLOW),
    "sense": (sensed, sensor.Sensor(gain=1.0, offset=0.1, adc_bits=0)),
}


@pytest.mark.parametrize("name", CASES)
def test_every_parameter_has_the_slope_of_finite_differences(name):
    function, argument = CASES[name]
    values, tree = jax.tree.flatten(argument)
    with jax.enable_x64():

        @jax.jit
        def along(factors, direction):
            def results(factors):
                scaled = tree.unflatten(list(np.array(values) * factors))
                return jnp.hstack(jax.tree.leaves(function(scaled)))

            return jax.jvp(results, (factors,), (direction,))

        ones = np.ones(len(values))
        for step in np.eye(len(values)):
            (result, slope), more, less = (along(ones + h * step, step) for h in (0, 1e-6, -1e-6))
            size, wanted = np.abs(result) + 1e-30, (more[0] - less[0]) / 2e-6
            np.testing.assert_allclose(slope / size, wanted / size, rtol=1e-3, atol=1e-6)


def test_a_neuron_with_no_leak_feels_the_first_of_it():
    def volts(leak, amperes):
        return neuron.fire(neuron.Neuron(leak=leak), jnp.array([amperes]), 1e-6).membrane[0]

    # v = I t / C - leak I t^2 / (2 C^2), from the end of the refractory time if it has fired.
    assert jax.grad(volts)(0.0, 0.5e-6) == pytest.approx(-0.5e-18 / (2 * 0.9e-12**2), rel=1e-4)
    # At 1 uA it fires after 0.81 us, and the leak delays that by leak V t / (2 I).
    delay, after = 0.9 * 0.81e-6 / 2e-6, 0.14e-18 * 0.14 / (2 * 0.9e-12**2)
    assert jax.grad(volts)(0.0, 1e-6) == pytest.approx(-delay / 0.9e-6 - after, rel=1e-3)


def test_the_memristance_limit_has_the_gradient_of_its_closed_form():
    def closed(b):
        return (1 + b.c1 / b.c2) / (b.r4 / (b.r2 * b.r5) - 1 / b.r1)

    found, wanted = (jax.grad(f)(bandpass.BandPass()) for f in (bandpass.memristance_limit, closed))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-4)


@pytest.mark.parametrize(
    "function",
    [
        devices.find_pulse,
        devices.program_and_verify,
        neuron.fire,
        neuron.Match.spikes,
        sensor.sense,
        sensor.simulated_energy,
        sensor.windows_from_cues,
    ],
)
def test_a_function_that_stops_a_gradient_says_so(function):
    assert "no gradient" in " ".join(inspect.getdoc(function).split())
