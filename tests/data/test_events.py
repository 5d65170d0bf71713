"""Events files."""

import pytest

from hwaware import InputError
from hwaware.data.lab._events import read_events


def read(tmp_path, text):
    path = tmp_path / "events.csv"
    path.write_text(text)
    return read_events(path)


@pytest.mark.parametrize(
    "text",
    [
        "start_s,end_s,cue_s\n1.5,2,1\n5,6.25,4\n",
        "Cue (ms);label;END [ms];start_ms\n4000;b;6250;5000\n1000;a;2000;1500\n",
        "start\tend\tcue\n00:01.5\t00:02\t00:01\n00:05\t00:06.25\t00:04\n",
    ],
)
def test_every_spelling_gives_seconds_in_order(tmp_path, text):
    windows, cues = read(tmp_path, text)
    assert (windows.tolist(), cues.tolist()) == ([[1.5, 2], [5, 6.25]], [1, 4])


def test_windows_or_cues_may_stand_alone(tmp_path):
    assert read(tmp_path, "start_s,end_s\n1,2\n").cues is None
    windows, cues = read(tmp_path, "cue_s\n4\n1\n")
    assert windows is None and cues.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5,2.5\n3.5,4.5\n", "needs the columns start_s and end_s.*no header"),
        ("start_s,cue_s\n1,2\n", "it has start_s, cue_s"),
        ("start_s,end_s\n1,2\n3,\n", "event 2 has no end time"),
        ("start (mV),end (mV)\n1,2\n", "not a known multiple of s"),
        ("n,start,end\n1,2024-01-01T10:00:00,2024-01-01T10:00:05\n", "since the recording began"),
    ],
)
def test_bad_files_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
