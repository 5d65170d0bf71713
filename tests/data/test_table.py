import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hwaware import InputError
from hwaware.data.tables._table import read_table
from hwaware.data.tables._text import read_text
from hwaware.data.tables._units import si_factor

CLEAN = "time (ms),ECG [µV]\n0.5,-1.25\n1.5,2000.5\n2.5,0.003\n"
VALUES = [[0.5, -1.25], [1.5, 2000.5], [2.5, 0.003]]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
NAN = np.nan


@pytest.fixture
def table(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,\n")),
        *(
            CLEAN.replace(",", separator)
            for separator in (";", "\t", " ", "   ", " , ", "|", ",\t")
        ),
        *(EUROPEAN.replace(";", separator) for separator in (";", "\t", "  ")),
        *(EUROPEAN.replace("2000", group) for group in ("2.000", "2\xa0000", "2'000")),
        CLEAN.replace("2000.5", '"2,000.5"'),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("0.5,-1.25", "\uff10\uff0e\uff15,\uff0d\uff11\uff0e25"),
        CLEAN.replace("0.003", "3E-03 # the last"),
        '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
        CLEAN.replace("(", "\uff08").replace(")", "\uff09"),
        "sep=;\n" + EUROPEAN,
        "Patient 7, at rest; lead II\n\n" + CLEAN,
        "Export,\nrate,1000\n,\n" + CLEAN,
        "# made on 2024-01-01\n# by me, 3 times\n" + CLEAN + "# end\n",
        "# " + CLEAN,
        "# " + CLEAN.replace(",", " "),
        "".join(f",{line}\n" for line in CLEAN.splitlines()),
        CLEAN.replace("time (ms),ECG [µV]", "'time','ECG'\n'ms','µV'"),
        CLEAN.replace("time (ms),ECG [µV]", "time / ms,ECG in µV"),
    ],
)
def test_every_way_to_save_a_table_reads_alike(table, content):
    found = table(content)
    assert (found.names, found.units) == (("time", "ECG"), ("ms", "µV"))
    np.testing.assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize(
    ("content", "names", "values"),
    [
        ("1.5\n2.5\n", None, [[1.5], [2.5]]),
        ("0,05\n12,5\n", None, [[0.05], [12.5]]),
        ("ecg\n3,5\n12,5\n", ("ecg",), [[3.5], [12.5]]),
        ("a,b\n3,05\n12,5\n", ("a", "b"), [[3, 5], [12, 5]]),
        ("0,5\n1,7\n2,4\n", None, [[0, 5], [1, 7], [2, 4]]),
        ("a;b\n1,250;2,500\n", ("a", "b"), [[1.25, 2.5]]),
        ("a,b,c\n1,2,3\n4,,N/A\n5\n", ("a", "b", "c"), [[1, 2, 3], [4, NAN, NAN], [5, NAN, NAN]]),
        ("a\tb\n\t2\n\t3\n", ("a", "b"), [[NAN, 2], [NAN, 3]]),
        ('x\n""\n1.5\n""\n', ("x",), [[NAN], [1.5], [NAN]]),
        ('A title\n""\nname\n""\nNaN\n1.5\n', ("name",), [[NAN], [NAN], [1.5]]),
        (",0\n0,0.5\n1,0.7\n", ("", "0"), [[0, 0.5], [1, 0.7]]),
        ("0,1,2\n0.5,0.5,0.5\n", ("0", "1", "2"), [[0.5, 0.5, 0.5]]),
        ("Lead I   Lead II\n1.5   2\n", ("Lead I", "Lead II"), [[1.5, 2]]),
        ("a,b\n-,-\n1.5,2\n", ("a", "b"), [[1.5, 2]]),
        ("t,p,x\ns,kPa,-\n1.5,2,3\n", ("t", "p", "x"), [[1.5, 2, 3]]),
        ("Rat 3, day 2\na,b\n1.5,2\n", ("a", "b"), [[1.5, 2]]),
        ("A title\n1.5,2\n3,4\n", None, [[1.5, 2], [3, 4]]),
    ],
)
def test_shapes_of_table(table, content, names, values):
    found = table(content)
    assert found.names == names
    np.testing.assert_array_equal(found.values, values)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no data"),
        ("a,b\n", "no rows"),
        ("3,5\n12,5\n7,1\n", "decimal comma, or two columns"),
        ("a\tb\n1,234\t5\n", "line 2.*decimals or thousands"),
        ("a;b\n0,5;1\n0.5;2\n", "line 3: '0.5'"),
        ("a,b\n0,5,1,5\n", "line 2 has 4 cells"),
        ("a b c\n1 2 3\n4 5\n", "line 3 has 2 cells"),
        ("a,b\n1,2\n3,4\n5,oops\n", "line 4: 'oops'"),
        ("a,b\n1,2\n#DIV/0!,4\n5,6\n", "line 3: '#DIV/0!'"),
        ("a,b\n#REF!,2\n3,4\n5,6\n", "line 2: '#REF!'"),
        ("#REF!\n1\n2\n3\n", "line 1: '#REF!'"),
        ("a\nabout 0.5\n1\n2\n3\n", "line 2: 'about 0.5'"),
        ("a,b\n1,oops\n3,4\n5,6\n", "line 2: 'oops'"),
        ("a,b\n1,2\n3,4\n5,1_0\n", "line 4"),
        (b"\x01\x02\x00\x00\xff" * 9, "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cannot read"),
    ],
)
def test_doubtful_tables_are_refused(table, content, cause):
    with pytest.raises(InputError, match=cause):
        table(content)


