import tracemalloc
from pathlib import Path

import edfio
import numpy as np
import pytest
import scipy.io

from hwaware import InputError
from hwaware.data import read_recording, stream_recording, write_annotations
from hwaware.data.recordings._arrays import read_array

FS = 360
TIME = np.arange(720) / FS
A, B = np.round(np.sin(7 * TIME), 3), np.round(np.cos(11 * TIME), 3)


def write_text(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]))
    return path


def write_edf(path, *signals, **options):
    bdf = path.suffix == ".bdf"
    whole, one = (edfio.Bdf, edfio.BdfSignal) if bdf else (edfio.Edf, edfio.EdfSignal)
    parts = [
        one(x, FS, label=label, physical_dimension="mV", physical_range=(-1, 1))
        for label, x in zip("ab", signals, strict=False)
    ]
    whole(parts, **options).write(path)
    return path


@pytest.fixture(params=["wfdb", "edf", "bdf", "csv", "npy", "npz", "mat", "struct.mat"])
def saved(request, tmp_path, write_record):
    """The signals A and B in each format."""
    path = tmp_path / f"signal.{request.param}"
    match request.param:
        case "wfdb":
            return write_record("signal", {"a": A, "b": B})
        case "edf" | "bdf":
            write_edf(path, A, B)
        case "csv":
            write_text(path, "Time [ms],a (mV),b (mV)", np.round(1000 * TIME), A, B)
        case "npy":
            np.save(path, np.stack([A, B], axis=1))
        case "npz":
            np.savez(path, peaks=[1, 2], data=[A, B], sf=FS, chan=["a", "b"], unit="mV")
        case "mat":
            scipy.io.savemat(path, {"t": TIME, "a": A, "b": B, "units": "mV"})
        case "struct.mat":
            scipy.io.savemat(path, {"ecg": {"Fs": FS, "a": A, "b": B, "unit": "mV"}})
    return path


def test_every_format_reads_alike(saved):
    bare = saved.suffix == ".npy"
    fs = FS if bare else None
    np.testing.assert_allclose(read_recording(saved, fs).samples, A, atol=2e-5)
    for channel in (1, "1") if bare else (1, "1", "b", "B"):
        found = read_recording(saved, fs, channel)
        np.testing.assert_allclose(found.samples, B, atol=2e-5)
        assert (found.fs, found.volts_per_unit) == (FS, None if bare else 1e-3)
    parts = [part.samples for part in stream_recording(saved, fs, 1, chunk=333)]
    assert list(map(len, parts)) == [333, 333, 54]
    np.testing.assert_array_equal(np.concatenate(parts), found.samples)
    with pytest.raises(InputError, match="no channel 'c'"):
        read_recording(saved, fs, "c")
    with pytest.raises(InputError, match="--fs"):
        read_recording(saved, None if bare else 250)


@pytest.mark.parametrize("name", ["lr[0.1]", "l*", "lr?", "lr0::lr1", "#%30 é", "~"])
def test_a_folder_of_any_name_is_not_its_neighbour(saved, tmp_path, monkeypatch, name):
    files = [file for file in saved.parent.iterdir() if file.is_file()]
    monkeypatch.chdir(tmp_path)
    for folder in (name, "lr0", "lr1"):
        Path(folder).mkdir()
        for file in files:
            data = file.read_bytes()
            Path(folder, file.name).write_bytes(data if folder == name else bytes(len(data)))
    np.testing.assert_allclose(read_recording(Path(name, saved.name), FS).samples, A, atol=2e-5)


@pytest.mark.parametrize("name", ["[0.1] *?::#%é.cls", "é" * 125 + ".cls"])
def test_an_output_may_have_any_name(tmp_path, name):
    write_annotations(tmp_path / name, [5], ["N"], FS)
    assert [file.name for file in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("saved", ["edf", "bdf", "npy", "npz", "mat"], indirect=True)
@pytest.mark.parametrize("kept", [0, 20, -100])
def test_a_file_that_is_cut_short_is_named(saved, kept):
    saved.write_bytes(saved.read_bytes()[:kept])
    with pytest.raises(InputError, match=saved.name):
        read_recording(saved, FS)


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("t,x", TIME),
        ("", TIME.round(3)),
        ("time_us,x", (1e6 * TIME).round()),
        ("Timestamp,x", 1.7e9 + TIME),
        ("'Elapsed time','x'\n'hh:mm:ss.mmm','mV'", [f"'0:{t:06.3f}'" for t in TIME]),
        ("when,x", [f"2024-01-01 10:00:{t:09.6f}" for t in TIME]),
    ],
)
def test_a_time_column_gives_the_rate(tmp_path, header, times):
    found = read_recording(write_text(tmp_path / "x.csv", header, times, A))
    assert found.fs == FS
    np.testing.assert_array_equal(found.samples, A)


@pytest.mark.parametrize(("header", "step"), [("time,x", 4), ("sample #,x", 1), (",x", 1), ("", 1)])
def test_times_of_unknown_unit_give_no_rate_and_are_no_signal(tmp_path, header, step):
    path = write_text(tmp_path / "x.csv", header, step * np.arange(720), A)
    with pytest.raises(InputError, match="pass --fs"):
        read_recording(path)
    np.testing.assert_array_equal(read_recording(path, 250).samples, A)


