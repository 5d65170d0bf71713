"""What `classify` says of noise."""

import numpy as np
import pytest

from hwaware.data import synthetic_ecg


@pytest.fixture
def classify(cli, trained, tmp_path):
    def run(samples, *flags):
        np.save(tmp_path / "ecg.npy", np.repeat(samples, 2))
        return cli("classify", trained, tmp_path / "ecg.npy", "--fs", 720, "--wire-ohms", 0, *flags)

    return run


def test_noise_is_reported_and_not_labelled(classify, tmp_path):
    samples = synthetic_ecg(beats=100)[0].samples
    samples[7200:18_000] += np.random.default_rng(0).normal(0, 3, 10_800)
    result = classify(samples, "--json", "--plot", tmp_path / "p.svg", "--plot-from", 10).json
    [noise] = result["noise"]
    assert noise == pytest.approx({"start_s": 20, "end_s": 50}, abs=1)
    assert not any(20 < beat["sample"] / 720 < 50 for beat in result["beats"])
    assert (tmp_path / "p.svg").read_text().count("fill: #d9d9d9") == 3
    assert f"{noise['start_s']:.1f} {noise['end_s']:.1f}" in " ".join(classify(samples).out.split())


def test_a_recording_of_noise_has_no_labels(classify, tmp_path):
    noise = np.random.default_rng(0).normal(size=7200)
    done = classify(noise, "--json", "--out", tmp_path / "b.csv", "--plot", tmp_path / "p.png")
    assert (done.json["beats"], done.json["noise"]) == ([], [{"start_s": 0, "end_s": 20}])
    assert (tmp_path / "b.csv").read_text().split() == ["sample,time_s,label"]
    assert "20.0 s of 20.0 s" in classify(noise, "--out", tmp_path / "b.cls").out
