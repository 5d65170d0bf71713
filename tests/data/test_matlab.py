"""MATLAB files that hold objects, built element by element: SciPy cannot write them."""

import struct
import zlib

import numpy as np
import pytest

from hwaware import InputError
from hwaware.data import read_recording

pytestmark = pytest.mark.filterwarnings("error")
ECG = [0.5, -1.0, 2.0]


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))


def array(kind, name, length, *parts):
    return matrix(kind, element(5, struct.pack("<ii", 1, length)), element(1, name), *parts)


def numbers(name, values):
    return array(6, name, len(values), element(9, np.array(values, "<f8").tobytes()))


def opaque(name, kind):
    pointer = array(13, b"", 6, element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, kind), pointer)


def structure(name, **fields):
    names = b"".join(key.encode().ljust(32, b"\0") for key in fields)
    return array(2, name, 1, element(5, struct.pack("<i", 32)), element(1, names), *fields.values())


@pytest.fixture(params=["plain", "compressed"])
def read(request, tmp_path):
    def run(*variables, **options):
        # The objects' contents follow as bytes, which outnumber the samples.
        parts = [*variables, array(9, b"", 64, element(2, bytes(64)))]
        if request.param == "compressed":
            parts = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, parts)]
        header = b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM"
        (tmp_path / "x.mat").write_bytes(header + b"".join(parts))
        return read_recording(tmp_path / "x.mat", **options)

    return run


@pytest.mark.parametrize("kind", [b"string", b"datetime", b"categorical", b"Map"])
def test_objects_are_passed_over_wherever_they_are(read, kind):
    inner, fs = opaque(b"", kind), numbers(b"fs", [360])
    for variables in (
        [opaque(b"a", kind), numbers(b"ecg", ECG), opaque(b"b", kind), fs],
        [structure(b"s", a=inner, ecg=numbers(b"", ECG), deep=structure(b"", b=inner)), fs],
        [array(1, b"notes", 2, inner, inner), array(1, b"one", 1, inner), numbers(b"ecg", ECG), fs],
    ):
        found = read(*variables)
        assert (found.channel, found.fs, found.samples.tolist()) == ("ecg", 360, ECG)


@pytest.mark.parametrize(("name", "kind"), [("data", "table"), ("unit", "string")])
def test_an_object_that_may_matter_is_reported(read, name, kind):
    with pytest.warns(UserWarning, match=f"ecg is read; {name} is a MATLAB {kind}"):
        found = read(opaque(name.encode(), kind.encode()), numbers(b"ecg", ECG), fs=360)
    assert (found.samples.tolist(), found.unit) == (ECG, None)


def test_a_signal_inside_an_object_is_refused_for_that_cause(read):
    with pytest.raises(InputError, match=r"ecg is a MATLAB timetable.*table2array"):
        read(opaque(b"ecg", b"timetable"), numbers(b"fs", [360]))
    with pytest.raises(InputError, match=r"no channel 'ecg'.*ecg is a MATLAB table"):
        read(structure(b"s", ecg=opaque(b"", b"table")), numbers(b"x", ECG), channel="ecg")


def test_strings_that_matlab_wrote(real_data):
    found = read_recording(real_data / "matlab" / "ecg_string.mat")
    np.testing.assert_allclose(found.samples, np.sin(np.arange(5000)), atol=1e-6)
