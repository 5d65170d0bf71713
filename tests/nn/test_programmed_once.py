"""Work that is done once, or on less, and must give the same results. All data is synthetic."""

import jax
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, InputError, convert, crossbar, nn
from hwaware.evaluation import _rounds, evaluate
from hwaware.nn import _port

PCM = Hardware.preset("pcm")
QUIET = PCM.replace(output_noise=0, short_term_noise=0)
WIRED = Hardware(r_row=30, r_col=50, variation=0.5)
RANDOM = np.random.default_rng(0)
X, IMAGES = RANDOM.normal(size=(8, 5)).astype("f"), RANDOM.normal(size=(3, 6, 8, 2)).astype("f")


def linear(hardware):
    return convert(nnx.Linear(5, 3, rngs=nnx.Rngs(0)), hardware)


def test_a_programmed_model_solves_no_wires_and_gives_the_same_outputs():
    model = linear(WIRED)

    def solves():
        return "log1p" in str(jax.make_jaxpr(lambda model: model(X))(model))

    wanted = model(X)
    with nn.programmed(model):
        assert not solves()
        np.testing.assert_allclose(nnx.jit(lambda model: model(X))(model), wanted, atol=1e-6)
    assert solves()


@pytest.mark.parametrize(
    "change",
    [
        lambda model: nn.new_chip(model, nnx.Rngs(5)),
        lambda model: nn.set_hardware(model, model.hardware.replace(variation=0.2)),
        lambda model: nn.use_measured(model, faults=np.ones(nn.tile_shape(model))),
        lambda model: model.train(),
    ],
)
def test_a_change_of_chip_or_mode_counts_inside_the_block(change):
    plain, held = (linear(Hardware(variation=0.5)) for _ in range(2))
    change(plain)
    with nn.programmed(held):
        before = held(X)
        change(held)
        np.testing.assert_array_equal(after := held(X), plain(X))
    assert abs(after - before).max() > 0.01


def test_a_model_in_training_cannot_be_programmed_once():
    (model := linear(WIRED)).train()
    with pytest.raises(InputError, match="eval"), nn.programmed(model):
        model(X)


def test_a_study_programs_only_the_random_layers_anew(monkeypatch):
    layers = (nnx.Linear(5, 5, rngs=nnx.Rngs(seed)) for seed in (0, 1))
    varied = {"layers.1": Hardware(variation=0.5)}
    model, calls = convert(nnx.Sequential(*layers), Hardware(), per_layer=varied), []
    making = _rounds._programming
    monkeypatch.setattr(_rounds, "_programming", lambda *a: calls.append(a) or making(*a))
    scores = evaluate(model, (X, X), chips=3, metric=lambda y, x: ((y - x) ** 2).mean(-1))
    assert len(calls) == 1 + 3 and len(set(scores.metric)) == 3


def test_a_convolution_is_calibrated_on_its_patches_as_the_exact_array_would_be():
    hardware = QUIET.replace(adc_range=None, device=PCM.device.replace(noise=None))
    layer = convert(nnx.Conv(2, 4, (3, 2), strides=(2, 1), rngs=nnx.Rngs(0)), hardware)
    nn.calibrate(layer, IMAGES)
    axes = {"dimension_numbers": ("NHWC", "HWIO", "NHWC")}
    patches = jax.lax.conv_general_dilated_patches(IMAGES, (3, 2), (2, 1), "SAME", **axes)
    matrix = layer.kernel[...].transpose(2, 0, 1, 3).reshape(12, 4)
    exact = crossbar.program(matrix, hardware, jax.random.key(0)).calibrated(patches)
    for found, wanted in zip(
        layer._crossbar.ranges, (exact._input_range, exact._adc_range), strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=2e-3)


def test_a_calibrated_convolution_needs_no_patches_under_jit():
    layer = convert(nnx.Conv(2, 4, (3, 3), rngs=nnx.Rngs(0)), QUIET.replace(r_row=0, r_col=0))
    call, blank = jax.jit(lambda layer, x: layer(x)), nnx.clone(layer)
    assert "conv_general" not in str(call.trace(layer, IMAGES).jaxpr)
    nn.calibrate(layer, IMAGES / 2)
    assert "conv_general" in str(call.trace(layer, IMAGES).jaxpr)
    np.testing.assert_allclose(call(layer, IMAGES), layer(IMAGES), atol=1e-5)
    # A state without ranges must not be read with a range of zero, or of one.
    nnx.update(layer, nnx.state(blank))
    wanted = blank(100 * IMAGES)
    assert np.linalg.norm(call(layer, 100 * IMAGES) - wanted) < 0.1 * np.linalg.norm(wanted)


def test_a_later_calibration_forgets_the_first_and_traces_nothing(monkeypatch):
    model, fresh = linear(PCM), linear(PCM)
    nn.calibrate(model, 7 * X)
    nn.calibrate(fresh, X)
    monkeypatch.setattr(_port, "_calibrated", None)
    nn.calibrate(model, X)
    assert model._crossbar.ranges[0] == fresh._crossbar.ranges[0] > 0


def test_a_calibration_refuses_nan_also_in_a_layer_without_converters():
    class Model(nnx.Module):
        def __init__(self):
            rngs = nnx.Rngs(0)
            self.bare = nn.CrossbarLinear(5, 3, hardware=Hardware(), spikes=True, rngs=rngs)
            self.ranged = linear(PCM)

        def __call__(self, spikes, x):
            return jax.jit(lambda spikes: self.bare(spikes))(spikes) + self.ranged(x)

    with pytest.raises(InputError, match="finite, and in 'bare'"):
        nn.calibrate(Model(), X * np.nan, X)
