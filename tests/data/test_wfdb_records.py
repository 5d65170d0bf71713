import unicodedata

import numpy as np
import pytest
import scipy.io
import wfdb

from hwaware import InputError
from hwaware.data import read_recording, stream_recording, write_annotations
from hwaware.data.recordings._annotations import read_annotations

NAN = np.nan


@pytest.fixture
def record(tmp_path):
    """A function that writes a header as given, beside a file of 16-bit samples."""

    def write(header, steps=(10, 20, 30, 40), name="r"):
        (tmp_path / f"{name}.hea").write_text(header, encoding="utf-8")
        np.array(steps, "<i2").tofile(tmp_path / f"{name}.dat")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("signal", "samples", "unit"),
    [
        ("16", [0.05, 0.1, 0.15, 0.2], "mV"),
        ("16 -10(20)/µV", [1, 0, -1, -2], "µV"),
        ("16 1E1/mV", [1, 2, 3, 4], "mV"),
        ("16 10/a.u. 16 10 0 0 0 x", [0, 1, 2, 3], "a.u."),
        ("16x2:1 10", [3, 4, NAN, NAN], "mV"),
        ("16+2 10", [2, 3, 4], "mV"),
    ],
)
def test_calibration_follows_the_header(record, signal, samples, unit):
    found = read_recording(record(f"\ufeffr 1 100\r\nr.dat {signal}\r\n"))
    np.testing.assert_allclose(found.samples, samples)
    assert found.unit == unit


def test_invalid_samples_are_nan_under_any_name_for_the_record(record):
    path = record("r 1 100 3\nr.dat 16 1", [1, -32768, 3])
    for suffix in ("", ".hea", ".dat"):
        np.testing.assert_array_equal(read_recording(f"{path}{suffix}").samples, [1, NAN, 3])


def test_leads_with_one_name_or_none_are_picked_by_index(record):
    path = record("r 4 100 1\n" + "r.dat 16 1 16 0 0 0 0 ECG\n" * 2 + "r.dat 16 1\n" * 2)
    assert [read_recording(path, channel=at).samples[0] for at in range(4)] == [10, 20, 30, 40]
    with pytest.raises(InputError, match="give an index"):
        read_recording(path, channel="ECG")


def test_segments_with_gaps_and_changing_signals(record):
    line = "{} 16 1/{} 16 0 0 0 0 {}\n".format
    record("l 2 100 0\n" + line("~", "mV", "I") + line("~", "mV", "II"), name="l")
    record("a 2 100 2\n" + line("a.dat", "mV", "II") + line("a.dat", "mV", "I"), name="a")
    record("b 1 100 1\n" + line("b.dat", "mV", "I"), name="b")
    record("c 1 100 2\n" + line("c.dat", "uV", "II"), name="c")
    path = record("r/5 2 100 6\nl 0\na 2\n~ 1\nb 1\nc 2\n")
    found = read_recording(path, channel="II").samples
    np.testing.assert_allclose(found, [10, 30, NAN, NAN, 0.01, 0.02])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("r 1 100 1000000000000\nr.dat 16", "holds 4 of 1,000,000,000,000"),
        ("r 1 100 5\nr.dat 16", "r.dat is shorter"),
        ("r 1 100 4\nother.dat 16", "other.dat, which is missing"),
        ("r 1 100 1000000000000\nr.dat 516", "pass the limit"),
        ("r 2 100 2\nr.dat 16", "announces 2 signals"),
        ("r 1 0 4\nr.dat 16", "not a valid WFDB header"),
        ("r 1 100 4\nr.dat 17", "r.dat 17"),
        ("r 1 100 4\n../r.dat 16", "not a valid WFDB header"),
        ("r/1 1 100 4\nr 4", "segments must be records"),
        ("", "not a valid WFDB header"),
    ],
)
def test_broken_records_are_named(record, header, cause):
    with pytest.raises(InputError, match=cause):
        read_recording(record(header))