def test_columns_by_name_and_unit(table):
    found = table("Start_ms,R (kOhm),note,end\n500,2,first one,01:30.5\n750,3,second,1:00:00\n")
    np.testing.assert_array_equal(found.column("START"), [500, 750])
    np.testing.assert_allclose(found.si("start", "s"), [0.5, 0.75])
    np.testing.assert_array_equal(found.si("r", "ohm"), [2000, 3000])
    np.testing.assert_array_equal(found.si("end", "s"), [90.5, 3600])
    with pytest.raises(InputError, match="Start_ms, R, note, end"):
        found.column("start_s")
    with pytest.raises(InputError, match="'first one'"):
        found.column("note")
    with pytest.raises(InputError, match="kOhm"):
        found.si("r", "V")


@pytest.mark.parametrize(
    ("unit", "base", "factor"),
    [
        ("\N{MICRO SIGN}S", "S", 1e-6),
        ("MV", "V", 1e-3),
        ("microvolts", "V", 1e-6),
        ("M\N{OHM SIGN}", "ohm", 1e6),
        ("mOhm", "ohm", 1e-3),
        ("mohm", "ohm", None),
        ("min", "s", 60),
        ("NU", "V", None),
    ],
)
def test_units(unit, base, factor):
    assert si_factor(unit, base) == factor


def test_the_size_limit_counts_unpacked_bytes(tmp_path):
    path = tmp_path / "small.gz"
    path.write_bytes(gzip.compress(b"0" * 10_000, mtime=0))
    with pytest.raises(InputError, match="limit of 1,000"):
        read_text(path, limit=1000)


def test_line_numbers_and_values_hold_across_pieces(table, monkeypatch):
    monkeypatch.setattr("hwaware.data.tables._rows._PIECE", 16)
    text = "a;b\n" + "".join(f"{n};{n},5\n" for n in range(50))
    np.testing.assert_array_equal(table(text).column("b"), np.arange(50) + 0.5)
    with pytest.raises(InputError, match="line 52"):
        table(text + "1;x\n")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
)
def test_any_numbers_round_trip(tmp_path_factory, rows, style):
    separator, mark = style
    lines = [separator.join(repr(x).replace(".", mark) for x in row) for row in rows]
    path = tmp_path_factory.mktemp("table") / "numbers.txt"
    path.write_text("\n".join([f"a{separator}b", *lines]))
    np.testing.assert_array_equal(read_table(path).values, rows)


def test_real_ragged_table_agrees_with_numpy(real_data):
    path = real_data / "pulse_response" / "set.csv"
    expected = np.genfromtxt(path, delimiter=",", skip_header=1)
    np.testing.assert_array_equal(read_table(path).values, expected)


def test_a_column_of_words_is_named_by_a_cell_that_is_no_number(tmp_path):
    (file := tmp_path / "a.csv").write_text("t;x\n0;0.5\n1;(0.25)\n2;(0.75)\n")
    with pytest.raises(InputError, match=r"'\(0.25\)'"):
        read_table(file).column("x")
