"""Cells such as `0.5 mV`, `(0.5)` and `0.5-` are read rightly, or refused for what they are."""

import re

import numpy as np
import pytest

from hwaware import InputError
from hwaware.data import read_conductance_map, read_fault_map, read_recording
from hwaware.data.lab._events import read_events
from hwaware.data.lab._measurements import Conditions, read_measurements
from hwaware.data.tables._table import read_table

CAUSES = {"({})": "brackets", "{}-": "sign must come before", "<{}": "symbol", "{} furlong": "unit"}


@pytest.mark.parametrize("header", ["", "ecg\n", "Lead II\n", "ecg (mV)\n"])
@pytest.mark.parametrize(
    "cells",
    ["0.5 mV|-1.25 mV|NaN|2 mV", "0,5mV|-1,25mV|NA|2mV", "0,5\xa0mV|-1250 µV|-|2e-3 V"],
)
def test_a_column_with_units_in_its_cells(write_table, header, cells):
    found = read_recording(write_table(header + cells.replace("|", "\n")), 100)
    np.testing.assert_allclose(found.samples, [0.5, -1.25, np.nan, 2])
    assert found.unit == "mV"


@pytest.mark.parametrize("header", ["", "t,ecg\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_times_and_samples_with_units(write_table, header, separator):
    text = header + "0 ms,0.5 mV\n4 ms,750 uV\n0.008 s,-1 mV\n"
    found = read_recording(write_table(text.replace(",", separator)))
    assert (found.fs, found.unit) == (250, "mV")
    np.testing.assert_allclose(found.samples, [0.5, 0.75, -1])


def test_units_reach_every_reader(write_table):
    events = read_events(write_table("start_s,end_s\n500 ms,1.5\n2,1 min\n"))
    assert events.windows.tolist() == [[0.5, 1.5], [2, 60]]
    siemens = read_conductance_map(write_table("1 uS,2 mS\n3 nS,4 uS\n"), (1, 2, 2))
    np.testing.assert_allclose(siemens.ravel(), [1e-6, 2e-3, 3e-9, 4e-6])
    rows = "".join(f"2 V,1 us,{n} kOhm\n" for n in range(1, 9))
    (train,) = read_measurements([write_table("voltage,width,resistance\n" + rows)], Conditions())
    np.testing.assert_allclose(train.conductance, 1e-3 / np.arange(1, 9))
    row = read_recording(write_table("1 mV,500 uV,2 mV\n"), 100)
    assert (row.samples.tolist(), row.unit) == ([1, 0.5, 2], "mV")


@pytest.mark.parametrize("form", CAUSES)
@pytest.mark.parametrize("rows", [[0], [0, 1], [2], [4], [0, 1, 2], [0, 1, 2, 3, 4]])
def test_no_row_or_column_is_dropped_for_a_mark(write_table, form, rows):
    cells = [form.format(f"{n}.5") if n in rows else f"{n}.5" for n in (0, 1, 2, 3, 4)]
    layouts = [("x,y\n", "{},7"), ("", "{};7"), ("n\tx\n", "N\t{}")]
    if " " not in form:
        layouts += [("", "{}"), ("x\n", "{}"), ("x y\n", "{} 7"), ("", "{} 7")]
    for header, row in layouts:
        text = header + "\n".join(map(row.format, cells))
        for spelled in (text, text.replace(",", ";").replace(".", ",")):
            with pytest.raises(InputError, match=f"is not a plain number: .*{CAUSES[form]}"):
                read_recording(write_table(spelled), 100)


@pytest.mark.parametrize("form", CAUSES)
@pytest.mark.parametrize(
    ("read", "text"),
    [
        (read_recording, "t,x\n{0},5\n{0},6\n"),
        (read_events, "start_s,end_s\n{0},5\n"),
        (lambda path: read_fault_map(path, (1, 2, 2)), "row,column,fault\n0,0,{0}\n"),
        (lambda path: read_fault_map(path, (1, 2, 2)), "{0};0\n0;0\n"),
        (lambda path: read_conductance_map(path, (1, 2, 2)), "{0},{0}\n{0},{0}\n"),
        (lambda path: read_measurements([path], Conditions()), "v,i\n{0},{0}\n{0},{0}\n"),
    ],
)
def test_every_reader_names_the_cell_and_the_cause(write_table, read, text, form):
    cell = form.format(1)
    with pytest.raises(InputError, match=f"{re.escape(repr(cell))}.*{CAUSES[form]}"):
        read(write_table(text.format(cell)))


@pytest.mark.parametrize(
    "text", ["0.5 mV\n1\n2\n", "0.5 kPa\n1\n2\n3\n", "x\n1 mV\n2 mV\n3\n", "x (mV)\n1 ms\n2 ms\n"]
)
def test_a_unit_that_does_not_fit_its_column_is_refused(write_table, text):
    with pytest.raises(InputError, match="fits the rest of its column"):
        read_recording(write_table(text), 100)


@pytest.mark.parametrize("row", range(3))
def test_a_word_among_cells_with_units_is_the_one_named(write_table, row):
    rows = ["oops,1 mV" if n == row else f"{n} ms,1 mV" for n in range(3)]
    with pytest.raises(InputError, match="'oops' is not a number"):
        read_recording(write_table("\n".join(["t,x", *rows])))


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("1.5 V,2 V\n0.5,1\n0.7,2\n", ("1.5 V", "2 V")),
        ("360 Hz\nx\n0.5\n0.7\n", ("x",)),
        ("Rat 3\n360 Hz\n0,5\n0,7\n", ("360 Hz",)),
        ("1.5 V,note\n0.5,rest\n0.7,run\n", ("1.5 V", "note")),
        ("x,note\n0.5,rest\n0.7,5 mg\n", ("x", "note")),
        ("x y label\n0.5 1 V\n0.7 2 A\n", ("x", "y", "label")),
        ("0.5 N\n0.7 V\n", None),
        ("0.5 S 1\n0.7 V 2\n", None),
        ("'interval','x'\n'0.004 sec','mV'\n0.5,1\n0.7,2\n", ("interval", "x")),
    ],
)
def test_headings_labels_and_notes_are_not_taken_for_numbers(write_table, text, names):
    table = read_table(write_table(text))
    assert (table.names, table.values[:, 0].tolist()) == (names, [0.5, 0.7])