@pytest.mark.parametrize(
    ("header", "field"),
    [
        ("r one 100 4\nr.dat 16", "number of signals"),
        ("r\nr.dat 16", "number of signals is missing"),
        ("r/x 1 100 4\na 4", "number of segments"),
        *((f"r 1 {fs} 4\nr.dat 16", "sampling frequency") for fs in ("-5", "1_0", "99,5", "1e999")),
        ("r 1 100/x 4\nr.dat 16", "counter frequency"),
        ("r 1 100/5(x) 4\nr.dat 16", "base counter value"),
        *((f"r 1 100 {n}\nr.dat 16", "number of samples") for n in ("-4", "2.5", "5")),
        ("r 1 100 2 000\nr.dat 16", "base time"),
        ("r 1 100 4 10:00 today\nr.dat 16", "base date"),
        *(
            (f"r 1 100 4\n{line}", field)
            for line, field in {
                "/r.dat 16": "file name",
                "r.dat": "format is missing",
                "r.dat 17": "format 17",
                "r.dat 16x-2": "samples per frame",
                "r.dat 16:a": "skew",
                "r.dat 16+": "byte offset",
                "r.dat 16 200,5/mV": "gain",
                "r.dat 16 nan": "gain",
                "r.dat 16 200(1.5)/mV": "baseline",
                "r.dat 16 200(15/mV": "baseline",
                "r.dat 16 200/mV(15)": "baseline",
                "r.dat 16 200 mV": "ADC resolution",
                "r.dat 16 200 16 0.5": "ADC zero",
                "r.dat 16 200 16 0 II": "initial value",
                "r.dat 16 200 16 0 0 II": "checksum",
                "r.dat 16 200 16 0 0 0 II": "block size",
            }.items()
        ),
        ("r 2 100 1\nr.dat 16\nr.dat 80", "more than one format"),
        ("r 2 100 1\nr.dat 16+2\nr.dat 16+4", "more than one byte offset"),
        ("r/1 1 100 4\n../a 4", "segment name"),
        ("r/1 1 100 4\na four", "segment length"),
        ("r/2 1 100 9\na 4\na 4", "number of samples is 9"),
        ("r/1 1 100 3\na 3", "segment a has the number of samples 4"),
        ("r/1 1 200 4\na 4", "segment a has the sampling frequency 100"),
        ("r/2 1 100 8\na 4\nb 4", "segment b has no signal of description I"),
    ],
)
def test_a_header_error_names_its_field(record, header, field):
    for name, lead in (("a", "I"), ("b", "V5")):
        record(f"{name} 1 100 4\n{name}.dat 16 1 16 0 0 0 0 {lead}", name=name)
    with pytest.raises(InputError) as caught:
        read_recording(record(header))
    assert field in str(caught.value)


@pytest.mark.parametrize(
    "line", ["r 1 1E2 4", "r 1 100/25(-3) 4 0:0:0 0/0/0", "r 1 100 4 05-Feb-2020 11:39:16"]
)
def test_record_lines_as_databases_write_them(record, line):
    found = read_recording(record(f"{line}\nr.dat 16 10"))
    assert (found.fs, found.samples.tolist()) == (100, [1, 2, 3, 4])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp1252"])
def test_names_units_and_descriptions_outside_ascii(record, encoding):
    record("1 1 100\n1.dat 16", [7, 7, 7, 7], "1")
    path = record("", name="é1")
    header = "é1 1 100\né1.dat 16 10/µV 16 0 0 0 0 dérivation à"
    path.with_suffix(".hea").write_text(header, encoding)
    found = read_recording(path, channel="dérivation à")
    assert (found.samples.tolist(), found.unit) == ([1, 2, 3, 4], "µV")


@pytest.mark.parametrize(
    "name", ["é1", "心電図", "my 1", "#1", "[1]", "*", "?", "a::1", "%31", "0.1"]
)
def test_a_segment_of_any_name_is_not_its_neighbour(record, name):
    for neighbour in ("1", "a"):
        record(f"{neighbour} 1 100\n{neighbour}.dat 16 1", [7] * 4, neighbour)
    record(f"{name}s 1 100 4\n{name}s.dat 16 10", name=f"{name}s")
    path = record(f"{name}/2 1 100 5\n{name}s 4\n~ 1", name=name)
    np.testing.assert_array_equal(read_recording(path).samples, [1, 2, 3, 4, NAN])
    path = record(f"{name} 1 100 4\n{name}.dat 16 10", name=name)
    assert read_recording(path).samples.tolist() == [1, 2, 3, 4]


