"""A user's model, written with plain annotated fields."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import InputError
from hwaware.circuits.sensor import Sensor, sense
from hwaware.data import load_device, save_device
from hwaware.devices import Device, PulseTrain, Threshold, fit_device, simulate, vary
from hwaware.devices._base import MODELS

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def _forget_models():
    known = dict(MODELS)
    yield
    MODELS.clear()
    MODELS.update(known)


@pytest.fixture
def mine():
    class Mine(Device):
        model = "mine"
        shared: ClassVar[float] = 1.0

        rate: float
        Vt: "float" = 0
        power: int = 1
        bipolar: bool = True
        note: str = "mine"
        window: Literal["flat", "tent"] = "flat"
        cap: float | None = None
        gains: tuple[float, float] = (1, 1.0)
        orders: tuple[int, ...] = dataclasses.field(default_factory=lambda: (1, 2))
        speeds: jax.Array = np.array([1.0, 2.0, 3.0])
        r_on: float = 1e3
        r_off = 2e3

        def step(self, state, voltage, dt):
            speed = jnp.interp(jnp.asarray(state), jnp.linspace(0, 1, 3), self.speeds)
            drive = (voltage - self.Vt) ** self.power * self.gains[0] if self.bipolar else 0
            return jnp.clip(state + self.rate * speed * drive * dt, 0, 1)

    return Mine


def test_real_numbers_are_leaves_and_the_rest_is_static(mine):
    device = mine(rate=2e3, cap=1)
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(device)]
    assert paths == [".r_on", ".r_off", ".rate", ".Vt", ".cap", ".gains[0]", ".gains[1]", ".speeds"]
    slope = jax.jit(jax.grad(lambda device: device.step(0.5, 1.0, 1e-5)))(device)
    assert (slope.rate, slope.Vt, slope.gains[0]) == pytest.approx((2e-5, -0.04, 0.04))
    np.testing.assert_allclose(slope.speeds, [0, 0.02, 0], atol=1e-8)
    assert (slope.power, slope.note, slope.orders) == (1, "mine", (1, 2))
    assert (device.r_on, device.r_off) == (1e3, 2e3)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"rate": np.nan}, "rate must be finite"),
        ({"rate": "fast"}, "rate must be a number"),
        ({"rate": None}, "rate must be a number"),
        ({"power": 1.5}, "power must be a whole number"),
        ({"bipolar": 1}, "bipolar must be true or false"),
        ({"note": 1}, "note must be text"),
        ({"window": "round"}, "window must be one of"),
        ({"gains": (1.0,)}, "gains must be a list of 2"),
        ({"orders": [0.5]}, "orders must be a whole number"),
        ({"speeds": [1, np.inf]}, "speeds must be finite"),
        ({"speeds": ["fast"]}, "speeds must be an array of numbers"),
        ({"r_on": -1}, "r_on must be above 0"),
        ({"rte": 1}, "did you mean 'rate'"),
    ],
)
def test_fields_are_checked(mine, change, message):
    with pytest.raises(InputError, match=message):
        mine(rate=1.0).replace(**change)


def test_it_goes_through_a_file_and_the_command(mine, cli, tmp_path):
    device = mine(rate=5, Vt=0.25, power=-3, orders=[4], speeds=[3.0, 2.0, 0.5])
    save_device(tmp_path / "mine.toml", device)
    loaded = load_device(tmp_path / "mine.toml")
    assert loaded == device != device.replace(speeds=np.ones(3)) and hash(loaded) == hash(device)
    assert Device.from_dict({"model": "mine", "rate": 5}) == mine(rate=5)
    with pytest.raises(InputError, match="'rate' is missing"):
        Device.from_dict({"model": "mine"})
    assert "[3.0, 2.0, 0.5]" in cli("device", tmp_path / "mine.toml").out


def test_other_annotations():
    class Odd(Threshold):
        model = "odd"
        floor: float | None = 0.5
        unknown: "NotImported" = 2.0
        knots: tuple = (0, 0.5)
        shape: Callable = abs
        fixed: float = dataclasses.field(default=3.0, metadata={"static": True})

    assert jax.tree.leaves(Odd())[4:] == [0.5, 2.0, 0.0, 0.5]
    assert Device.from_dict(Odd(floor=None).to_dict()).floor is None
    with pytest.raises(InputError, match="shape must be immutable"):
        Odd(shape={})
    with pytest.raises(InputError, match="does not say what it holds"):
        type("Vague", (Threshold,), {"__annotations__": {"rate": "NotImported"}})
    with pytest.raises(InputError, match="make it a property"):
        derived = dataclasses.field(init=False)
        type("Derived", (Threshold,), {"__annotations__": {"rate": float}, "rate": derived})


def test_a_batch_shares_its_table_in_a_simulation_and_in_the_sensor(mine):
    batch = vary(mine(rate=10.0), KEY, {"rate": 0.5}, 4)
    assert (batch.rate.shape, batch.speeds.shape) == ((4,), (3,))
    moved = simulate(batch, [1.0], 1e-3).state[:, 0] - 0.5
    np.testing.assert_allclose(moved, 2e-3 * batch.rate, rtol=1e-4)
    response = sense(Sensor(device=batch), np.zeros(140), 500.0, key=KEY)
    assert response.resistance.shape == (4, 2)


def test_it_sets_the_cells_of_a_layer(mine):
    plain, x = nnx.Linear(3, 2, rngs=nnx.Rngs(0)), jnp.ones(3)
    hardware = hwaware.Hardware(device=mine(rate=1.0), mapping="differential", analog=True)
    on_chip = nnx.jit(lambda layer: layer(x))(hwaware.convert(plain, hardware))
    np.testing.assert_allclose(on_chip, plain(x), atol=1e-5)


def test_its_numbers_are_fitted_even_from_zero(mine):
    volts = np.repeat([1.0, -1.0, 0.5, -0.2], 10)
    ohms = simulate(mine(rate=10.0, Vt=0.1), volts, 1e-3).resistance
    train = PulseTrain(amplitude=volts, width=1e-3, conductance=1 / np.asarray(ohms))
    fitted = fit_device([train], KEY, model=mine(rate=5.0), fixed=["r_on", "r_off"]).device
    assert (fitted.rate, fitted.Vt) == pytest.approx((10, 0.1), rel=0.01)


def test_a_model_without_a_name_takes_that_of_its_class():
    class FastOxide(Threshold):
        gain: float = 2.0

    class Typed(FastOxide):
        model: str = "typed"

    class Softer(Threshold):
        beta: float = 1e6

    namesake = type("Threshold", (Device,), {"step": lambda self, state, voltage, dt: state})
    for kind, name in (FastOxide, "fast_oxide"), (Typed, "typed"), (namesake, "own_threshold"):
        assert kind.model == name and Device.from_dict(kind().to_dict()) == kind()
    assert Device.from_dict(Softer().to_dict()) == Threshold(beta=1e6)
