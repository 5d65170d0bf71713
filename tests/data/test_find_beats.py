import numpy as np
import pytest
import scipy.signal
from wfdb.processing import compare_annotations

from hwaware import InputError
from hwaware.data import Recording, Task, find_beats, read_lead, read_recording, synthetic_ecg
from hwaware.data.ecg._resample import in_gap
from hwaware.data.recordings._annotations import read_annotations

RECORDING, ANNOTATIONS = synthetic_ecg(beats=150)
ECG, PEAKS = RECORDING.samples, ANNOTATIONS.sample

pytestmark = pytest.mark.filterwarnings("ignore:.* s of .* are (noise|missing)")
# Gaussian waves: (seconds from the peak, width in seconds, height in mV).
SINUS = [(-0.16, 0.02, 0.12), (0, 0.01, 1.2), (0.028, 0.009, -0.25), (0.22, 0.04, 0.25)]
VENTRICULAR = [(0, 0.028, 1.5), (0.07, 0.03, -0.45), (0.22, 0.06, -0.55)]
PACED = [(-0.05, 0.002, 1.5), (0, 0.025, -1.2), (0.25, 0.06, 0.6)]


def waves(times, shape):
    """A signal as long as `ECG`, with a shape at each of some times."""
    after = np.arange(-360, 361) / 360
    beat = sum(high * np.exp(-0.5 * ((after - at) / wide) ** 2) for at, wide, high in shape)
    marks = np.bincount(np.rint(np.multiply(times, 360)).astype(int), minlength=len(ECG))
    return np.convolve(marks, beat, "same")


def hiss(length, band=(1, 30)):
    sections = scipy.signal.butter(2, band, "bandpass", fs=360, output="sos")
    noise = scipy.signal.sosfiltfilt(sections, np.random.default_rng(1).normal(size=length))
    return noise / noise.std()


def find(samples, **task):
    return find_beats(Recording(samples, 360), Task(**task))


@pytest.fixture(scope="module")
def clean():
    return find_beats(RECORDING, Task())


def test_beats_are_found_where_they_were_made(clean):
    np.testing.assert_allclose(clean.sample, PEAKS, atol=3)
    assert set(clean.label) == {-1}


@pytest.mark.parametrize(("fs", "mains"), [(128, 60), (250, 50), (500, 60), (1000, 50)])
def test_rate_gain_wander_and_hum_do_not_matter(clean, fs, mains):
    samples = scipy.signal.resample_poly(ECG, fs, 360)
    turns = 2 * np.pi * np.arange(len(samples)) / fs
    samples += np.sin(0.3 * turns) + 0.3 * np.sin(mains * turns) + 300
    found = find_beats(Recording(samples * 1e-3, fs), Task())
    np.testing.assert_allclose(found.sample / fs, clean.sample / 360, atol=0.007)
    assert np.abs(found.signal - clean.signal).mean() < 0.02


@pytest.mark.parametrize("filling", [np.nan, 0.0, 50.0])
def test_nothing_is_found_in_a_gap_and_nothing_lost_beside_it(filling):
    samples = ECG.copy()
    samples[: PEAKS[9] + 150] = samples[PEAKS[49] + 150 : PEAKS[55] - 100] = filling
    samples[PEAKS[70] + 30] = np.nan
    with pytest.warns(UserWarning, match="missing or flat"):
        found = find_beats(Recording(samples, 360), Task())
    np.testing.assert_allclose(found.sample, np.r_[PEAKS[10:50], PEAKS[55:]], atol=3)
    assert found.noise.tolist() == [[0, PEAKS[9] + 150], [PEAKS[49] + 150, PEAKS[55] - 100]]
    assert found.rr.max() < 1.5
    assert np.isfinite(found.signal).all()


def test_blocks_neither_drop_nor_repeat_a_beat(clean, monkeypatch):
    monkeypatch.setattr("hwaware.data.ecg.detection._detect._BLOCK", int(clean.sample[20]))
    np.testing.assert_array_equal(find_beats(RECORDING, Task()).sample, clean.sample)


