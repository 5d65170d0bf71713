import dataclasses
import os
import shutil
import warnings

import numpy as np
import pytest
import scipy.signal
from sklearn.metrics import balanced_accuracy_score
from sklearn.neighbors import KNeighborsClassifier, NearestCentroid

from hwaware import InputError
from hwaware.data import Task, load_beats, split_beats, synthetic_ecg
from hwaware.data.ecg._resample import resample, runs
from hwaware.data.ecg._split import DS1, DS2, _uniform
from hwaware.data.ecg._windows import cut_windows, rr_intervals

RECORDING, ANNOTATIONS = synthetic_ecg(beats=40)
ECG, PEAKS = RECORDING.samples, ANNOTATIONS.sample
MARKS = (PEAKS, ANNOTATIONS.symbol)


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HWAWARE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture(scope="module")
def synthetic():
    return load_beats("synthetic", Task())


def identities(beats):
    return set(zip(beats.record, beats.sample, strict=True))


def test_beats_are_scaled_windows_of_the_named_lead(write_record):
    marks = ([10, 500, 600, 860, 1400, 1580], "N+QeEA")
    folder = write_record("r", {"V5": -ECG, "MLII": ECG}, annotations=marks).parent
    with pytest.warns(UserWarning, match="1 of 5 annotated beats"):
        beats = load_beats(folder, Task())
    assert (beats.sample.tolist(), beats.label.tolist()) == ([10, 860, 1400, 1580], [0, 0, 2, 1])
    window = ECG[860 - 125 : 860 + 126]
    np.testing.assert_allclose(beats.signal[1], (window - window.min()) / np.ptp(window), atol=2e-3)
    # The Q beat is left out but still ends an interval; the rhythm mark does not.
    np.testing.assert_allclose(beats.rr[1, :3], np.array([260, 540, 1570 / 4]) / 360, rtol=1e-6)


@pytest.mark.parametrize("fs", [128, 257, 1000])
def test_another_rate_gives_the_same_beats(write_record, fs):
    write_record("a", {"MLII": ECG}, annotations=MARKS)
    peaks = np.rint(PEAKS * fs / 360).astype(int)
    other = scipy.signal.resample_poly(ECG, fs, 360)
    folder = write_record("b", {"II": other + 5}, fs, (peaks, MARKS[1])).parent
    beats = load_beats(folder, Task())
    first, second = (beats.take(beats.record == name) for name in "ab")
    np.testing.assert_array_equal(second.sample, peaks)
    np.testing.assert_allclose(second.rr[:, :3], first.rr[:, :3], atol=1.01 / fs)
    # The irregularity is a difference of two intervals.
    np.testing.assert_allclose(second.rr[:, 3], first.rr[:, 3], atol=2.02 / fs)
    assert np.abs(second.signal - first.signal).mean() < 0.03


def test_resampling_in_blocks_leaves_no_seams(monkeypatch):
    samples = ECG.copy()
    samples[1200:1300] = np.nan
    whole, _ = resample(samples, 250, runs(np.isnan(samples)))
    monkeypatch.setattr("hwaware.data.ecg._resample._BLOCK_S", 5)
    np.testing.assert_allclose(resample(samples, 250, runs(np.isnan(samples)))[0], whole, atol=1e-6)
    assert np.isfinite(whole).all()


def test_record_scaling_keeps_heights_and_drops_gain_and_wander():
    task = Task(scaling="record", baseline=True)
    signal = np.zeros(4000, np.float32)
    peaks = np.arange(400, 3700, 400)
    signal[peaks] = [1, 1, 1, 0.5, 1, -1, 1, 3, 1]
    windows = cut_windows(7 * signal + 2, peaks, task)
    np.testing.assert_allclose(windows[:, 125], np.clip(0.5 + signal[peaks] / 3, 0, 1), atol=1e-6)
    wander = np.sin(np.arange(4000, dtype=np.float32) / 400)
    assert np.abs(cut_windows(signal + wander, peaks, task) - windows).max() < 0.06


def test_a_stride_keeps_the_peak_and_does_not_alias():
    task, time = Task(before=50, after=101, stride=4), np.arange(1000)
    pulse = np.exp(-(((time - 500) / 15) ** 2))
    clean, hummed = (cut_windows(pulse + h * np.cos(2 * time), time[[500]], task) for h in (0, 1))
    assert clean.shape == (1, task.length)
    assert clean.argmax() == 50 // 4
    np.testing.assert_allclose(hummed, clean, atol=0.01)


def test_unknown_intervals_take_the_local_mean():
    times = np.array([0, 1, 2, 5, 6, 60, 61.0])
    np.testing.assert_array_equal(
        rr_intervals(times, np.array([[2.5, 4.5]]), 4), [[1, 1, 1, 0]] * 7
    )
    np.testing.assert_array_equal(rr_intervals(times[:1], np.empty((0, 2)), 4), [[1, 1, 1, 0]])


