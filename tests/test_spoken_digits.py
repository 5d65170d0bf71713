"""train/spoken_digits.py, on synthetic tones."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from flax import nnx
from scipy.io import wavfile

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "train" / "spoken_digits.py"))
CENTERS = EXAMPLE["CENTERS"]


def test_tones_are_heard_as_two_resonators_would_and_no_take_is_in_two_parts(tmp_path):
    bands = {10: 2, 9: 8, 5: 11, 4: 14}  # by take
    for digit, (take, band) in enumerate(bands.items()):
        tone = 1000 * np.sin(2 * np.pi * CENTERS[band] * np.arange(4000) / 8000)
        wavfile.write(tmp_path / f"{digit}_tone_{take}.wav", 8000, tone.astype(np.int16))
    parts = EXAMPLE["load"](tmp_path)
    assert [digits.tolist() for _, digits in parts] == [[0], [1, 2], [3]]

    levels = np.concatenate([levels for levels, _ in parts])
    q = np.sqrt(880 * 1120) / (1120 - 880)
    for heard, spikes, band in zip(levels, EXAMPLE["encode"](levels), bands.values(), strict=True):
        ratio = CENTERS[band] / CENTERS
        expected = -20 * np.log10(1 + (q * (ratio - 1 / ratio)) ** 2)
        np.testing.assert_allclose(heard[10:30].mean(0), expected, atol=1)
        # While the tone lasts its band stands out, and nothing changes; then all falls silent.
        assert spikes[10:30, band].all() and not spikes[10:30, 4 * len(CENTERS) :].any()
        assert not spikes[40:].any()

    spikes, digits = next(EXAMPLE["batches"]((levels, np.arange(4)), seed=0))
    standing_out = spikes[:, 10:20, : len(CENTERS)].all(1)
    assert standing_out[np.arange(32), np.array(list(bands.values()))[digits]].all()


def test_the_network_learns_which_band_is_loud(tmp_path):
    digits = np.arange(10)
    levels = np.full((10, EXAMPLE["FRAMES"], len(CENTERS)), -30, np.float32)
    levels[digits, :, 2 * digits + 2] = 0
    model = EXAMPLE["fit"](EXAMPLE["Listener"](nnx.Rngs(0)), (levels, digits), tmp_path, 30, 0)
    called = nnx.jit(lambda model, x: model(x).argmax(-1))(model, EXAMPLE["encode"](levels))
    assert (called == digits).mean() >= 0.8


def test_a_folder_without_recordings_is_refused(tmp_path):
    with pytest.raises(SystemExit, match="digit_speaker_take"):
        EXAMPLE["load"](tmp_path)