def test_noise_is_not_passed_off_as_beats():
    noise = np.random.default_rng(0).normal(0, 0.02, 20_000)
    with pytest.warns(UserWarning, match="is this an ECG"):
        found = find_beats(Recording(noise, 360), Task())
    assert (found.signal.shape, found.noise.tolist()) == ((0, 251), [[0, 20_000]])
    with pytest.warns(UserWarning, match="56 s of 202 s are noise, and give no beats$"):
        assert len(find_beats(Recording(np.r_[ECG, noise + ECG[-1]], 360), Task())) == len(PEAKS)


ARTEFACTS = {
    "noise": lambda part: part + 5 * hiss(len(part)),
    "huge noise": lambda part: part + 1000 * hiss(len(part)),
    "slow noise": lambda part: part + 20 * hiss(len(part), (1, 8)),
    "tremor": lambda part: part + 3 * np.sin(2 * np.pi * 8 * np.arange(len(part)) / 360),
    "loose lead": lambda part: 0.005 * hiss(len(part), (1, 100)),
    "saturation": lambda part: np.clip(part + 100 * np.sin(np.arange(len(part)) / 60), -8, 8),
}
PLACES = pytest.mark.parametrize("start", [0, 20_000, len(ECG) - 10_800])


@PLACES
@pytest.mark.parametrize("kind", ARTEFACTS)
def test_an_artefact_is_reported_and_hides_no_beat_elsewhere(kind, start):
    samples, stop = ECG.copy(), start + 10_800
    samples[start:stop] = ARTEFACTS[kind](samples[start:stop])
    found = find(samples)
    np.testing.assert_allclose(found.noise, [[start, stop]], atol=540)
    np.testing.assert_allclose(found.sample, PEAKS[~in_gap(PEAKS, found.noise)], atol=3)


@PLACES
@pytest.mark.parametrize("gain", [0.05, 0.3, 4, 20])
def test_a_change_of_gain_hides_no_beat(gain, start):
    samples = ECG.copy()
    samples[start : start + 10_800] *= gain
    found = find(samples).sample
    peaks, found = (at[abs(abs(at - start - 5400) - 5400) > 360] for at in (PEAKS, found))
    np.testing.assert_allclose(found, peaks, atol=3)


@pytest.mark.parametrize("at", [100, PEAKS[70] + 150, len(ECG) - 20])
@pytest.mark.parametrize("height", [12, -1e3, 1e12])
def test_a_spike_is_no_beat_and_bends_none(clean, height, at):
    samples = ECG.copy()
    samples[at : at + 10] += height
    found = find(samples)
    np.testing.assert_allclose(found.noise, [[at, at]], atol=360)
    kept = ~in_gap(clean.sample, found.noise)
    np.testing.assert_allclose(found.sample, clean.sample[kept], atol=1)
    assert np.abs(found.signal - clean.signal[kept]).mean() < 0.005


def test_noise_enters_no_interval_and_no_template():
    task = {"scaling": "record", "template": True, "baseline": True, "rr_window": 300}
    samples = ECG.copy()
    for start, stop in ((5000, 6500), (15_000, 45_000)):
        samples[start:stop] += 5 * hiss(stop - start)
    found, whole = find(samples, **task), find(ECG, **task)
    whole = whole.take(~in_gap(whole.sample, found.noise))
    assert found.rr[:, :2].max() <= whole.rr[:, :2].max()
    np.testing.assert_allclose(found.rr[:, 2], whole.rr[:, 2], rtol=0.03)
    assert np.abs(found.signal - whole.signal).mean() < 0.005


@pytest.mark.parametrize("height", [1.5, -1.5, 2])
@pytest.mark.parametrize(
    ("delay", "width"), [(0.22, 0.03), (0.3, 0.025), (0.33, 0.04), (0.4, 0.05)]
)
def test_tall_t_waves_are_not_beats_but_early_beats_are(delay, width, height):
    sinus = np.arange(1.0, 140)
    narrow, wide = sinus[5::20] + 0.36, sinus[15::20] + 0.55
    shape = [*SINUS[:3], (delay, width, height)]
    samples = waves(np.r_[sinus, narrow], shape) + waves(wide, VENTRICULAR) + 0.01 * hiss(len(ECG))
    found = find(samples[: 140 * 360])
    np.testing.assert_allclose(found.sample / 360, np.sort(np.r_[sinus, narrow, wide]), atol=0.07)