def test_beats_without_signal_are_reported_every_time(write_record):
    gappy = ECG[: PEAKS[-1] - 5].copy()
    gappy[PEAKS[3] - 20 : PEAKS[3] + 20] = np.nan
    folder = write_record("r", {"MLII": gappy}, annotations=MARKS).parent
    for _ in range(2):
        with pytest.warns(UserWarning) as notes:
            beats = load_beats(folder, Task())
        assert "record r: 2 annotated beats have no signal" in str(notes[0].message)
    assert len(beats) == 38
    assert np.isfinite(beats.signal).all()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.with_suffix(".atr").unlink(), "b.atr is missing"),
        (lambda path: path.with_suffix(".hea").unlink(), "b.hea is missing"),
        (lambda path: path.with_suffix(".dat").write_bytes(b"00"), "b.dat is shorter"),
        (lambda path: path.with_suffix(".hea").write_text("b 1 360\nb.dat 16"), "no lead MLII"),
        (lambda path: shutil.rmtree(path.parent), "does not exist"),
    ],
)
def test_a_broken_record_is_named_even_after_caching(write_record, damage, cause):
    paths = [write_record(name, {"MLII": ECG}, annotations=MARKS) for name in "ab"]
    assert len(load_beats(paths[0].parent, Task())) == 80
    damage(paths[1])
    with pytest.raises(InputError, match=cause):
        load_beats(paths[0].parent, Task())


def test_the_cache_is_used_but_never_needed(write_record, cache, monkeypatch):
    folder = write_record("r", {"MLII": ECG}, annotations=MARKS).parent
    expected = load_beats(folder, Task()).signal
    with monkeypatch.context() as patch:
        patch.setattr("hwaware.data.ecg._database._extract", None)
        np.testing.assert_array_equal(load_beats(folder, Task(split_seed=1)).signal, expected)
    (entry,) = cache.rglob("*.npz")
    damaged = bytearray(entry.read_bytes())
    damaged[1000] ^= 1
    entry.write_bytes(damaged)
    np.testing.assert_array_equal(load_beats(folder, Task()).signal, expected)
    assert load_beats(folder, Task(before=10)).signal.shape == (40, 136)
    monkeypatch.setenv("HWAWARE_CACHE", str(entry))
    np.testing.assert_array_equal(load_beats(folder, Task()).signal, expected)


def test_a_paced_record_s_name_alone_does_not_exclude(write_record):
    write_record("102", {"MLII": ECG}, annotations=MARKS)
    folder = write_record("104", {"V5": ECG}, annotations=([500, 900], "/N")).parent
    with pytest.warns(UserWarning, match="2 of 42 .*: 2 in MIT-BIH's paced records$"):
        assert set(load_beats(folder, Task()).record) == {"102"}


def test_every_beat_symbol_has_its_class_or_is_counted_as_left_out(write_record):
    symbols = "NLRBej" + "AaJSn" + "VEr" + "F" + "/fQQ?" + "+~|x!" + "N"
    samples = [*range(0, 2500, 100), len(ECG)]
    folder = write_record("r", {"MLII": ECG}, annotations=(samples, symbols)).parent
    for _ in range(2):
        with pytest.warns(UserWarning) as notes:
            beats = load_beats(folder, Task())
        assert beats.label.tolist() == [0] * 6 + [1] * 5 + [2] * 3 + [3]
        assert str(notes[-1].message) == (
            "6 of 21 annotated beats are left out: 5 in none of the classes N, S, V, F "
            "(2 Q, 1 /, 1 f, 1 ?); 1 with no signal"
        )
    write_record("r", {"MLII": ECG}, annotations=([100, 200], "QQ"))
    with pytest.raises(InputError, match=r"no beats.*\(2 Q\)"):
        load_beats(folder, Task())


@pytest.mark.parametrize("name", ["é1", "[1]", "a::1", os.fsdecode(b"\xe91")])
def test_a_record_of_any_name_has_its_own_beats(write_record, name):
    path = write_record("x", {"MLII": ECG}, annotations=MARKS)
    expected = load_beats(path.parent, Task()).signal
    for suffix in (".hea", ".dat", ".atr"):
        path.with_suffix(suffix).rename(path.with_name(name + suffix))
    header = path.with_name(f"{name}.hea")
    header.write_bytes(header.read_bytes().replace(b"x.dat", os.fsencode(f"{name}.dat")))
    write_record("1", {"MLII": -ECG}, annotations=MARKS)
    with warnings.catch_warnings(action="error"):
        beats = load_beats(path.parent, Task())
    np.testing.assert_array_equal(beats.signal[beats.record == name], expected)
    assert len(split_beats(beats, Task()).test) > 0


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("label", [0, 4], "label must be 0 to 3 .* beat 1 has 4"),
        ("label", [-2, 0], "beat 0 has -2"),
        ("label", [0, 1.5], "whole numbers, not 1.5"),
        ("label", [0, np.nan], "whole numbers, not nan"),
        ("label", ["N", "V"], "label must hold real numbers"),
        ("label", np.eye(2, 4), r"label must have the shape \(2,\)"),
        ("signal", [[0, 1], [np.nan, 0]], "signal .* beat 1 has nan"),
        ("signal", [[0, 2], [0, 0]], r"\[0, 1\], but beat 0 has 2"),
        ("signal", [0, 1], r"\(beats, length\)"),
        ("signal", [[0, 1], [0]], "differ in length"),
        ("rr", [[1, 1, 1, np.inf]] * 2, "rr .* has inf"),
        ("rr", -np.ones((2, 4)), "rr .* has -1"),
        ("rr", np.ones((2, 3)), r"shape \(2, 4\)"),
        ("record", ["a"], "record must have the shape"),
        ("sample", [0.5, 1], "sample must hold whole numbers"),
        ("classes", ("N", "N", "V", "F"), "distinct"),
    ],
)
def test_bad_arrays_are_refused_as_beats_are_made(synthetic, name, value, cause):
    with pytest.raises(InputError, match=cause):
        dataclasses.replace(synthetic.take(slice(2)), **{name: value})


