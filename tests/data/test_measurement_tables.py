"""Tables of device measurements, and device files."""

import numpy as np
import pytest

from hwaware import InputError
from hwaware.data.lab._measurements import Conditions, read_measurements
from hwaware.data.settings._device_file import load_device, save_device
from hwaware.devices import PRESETS, Stanford

RISING = np.array([10.0, 20, 25, 40, 50, 80])
PULSES = {"amplitude": 1.5, "width": 1e-7}


@pytest.fixture
def read(tmp_path):
    def read(header, *columns, **conditions):
        rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
        (tmp_path / "m.csv").write_text("\n".join([header, *rows]))
        return read_measurements([tmp_path / "m.csv"], Conditions(**conditions))

    return read


@pytest.mark.parametrize(
    "header, columns, conditions",
    [
        ("up (uS)", [RISING], {}),
        ("", [range(6), 1e3 / RISING], {"unit": "kohm"}),
        ("Pulse,rmp1", [range(6), RISING * 1e-7], {"read_voltage": 0.1}),
        ("Current (nA)", [RISING * -200], {"read_voltage": -0.2}),
        ("", [RISING / 7 - 3], {"normalized": (12.5e3, 1e5)}),
        ("", [RISING**2, RISING * 1e-6], {"columns": ["-", "conductance"]}),
    ],
)
def test_a_ramp_reads_the_same_in_every_form(read, header, columns, conditions):
    (train,) = read(header, *columns, **PULSES, **conditions)
    np.testing.assert_allclose(train.conductance, RISING * 1e-6)
    assert set(train.amplitude) == {-1.5} and set(train.width) == {1e-7}


def test_ragged_ramps_keep_their_lengths_and_assumptions_are_told(read):
    with pytest.warns(UserWarning, match="assuming --amplitude 2 V and --width"):
        up, down = read("a,b", RISING, [*RISING[:0:-1], ""], unit="uS")
    assert (len(up.conductance), len(down.conductance), down.amplitude[0]) == (6, 5, 2)


def test_a_pulse_column_counts_the_pulses_between_reads(read):
    (train,) = read("pulse,a (uS)", [0, 1, 2, 5, 10, 20], RISING, **PULSES)
    np.testing.assert_allclose(train.width[1:], 1e-7 * np.array([1, 1, 3, 5, 10]))


def test_named_columns_give_sweeps_pulse_trains_and_cells(read):
    volts, time = np.tile([0, 1, 2, 0, -1, -2], 2), np.tile(np.arange(6), 2)
    _, sweep = read("Cycle,t (ms),V,I [mA]", np.repeat([1, 2], 6), time, volts, abs(volts))
    np.testing.assert_allclose([sweep.time, sweep.current], [time[:6] / 1e3, volts[:6] / 1e3])
    (train,) = read("amplitude,width (ns),R (kOhm)", volts, time, time + 1)
    np.testing.assert_allclose([train.width, 1 / train.conductance], [time / 1e9, 1e3 * (time + 1)])
    (cells,) = read("cell,time (h),G (uS),target", "aabbcc", [0, 1] * 3, RISING, RISING + 1)
    np.testing.assert_allclose(cells.target - cells.conductance, 1e-6)
    assert (cells.cell.tolist(), cells.time[1]) == ([0, 0, 1, 1, 2, 2], 3600)


@pytest.mark.parametrize(
    "header, columns, conditions, message",
    [
        ("a", [RISING], {}, "no unit"),
        ("", [range(10, 70, 10), RISING], {"unit": "uS"}, "counts evenly"),
        ("a (uA)", [RISING], {}, "--read-voltage"),
        ("a (mV)", [RISING], {}, "not a known multiple"),
        ("a (uS)", [RISING], {**PULSES, "unit": "S"}, "--unit does not apply"),
        ("a (uS)", [[*RISING, 0]], PULSES, "must be above 0"),
        ("a (uS)", [[*RISING, *RISING[::-1]]], PULSES, "both up and down"),
        ("a (uS)", [RISING[:3]], PULSES, "at least 5"),
        ("t,V,I", [[0, 1, 2, 0, 1, 2], RISING, RISING], {}, "time must rise"),
        ("t,V,I", [RISING, RISING, -RISING], {}, "sign reversed"),
        ("V,amps", [RISING, RISING], {}, "voltage column needs"),
        ("", [RISING], {"columns": ["curent"]}, "did you mean 'current'"),
    ],
)
def test_what_is_ambiguous_is_refused(read, header, columns, conditions, message):
    with pytest.raises(InputError, match=message):
        read(header, *columns, **conditions)


def test_device_files_round_trip(tmp_path):
    for device in (*PRESETS.values(), Stanford(v0=0.3)):
        save_device(tmp_path / "device.toml", device)
        assert load_device(tmp_path / "device.toml") == device
    assert load_device("stanford") == Stanford()
    with pytest.raises(InputError, match="did you mean 'tiox'"):
        load_device("tio")