@pytest.mark.parametrize("digits", [3, 9])
def test_a_lost_row_is_refused(tmp_path, digits):
    path = write_text(tmp_path / "x.csv", "t,x", np.delete(TIME.round(digits), 300), A[1:])
    with pytest.raises(InputError, match="samples 299 and 300"):
        read_recording(path)


def test_what_may_be_a_misreading_warns(tmp_path):
    (tmp_path / "x.txt").write_text("1\n2\n\n4\n5\n\n")
    with pytest.warns(UserWarning, match="line 3"):
        assert read_recording(tmp_path / "x.txt", FS).samples.tolist() == [1, 2, 4, 5]
    np.save(tmp_path / "x.npy", [TIME, A])
    with pytest.warns(UserWarning, match="holds times"):
        read_recording(tmp_path / "x.npy", FS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x\n1\ninf\n", "sample 1 is infinite"),
        ("x,y\nnan,1\nnan,2\n", "missing"),
        ("x,y\n1 mV,2\n3 ms,4\n", "'1 mV'"),
        (("1.5," * 99 + "\n") * 2, "one signal a column"),
        ("time\n0\n0.1\n", "no column of samples"),
    ],
)
def test_unusable_samples_are_refused(tmp_path, text, cause):
    (tmp_path / "x.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path / "x.csv", FS)


def test_pickles_are_never_loaded(tmp_path):
    class Touch:
        def __reduce__(self):
            return (tmp_path / "touched").touch, ()

    objects = np.array([Touch(), Touch()])
    np.save(tmp_path / "x.npy", objects)
    np.savez(tmp_path / "x.npz", data=A, chan=objects)
    with pytest.raises(InputError, match="object"):
        read_array(tmp_path / "x.npy")
    np.testing.assert_array_equal(read_recording(tmp_path / "x.npz", FS).samples, A)
    assert not (tmp_path / "touched").exists()


def test_an_array_that_claims_a_trillion_samples_is_not_allocated(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="shorter than its header"):
        read_recording(tmp_path / "x.npy", FS)


def test_edf_as_recorders_leave_it(tmp_path):
    path = write_edf(tmp_path / "x.edf", A, annotations=[edfio.EdfAnnotation(0, None, "start")])
    clean = path.read_bytes()
    for unit in ("µV".encode(), "µV ".encode("latin-1")):
        path.write_bytes((clean[:236] + b"-1      " + clean[244:]).replace(b"mV ", unit, 1))
        found = read_recording(path)
        assert (found.volts_per_unit, len(found.samples)) == (1e-6, 720)
    path.write_bytes(clean.replace(b"EDF+C", b"EDF+D").replace(b"+1\x14\x14", b"+5\x14\x14"))
    with pytest.raises(InputError, match="discontinuous"):
        read_recording(path)


@pytest.mark.parametrize("suffix", ["edf", "bdf"])
@pytest.mark.parametrize(
    ("field", "at", "texts"),
    [
        ("version", 0, ["1"]),
        ("number of bytes in the header", 184, ["", "510", "768"]),
        ("number of data records", 236, ["two", "-2", "1", "3"]),
        ("duration of a data record", 244, ["0", "-1", "nan", "1,0", "1_0", ""]),
        ("number of signals", 252, ["0", "x", "2"]),
        ("physical minimum", 360, ["", "-1,0", "nan", "1"]),
        ("physical maximum", 368, ["1 mV", "inf", "1e999"]),
        ("digital minimum", 376, ["", "-0.5", "-9999999"]),
        ("digital maximum", 384, ["high", "-8388608", "9999999"]),
        ("number of samples in a data record", 472, ["", "0", "-360", "359", "361"]),
    ],
)
def test_an_edf_header_error_names_its_field(tmp_path, suffix, field, at, texts):
    path = write_edf(tmp_path / f"x.{suffix}", A)
    clean, width = path.read_bytes(), 4 if at == 252 else 8
    for text in texts:
        path.write_bytes(clean[:at] + text.encode().ljust(width) + clean[at + width :])
        with pytest.raises(InputError, match=field):
            read_recording(path)


def test_edf_faults_that_do_not_touch_the_signal_do_not_hinder(tmp_path):
    path = write_edf(tmp_path / "x.edf", A, B)
    data = bytearray(path.read_bytes() + b"\0\0\0")
    data[168:176], data[256:258], data[472:480] = b"xx.xx.xx", "à".encode(), b"unknown "
    path.write_bytes(data)
    np.testing.assert_allclose(read_recording(path, channel="à").samples, A, atol=2e-5)
    with pytest.raises(InputError, match="physical minimum of signal b"):
        read_recording(path, channel="b")


@pytest.mark.parametrize("kind", ["wfdb", "edf", "npy"])
def test_streaming_holds_a_fraction_of_the_signal(tmp_path, write_record, kind):
    long = np.tile(A, 1000)
    np.save(tmp_path / "x.npy", long)
    paths = {
        "wfdb": lambda: write_record("x", {"a": long}),
        "edf": lambda: write_edf(tmp_path / "x.edf", long),
        "npy": lambda: tmp_path / "x.npy",
    }
    parts = stream_recording(paths[kind](), FS, chunk=36_000)
    tracemalloc.start()
    try:
        assert sum(len(part.samples) for part in parts) == len(long)
        assert tracemalloc.get_traced_memory()[1] < long.nbytes / 3
    finally:
        tracemalloc.stop()
