"""A chip's state: saving it, calibrating it, and how long it lasts."""

import pickle
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pytest
from flax import nnx

from hwaware import Hardware, InputError, convert, nn

HARDWARE = Hardware(mapping="differential", tile=16, dac_bits=6, adc_bits=6)
HARDWARE = HARDWARE.replace(variation=0.3, cycle_variation=0.1, stuck_hrs=0.1)
ANALOG = Hardware(mapping="differential", analog=True, rows_per_read=0, dac_bits=8, adc_bits=6)
X = np.random.default_rng(0).normal(size=(16, 8)).astype(np.float32)
call = nnx.jit(lambda model, x: model(x))


def linear(hardware=HARDWARE, seed=0):
    return convert(nnx.Linear(8, 6, rngs=nnx.Rngs(seed)), hardware, rngs=nnx.Rngs(seed))


def measure(model):
    nn.use_measured(model, faults=np.random.default_rng(0).integers(-1, 2, nn.tile_shape(model)))
    nn.remap(model)


def behaviour(model):
    """In evaluation, and in two steps of training."""
    results = [call(model, X)]
    model.train()
    return np.array([*results, call(model, X), call(model, X)])


def restored(state, target, folder):
    with ocp.StandardCheckpointer() as store:
        store.save(folder / "state", state)
        store.wait_until_finished()
        return store.restore(folder / "state", target)


@pytest.mark.parametrize(
    "act",
    [lambda model: nn.calibrate(model, X / 2), nn.keep_chip, nn.remap, measure],
    ids=["calibrate", "keep", "remap", "measure"],
)
def test_a_saved_chip_restores_into_a_fresh_conversion(act, tmp_path):
    saved, fresh = linear(), linear(seed=1)
    act(saved)
    nnx.update(fresh, restored(nnx.state(saved), nnx.state(fresh), tmp_path))
    wanted = behaviour(saved)
    assert np.abs(wanted - behaviour(linear())).max() > 0.01
    np.testing.assert_array_equal(behaviour(fresh), wanted)


@pytest.mark.parametrize("remapped", [False, True])
def test_a_saved_chip_restores_into_an_abstract_model(remapped, tmp_path):
    saved, abstract = linear(), nnx.eval_shape(linear)
    nn.calibrate(saved, X / 2)
    nn.keep_chip(saved)
    if remapped:
        nn.remap(saved)
        nn.new_chip(abstract, nnx.Rngs(0))
    graph, target = nnx.split(abstract)
    model = nnx.merge(graph, restored(nnx.state(saved), target, tmp_path))
    np.testing.assert_array_equal(behaviour(model), behaviour(saved))


@pytest.mark.parametrize("name", ["fresh", "prepared"])
def test_the_state_of_the_first_release_loads_and_gives_its_results(name):
    """The prepared one was reprogrammed, remapped and calibrated."""
    stored, flat = np.load(Path(__file__).parents[1] / "formats/1/converted-state.npz"), {}
    for key in filter(lambda key: key.startswith(f"{name}/"), stored):
        path = tuple(int(part) if part.isdecimal() else part for part in key.split("/")[1:])
        is_key = path[-2:] == ("rngs", "key")
        flat[path] = (jax.random.wrap_key_data if is_key else jnp.asarray)(stored[key])
    rngs = nnx.Rngs(0)
    model = nnx.Sequential(nnx.Linear(8, 6, rngs=rngs), nnx.relu, nnx.Linear(6, 4, rngs=rngs))
    model = convert(model, HARDWARE)
    nnx.update(model, nnx.from_flat_state(flat))
    wanted = [stored[f"{name} {mode}"] for mode in ("evaluation", "training")]
    # Rounding decides the few inputs that lie exactly between two levels of the DAC.
    assert np.isclose(behaviour(model)[:2], wanted, atol=1e-5).mean() > 0.95


@pytest.fixture(scope="module")
def calibrated():
    model = linear(ANALOG)
    nn.calibrate(model, X)
    return model


@pytest.mark.parametrize("changes", [{}, {"adc_bits": 4, "dac_bits": 7}, {"variation": 1e-5}])
def test_converting_again_keeps_the_calibration(calibrated, changes):
    wanted = linear(ANALOG.replace(**changes))
    nn.calibrate(wanted, X)
    with warnings.catch_warnings(action="error"):
        again = convert(calibrated, ANALOG.replace(**changes))
    found, wanted = (nnx.state(model, nnx.PathContains("adc_range")) for model in (again, wanted))
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"rows_per_read": 4},
        {"analog": False},
        {"bit_serial": True},
        {"device": ANALOG.device.replace(r_on=1e3)},
    ],
    ids=str,
)
def test_a_calibration_that_cannot_hold_is_dropped_with_a_warning(calibrated, changes):
    with pytest.warns(UserWarning, match="calibrate again"):
        again = convert(calibrated, ANALOG.replace(**changes))
    assert again._crossbar.ranges[1] is None
    with warnings.catch_warnings(action="error"):
        convert(linear(ANALOG), ANALOG.replace(**changes))
        convert(calibrated, ANALOG.replace(**changes, adc_bits=None))


def test_an_adc_that_is_added_after_calibration_is_warned_of():
    model = linear(ANALOG.replace(adc_bits=None))
    nn.calibrate(model, X)
    with pytest.warns(UserWarning, match="calibrate again"):
        convert(model, ANALOG)


