import numpy as np
import pytest

from hwaware import InputError
from hwaware.data import read_conductance_map, read_fault_map

SHAPE = (2, 4, 4)
FAULTS = np.zeros(SHAPE, int)
FAULTS[0, 1, 2], FAULTS[1, 3, 0] = 1, -1


@pytest.mark.parametrize(
    "read, tiles",
    [
        (read_fault_map, FAULTS),
        (read_conductance_map, np.random.default_rng(0).uniform(1e-6, 1e-4, SHAPE)),
    ],
)
def test_arrays_and_stacked_matrices_read_alike(tmp_path, read, tiles):
    np.save(tmp_path / "whole.npy", tiles)
    np.save(tmp_path / "stacked.npy", tiles.reshape(8, 4))
    np.savetxt(tmp_path / "stacked.csv", tiles.reshape(8, 4), delimiter=",")
    for name in ("whole.npy", "stacked.npy", "stacked.csv"):
        np.testing.assert_array_equal(read(tmp_path / name, SHAPE), tiles)


@pytest.mark.parametrize(
    "text",
    [
        "tile,row,column,fault\n0,1,2,1\n1,3,0,-1\n1,1,1,0\n",
        "Fault;Col;Row;Tile\nLRS;2;1;0\nstuck-at-HRS;0;3;1\nok;1;1;1\n",
        "\ufeffwafer 7\r\ntile\trow\tcolumn\tfault\r\n0\t1\t2\tstuck on\r\n1\t3\t0\toff\r\n",
    ],
)
def test_a_list_of_faults(write_table, text):
    np.testing.assert_array_equal(read_fault_map(write_table(text), SHAPE), FAULTS)


@pytest.mark.parametrize(
    "heading, value",
    [("conductance", "2.5e-5"), ("G (\N{MICRO SIGN}S)", "25,0"), ("resistance [kOhm]", "40")],
)
def test_a_list_of_conductances_leaves_the_rest_unmeasured(write_table, heading, value):
    siemens = read_conductance_map(write_table(f"row;column;{heading}\n1;2;{value}\n"), (1, 4, 4))
    assert siemens[0, 1, 2] == pytest.approx(25e-6)
    assert np.isnan(siemens).sum() == 15


@pytest.mark.parametrize(
    "read, text, cause",
    [
        (read_fault_map, "tile,row,column,fault\n0,4,1,1\n", "row 4, but they run from 0 to 3"),
        (read_fault_map, "tile,row,column,fault\n0,1.5,1,1\n", "row 1.5"),
        (read_fault_map, "tile,row,column,fault\n0,1,1,1\n0,1,1,-1\n", "listed twice"),
        (read_fault_map, "tile,row,column,fault\n0,1,1,2\n", "not 2"),
        (read_fault_map, "tile,row,column,fault\n0,1,1,\n0,1,2,1\n", "an empty cell"),
        (read_fault_map, "tile,row,column,fault\n0,1,1,SA1\n", "'SA1'"),
        (read_fault_map, "tile,row,column,fault\n0,1,1,1\n0,,2,1\n", "entry 2 has no row"),
        (read_fault_map, "oops,0,0,0\n" + "0,0,1,0\n" * 7, "one row short: oops"),
        (read_fault_map, "row,column,fault\n1,1,1\n", "2 tiles"),
        (read_fault_map, "tile,row,column\n1,1,1\n", "no column 'fault'"),
        (read_fault_map, "0,1,2,1\n1,3,0,-1\n", "needs the headings"),
        (read_conductance_map, "tile,row,column,conductance (mV)\n0,1,1,2\n", "'mV'"),
        (read_conductance_map, "tile,row,column,resistance\n0,1,1,0\n", "above 0"),
        (read_conductance_map, "tile,row,column,g\n0,1,1,inf\n", "finite"),
    ],
)
def test_a_doubtful_map_is_refused_with_its_cause(write_table, read, text, cause):
    with pytest.raises(InputError, match=rf"table\.csv.*{cause}"):
        read(write_table(text), SHAPE)


def test_a_mask_does_not_say_which_way_cells_are_stuck(tmp_path):
    np.save(tmp_path / "mask.npy", FAULTS != 0)
    with pytest.raises(InputError, match="true and false"):
        read_fault_map(tmp_path / "mask.npy", SHAPE)
