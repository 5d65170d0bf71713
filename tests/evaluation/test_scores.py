"""Metrics, Monte Carlo studies and sensitivities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from sklearn import metrics

import hwaware
from hwaware import Hardware, InputError
from hwaware._runtime import mesh_of
from hwaware.data import load_beats
from hwaware.evaluation import (
    Dies,
    Evaluation,
    classify,
    evaluate,
    network_inputs,
    sensitivity,
    sweep,
)
from hwaware.evaluation._rounds import _programming, _reading
from hwaware.nn._internal import reader_of
from hwaware.training import read_checkpoint

WIRELESS = Hardware.preset("mspan").replace(r_row=0, r_col=0)
FAULTY = WIRELESS.replace(stuck_lrs=0.1, stuck_hrs=0.1)


@pytest.fixture(scope="module")
def model(trained):
    return hwaware.load(trained, FAULTY)


@pytest.fixture(scope="module")
def beats(trained):
    return load_beats("synthetic", read_checkpoint(trained).recipe.task).take(slice(0, None, 9))


def confusion_matrix(truth, called, classes):
    return metrics.confusion_matrix(truth, called, labels=range(classes))


def test_metrics_match_scikit_learn():
    truth, called = np.random.default_rng(0).choice(3, (2, 500), p=[0.7, 0.2, 0.1])
    scores = Evaluation(confusion_matrix(truth, called, 4)[None], tuple("NSVF")).to_dict()
    assert scores["accuracy"] == pytest.approx(metrics.accuracy_score(truth, called))
    assert scores["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(truth, called)
    )
    assert scores["majority_baseline"] == np.mean(truth == 0)
    for name, score in (
        ("sensitivity", metrics.recall_score),
        ("precision", metrics.precision_score),
    ):
        *shares, absent = scores[name].values()
        assert shares == pytest.approx(score(truth, called, average=None))
        assert absent is None


def test_a_study_scores_each_die_as_the_model_itself_does(model, beats):
    scores = evaluate(model, beats, chips=3, dies=Dies(seed=5))
    assert len(set(scores.accuracy)) == 3
    own = Dies(seed=5).mount(nnx.clone(model), 2)
    called = jax.jit(lambda own: own(*network_inputs(own.network, beats)))(own).argmax(-1)
    np.testing.assert_array_equal(
        scores.confusions[2], confusion_matrix(beats.label, np.array(called), 4)
    )
    assert np.mean(classify(model, beats, dies=Dies(seed=5)) == beats.label) == scores.accuracy[0]


def test_a_study_solves_the_wires_exactly(trained, beats):
    """These are far beyond the closed form's range, so the two call some beats differently."""
    wired = WIRELESS.replace(r_row=150, r_col=150)
    model = hwaware.load(trained, wired)
    inputs = network_inputs(model.network, beats)
    exact = jax.jit(lambda model: model(*inputs))(model).argmax(-1)
    assert len(set(exact.tolist())) > 1
    np.testing.assert_array_equal(classify(model, beats), exact)


def test_a_study_keeps_the_models_calibration(trained, beats):
    coarse = WIRELESS.replace(mapping="twos-complement", rows_per_read=0, adc_bits=5)
    model = hwaware.load(trained, coarse)
    before = evaluate(model, beats).accuracy
    hwaware.nn.calibrate(model, *network_inputs(model.network, beats))
    assert evaluate(model, beats, coarse).accuracy == evaluate(model, beats).accuracy > before


def test_remapping_wins_accuracy_back(model, beats):
    plain, mended = (evaluate(model, beats, chips=3, dies=Dies(remap=r)) for r in (False, True))
    assert mended.accuracy.mean() > max(0.96, plain.accuracy.mean() + 0.02)


def test_a_numeric_sweep_compiles_once_and_agrees_with_evaluate(model, beats):
    grid = {"variation": [0, 0.8, 1.6], "on_off_ratio": [100, 30]}
    mesh, reader = mesh_of(jax.devices()), reader_of(model)[0]
    functions = _programming(mesh, reader), _reading(mesh, reader, True, False)
    before = np.array([len(function._ready) for function in functions])
    points = list(sweep(model, beats, WIRELESS, grid, chips=2))
    after = np.array([len(function._ready) for function in functions])
    assert after.all() and (after <= before + 1).all()
    assert points[4].settings == {"variation": 1.6, "on_off_ratio": 100}
    alone = evaluate(model, beats, WIRELESS.replace(variation=1.6), chips=2)
    np.testing.assert_array_equal(points[4].scores.confusions, alone.confusions)
    assert points[4].scores.accuracy.mean() < points[0].scores.accuracy.mean()


def test_sensitivities_match_finite_differences():
    hardware = Hardware(r_row=20, r_col=30, variation=0.4, mapping="differential", tile=16)
    layer = hwaware.nn.CrossbarLinear(6, 2, hardware=hardware, rngs=nnx.Rngs(0))

    def loss(layer):
        return jnp.square(layer(jnp.linspace(0.1, 1, 6)) - 1).sum()

    def at(**changes):
        return float(loss(Dies().mount(hwaware.convert(layer, hardware.replace(**changes)), 0)))

    def with_ratio(ratio):
        return at(device=hardware.device.replace(r_off=1e4 * ratio))

    wanted = {
        "r_row": (at(r_row=21) - at(r_row=19)) / 2,
        "r_col": (at(r_col=31) - at(r_col=29)) / 2,
        "on_off_ratio": (with_ratio(105) - with_ratio(95)) / 10,
        "variation": (at(variation=0.45) - at(variation=0.35)) / 0.1,
    }
    assert sensitivity(loss, layer)[""] == pytest.approx(wanted, rel=0.02)


def test_settings_with_no_effect_are_refused(model, beats):
    with pytest.raises(InputError, match="nothing to remap"):
        evaluate(model, beats, WIRELESS, dies=Dies(remap=True))
    for field in ("read_voltage", "dac_bits"):
        with pytest.raises(InputError, match="no effect"):
            sweep(model, beats, WIRELESS, {field: [2, 3]})