def test_accents_may_be_stored_apart_and_a_copy_may_have_a_number(record):
    path = record("é 1 100 4\né.dat 16 10", name=unicodedata.normalize("NFD", "é"))
    assert read_recording(path).samples.tolist() == [1, 2, 3, 4]
    record("", name="r")
    assert read_recording(record("r 1 100 4\nr.dat 16 10", name="r 1")).fs == 100


def test_a_file_is_not_read_through_a_header_that_describes_another(record):
    path = record("r 1 100 4\nr.dat 16 10")
    scipy.io.savemat(path.with_suffix(".mat"), {"filtered": [5.0, 6.0], "fs": 50})
    assert read_recording(path.with_suffix(".mat")).samples.tolist() == [5, 6]
    with pytest.raises(InputError, match=r"not describe the signal file s\.dat"):
        read_recording(record("r 1 100 4\nr.dat 16 10", name="s").with_suffix(".dat"))


def test_signals_of_fixed_segments_are_found_by_name(record):
    line = "{}.dat 16 1 16 0 0 0 0 {}\n".format
    record("a 2 100 2\n" + line("a", "I") + line("a", "II"), name="a")
    record("b 2 100 2\n" + line("b", "II") + line("b", "I"), name="b")
    assert read_recording(record("r/2 2 100 4\na 2\nb 2")).samples.tolist() == [10, 30, 20, 40]


@pytest.mark.parametrize(
    ("format", "bits"),
    [(80, 8), (212, 12), (16, 16), (24, 24), (32, 32), (508, 8), (516, 16), (524, 24)],
)
def test_what_wfdb_writes_is_read_in_any_parts(tmp_path, format, bits):
    top = 2 ** (bits - 1)
    steps = np.random.default_rng(0).integers(1 - top, top, (3, 26))
    steps[:, :3] = [-top, 1 - top, top - 1]
    wfdb.wrsamp(
        "r",
        100,
        ["mV"] * 3,
        list("abc"),
        e_d_signal=list(steps),
        samps_per_frame=[2] * 3,
        fmt=[str(format)] * 3,
        adc_gain=[2] * 3,
        baseline=[1] * 3,
        write_dir=str(tmp_path),
    )
    for index, expected in enumerate(np.where(steps == -top, NAN, (steps - 1) / 2)):
        parts = [part.samples for part in stream_recording(tmp_path / "r", 200, index, chunk=5)]
        np.testing.assert_array_equal(np.concatenate(parts), expected)


def test_public_samples_agree_with_wfdb_whole_and_in_parts(real_data):
    headers = sorted((real_data / "wfdb_formats").rglob("*.hea"))
    assert headers
    for header in headers:
        expected = wfdb.rdrecord(str(header.with_suffix("")), smooth_frames=False)
        for index, samples in enumerate(expected.e_p_signal):
            parts = list(stream_recording(header, channel=index, chunk=len(samples) // 2 | 1))
            np.testing.assert_allclose(np.concatenate([part.samples for part in parts]), samples)
            assert parts[0].fs == expected.fs * expected.samps_per_frame[index]


def test_annotations_agree_with_wfdb(real_data):
    for name in ("101", "104", "207", "208", "222", "223"):
        expected = wfdb.rdann(str(real_data / "mitdb" / name), "atr")
        is_beat = ~np.isin(expected.symbol, list('+~|"x![]'))
        found = read_annotations(real_data / "mitdb" / f"{name}.atr", 360, 360)
        np.testing.assert_array_equal(found.sample, expected.sample[is_beat])
        np.testing.assert_array_equal(found.symbol, np.array(expected.symbol)[is_beat])


def test_written_annotations_open_in_wfdb_and_here(tmp_path):
    path, symbols = tmp_path / "my ecg.v2.cls1", list("NLRBAaJSVrFejnE/fQ?")
    samples = np.arange(len(symbols)) ** 6
    write_annotations(path, samples, symbols, 500)
    found = wfdb.rdann(str(path.with_suffix("")), "cls1")
    assert (found.sample.tolist(), found.symbol, found.fs) == (samples.tolist(), symbols, 500)
    # The file's own resolution counts, not the frame rate.
    ours = read_annotations(path, 1000, 125)
    assert (ours.sample.tolist(), ours.symbol.tolist()) == ((2 * samples).tolist(), symbols)
    path.write_bytes(path.read_bytes()[:-2])
    with pytest.raises(InputError, match="cut short"):
        read_annotations(path, 500, 500)