class Loop(nnx.Module):
    """One layer, used at each step of a loop that closes over it."""

    def __init__(self, scan):
        self.layer, self.scan = nnx.Linear(8, 6, rngs=nnx.Rngs(0)), scan

    def __call__(self, steps):
        if self.scan:
            return jax.lax.map(self.layer, steps)
        return jnp.stack([self.layer(x) for x in steps])


@pytest.mark.parametrize("scan", [False, True], ids=["python", "lax"])
def test_calibrating_step_by_step_is_calibrating_on_all_steps(scan):
    """The first step is silent, like a hidden state, and the second is faint."""
    hardware, steps = ANALOG.replace(dac_bits=16), np.stack([0 * X, 0.01 * np.sign(X), X])
    model, whole = convert(Loop(scan), hardware), linear(hardware)
    nn.calibrate(model, steps)
    nn.calibrate(whole, steps)
    for found, wanted in zip(model.layer._crossbar.ranges, whole._crossbar.ranges, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-3)
    with pytest.raises(InputError, match="must be finite, and in 'layer'"):
        nn.calibrate(model, steps * np.float32([1, np.nan, 1])[:, None, None])


def test_a_layer_of_spikes_calibrates_inside_the_models_own_scan():
    class Scanned(nnx.Module):
        def __init__(self):
            self.layer = nn.CrossbarLinear(8, 6, hardware=ANALOG, spikes=True, rngs=nnx.Rngs(0))

        def __call__(self, steps):
            scan = nnx.scan(lambda layer, x: layer(x), in_axes=(None, 0), out_axes=0)
            return scan(self.layer, steps)

    model, alone, spikes = Scanned(), Scanned().layer, (X > 0).astype(np.float32)
    nn.calibrate(model, spikes[None])
    nn.calibrate(alone, spikes)
    assert alone._crossbar.adc_range[1] > 0
    np.testing.assert_allclose(model.layer._crossbar.adc_range, alone._crossbar.adc_range, 1e-6)


def test_calibration_wins_back_a_recurrent_models_precision():
    plain = nnx.RNN(nnx.OptimizedLSTMCell(32, 64, rngs=nnx.Rngs(0)))
    x = np.random.default_rng(0).normal(size=(8, 20, 32)).astype(np.float32)
    model, wanted = convert(plain, ANALOG), call(plain, x)
    before = np.std(call(model, x) - wanted) / np.std(wanted)
    nn.calibrate(model, x)
    assert np.std(call(model, x) - wanted) / np.std(wanted) < 0.08 < before / 4


def test_each_layer_of_a_stack_gets_its_own_range():
    class Stack(nnx.Module):
        def __init__(self):
            self.layers = nnx.vmap(lambda _: nnx.Linear(8, 6, rngs=nnx.Rngs(0)))(np.arange(2))

        def __call__(self, x):
            return nnx.vmap(lambda layer, x: layer(x))(self.layers, x)

    model = convert(Stack(), ANALOG.replace(variation=0.1))
    model.train()
    nn.calibrate(model, np.stack([X, 3 * X]))
    np.testing.assert_allclose(model.layers._crossbar.ranges[0], np.abs(X).max() * np.r_[1, 3])


FAULTY = Hardware.preset("ideal").replace(stuck_hrs=0.2)


def recurrent():
    cell = nnx.SimpleCell(8, 6, rngs=nnx.Rngs(0))
    cell.dense_h.kernel[...] *= 0
    return nnx.RNN(cell, time_major=True)


@pytest.mark.parametrize(
    "build", [recurrent, lambda: Loop(False), lambda: Loop(True)], ids=["rnn", "python", "lax"]
)
def test_in_training_each_call_meets_one_new_die(build):
    model, steps = convert(build(), FAULTY), np.stack([X] * 3)
    assert isinstance(model, type(build()))
    model.train()
    structure = jax.tree.structure(nnx.state(model))
    first, second, third = map(np.asarray, (call(model, steps), call(model, steps), model(steps)))
    assert max(np.ptp(y, axis=0).max() for y in (first, second, third)) < 1e-5
    assert min(np.abs(first - second).max(), np.abs(second - third).max()) > 0.01
    assert jax.tree.structure(nnx.state(model)) == structure


def test_a_converted_model_still_pickles():
    layer = nnx.Linear(8, 6, kernel_init=nnx.initializers.ones, rngs=nnx.Rngs(0))
    model = convert(nnx.Sequential(layer), FAULTY)
    copy = pickle.loads(pickle.dumps(model))
    assert type(copy) is type(model)
    np.testing.assert_array_equal(copy(X), model(X))


def test_one_die_holds_for_a_loop_of_ones_own_and_lets_go_after_an_error():
    layer = nn.CrossbarLinear(8, 6, hardware=FAULTY, rngs=nnx.Rngs(0))
    layer.train()
    with pytest.raises(InputError), nn.one_die(layer):
        held = [layer(X), layer(X)]
        layer(X[:, :3])
    np.testing.assert_array_equal(*held)
    assert np.abs(layer(X) - held[0]).max() > 0.01


def test_a_kept_die_is_programmed_anew_for_each_call_but_not_within_one():
    model = convert(Loop(False), Hardware(variation=1.0, cycle_variation=0.02))
    own = np.asarray(model.layer(X))
    nn.keep_chip(model)
    model.train()
    (first, again), (second, _) = (np.asarray(call(model, np.stack([X, X]))) for _ in range(2))
    np.testing.assert_array_equal(first, again)
    assert 0 < np.abs(first - second).max() < 0.2 and np.abs(first - own).max() < 0.2