def test_labels_may_be_any_whole_numbers_but_a_split_needs_a_class_for_each(synthetic):
    beats = dataclasses.replace(synthetic.take(slice(3)), label=[3.0, 0.0, -1.0])
    assert (beats.label.dtype.kind, beats.label.tolist()) == ("i", [3, 0, -1])
    with pytest.raises(InputError, match="1 beats have the label -1"):
        split_beats(beats, Task())
    beats.label[2] = 9
    with pytest.raises(InputError, match="beat 2 has 9"):
        split_beats(beats, Task(split="inter-patient"))


def test_the_hash_is_splitmix64():
    # The generator's published first outputs from the state 1234567.
    outputs = np.array([6457827717110365317, 3203168211198807973]) / 2.0**64
    np.testing.assert_allclose(_uniform(np.uint64([1234567]), np.arange(2)), outputs, rtol=1e-14)


@pytest.mark.parametrize("kind", ["random", "inter-patient"])
def test_a_subset_never_moves_a_beat_into_the_test(synthetic, kind):
    beats = dataclasses.replace(synthetic, record=np.char.add("other-", synthetic.record))
    whole = split_beats(beats, Task(split=kind))
    sides = [identities(side) for side in (whole.train, whole.validation, whole.test)]
    assert all(sides)
    assert sum(map(len, sides)) == len(set.union(*sides)) == len(beats)
    subset = beats.take(np.arange(6000, 900, -3))
    part = split_beats(subset, Task(split=kind, validation=0.3))
    assert identities(part.test) == sides[2] & identities(subset)
    assert identities(split_beats(beats, Task(split=kind, split_seed=1)).test) != sides[2]


@pytest.mark.filterwarnings("ignore:.* annotated beats are left out")
@pytest.mark.parametrize("labels", ["aami", "nlrv"])
@pytest.mark.parametrize("kind", ["random", "inter-patient"])
def test_synthetic_beats_are_learnable_but_not_by_one_template_a_class(labels, kind):
    task = Task(labels=labels, split=kind, stride=3)
    split = split_beats(load_beats("synthetic", task), task)
    train, test = (
        np.c_[s.signal, 3 * s.rr[:, :3] / s.rr[:, 2:3]] for s in (split.train, split.test)
    )
    nearest, template = (
        balanced_accuracy_score(split.test.label, model.fit(train, split.train.label).predict(test))
        for model in (KNeighborsClassifier(1), NearestCentroid())
    )
    assert set(split.train.label) == set(split.test.label) == {0, 1, 2, 3}
    assert nearest > 0.7
    assert template < 0.99


def test_mit_bih_has_the_published_beats_and_a_split_that_never_changes(real_data):
    with pytest.warns(UserWarning, match=r"8,776 of 109,494 .* 8,761 in .* \(15 Q\)"):
        beats = load_beats(real_data / "mitdb", Task(before=2, after=2))
    assert np.bincount(beats.label).tolist() == [90125, 2781, 7009, 803]
    assert np.bincount(split_beats(beats, Task()).test.label).tolist() == [18082, 540, 1416, 168]
    split = split_beats(beats, Task(split="inter-patient"))
    train, validation, test = (
        set(map(int, side.record)) for side in (split.train, split.validation, split.test)
    )
    assert (train, validation, test) == (set(DS1) - {207, 215}, {207, 215}, set(DS2))


def test_irregularity_tells_fibrillation_from_bigeminy():
    def irregularity(intervals):
        return np.median(rr_intervals(np.cumsum(intervals), np.empty((0, 2)), 32)[:, 3])

    assert irregularity([0.5, 1.1] * 50) == pytest.approx(0, abs=1e-6)
    assert irregularity(np.random.default_rng(0).uniform(0.5, 1.1, 100)) > 0.1


def test_a_template_leaves_only_what_is_unusual():
    signal, peaks = np.zeros(360 * 40, np.float32), 360 * np.arange(1, 40)
    signal[peaks], signal[peaks[7] + 50] = 1, 0.6
    windows = cut_windows(signal, peaks, Task(scaling="record", template=True))
    assert np.argwhere(windows != 0.5).tolist() == [[7, 175]]
    assert windows[7, 175] == pytest.approx(0.5 + 0.6 / 3)