@pytest.mark.parametrize(
    ("sinus", "others", "shape"),
    [
        (np.arange(1, 60, 1.5), np.arange(1.42, 60, 1.5), VENTRICULAR),
        (np.r_[1:20:0.8, 24:60:0.8], np.arange(20.6, 23, 0.3), VENTRICULAR),
        (np.r_[1:20:0.8, 51:60:0.8], np.arange(20.6, 50, 0.28), VENTRICULAR),
        (np.r_[1:20:0.8, 51:60:0.8], np.arange(20.6, 50, 0.25), SINUS),
        (np.r_[1:20:0.8], np.arange(21, 60, 0.85), PACED),
        (np.r_[1:20:0.8, 26, 30, 35:60:2.4], [], SINUS),
    ],
    ids=["bigeminy", "ventricular run", "214 a minute", "240 a minute", "paced", "pauses"],
)
def test_an_arrhythmia_is_not_noise(sinus, others, shape):
    samples = waves(sinus, SINUS) + waves(others, shape) + 0.01 * hiss(len(ECG))
    found = find(samples[: 61 * 360])
    np.testing.assert_allclose(found.sample / 360, np.sort(np.r_[sinus, others]), atol=0.02)
    assert not len(found.noise)


def test_p_waves_alone_are_not_beats():
    atrial = np.arange(1, 140, 0.8)
    conducted = np.r_[atrial[:40:2], atrial[40:80], atrial[110:]]
    samples = waves(atrial, SINUS[:1]) + waves(conducted, SINUS[1:]) + 0.003 * hiss(len(ECG))
    np.testing.assert_allclose(find(samples[: 141 * 360]).sample / 360, conducted, atol=0.01)


@pytest.mark.parametrize("lead", [10, 20, 60, 150])
def test_the_first_and_last_beats_are_placed_like_the_rest(clean, lead):
    for beat in range(12):
        peaks = clean.sample[beat : beat + 12] - (start := clean.sample[beat] - lead)
        found = find(ECG[start:][: peaks[-1] + lead])
        np.testing.assert_allclose(found.sample, peaks, atol=2)


@pytest.mark.parametrize(
    ("samples", "fs", "cause"),
    [(np.ones(9000), 360, "flat"), (ECG[:500], 360, "too short"), (ECG, 36, "not 36 Hz")],
)
def test_what_cannot_be_an_ecg_is_refused(samples, fs, cause):
    with pytest.raises(InputError, match=cause):
        find_beats(Recording(samples, fs), Task())


@pytest.mark.parametrize("name", ["MLII", "ii", "ML II", "ECG Lead II", "lead_2", "EKG II"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_lead_is_found_under_its_aliases(write_record, name):
    path = write_record("r", {"III": ECG[:9], name: ECG[:9]})
    assert read_lead(path, Task()).channel == name


def test_another_lead_is_read_with_a_warning(write_record):
    path = write_record("r", {"RESP": ECG[:9], "V5": ECG[:9]})
    for channel, expected in ((None, "V5"), (0, "RESP")):
        with pytest.warns(UserWarning, match="knows lead MLII"):
            assert read_lead(path, Task(), channel=channel).channel == expected


@pytest.mark.parametrize("name", ["106", "119", "208"])
def test_records_with_many_wide_beats(real_data, name):
    path = real_data / "mitdb" / f"{name}.atr"
    found = find_beats(read_lead(path, Task()), Task())
    score = compare_annotations(read_annotations(path, 360, 360).sample, found.sample, 54)
    assert min(score.sensitivity, score.positive_predictivity) > 0.99


@pytest.mark.parametrize("kind", ["BW", "EM", "MA"])
def test_recorded_noise_gives_no_beats(real_data, kind):
    noise = read_recording(real_data / "ecg_noise" / f"{kind}.mat", fs=360).samples[:108_000]
    with pytest.warns(UserWarning, match="is this an ECG"):
        assert not len(find(noise))


def test_ventricular_flutter_is_not_noise(real_data):
    found = find(read_lead(real_data / "mitdb" / "207", Task()).samples[:108_000])
    assert not len(found.noise)
    assert in_gap(found.sample, np.array([[14_800, 18_200]])).sum() >= 18
