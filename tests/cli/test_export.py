import shutil

import numpy as np
import pytest
from flax import nnx

import hwaware
from hwaware import Hardware, nn
from hwaware.circuits._tile import tile_results
from hwaware.data import read_conductance_map, read_fault_map
from hwaware.devices import Stanford
from hwaware.evaluation import Dies
from hwaware.export._spice import write_netlist

FLAWS = ("--variation", 0.8, "--stuck-lrs", 0.05, "--stuck-hrs", 0.1)
ALL_ROWS = ("--set", "rows_per_read=0", "--set", "mapping=twos-complement")
NONLINEAR = ("--device", "stanford", "--set", "nonlinear=true")


@pytest.fixture
def export(cli, trained, tmp_path):
    def run(kind, name, *flags):
        return cli("export", trained, "--format", kind, "--out", tmp_path / name, *flags, "--json")

    return run


@pytest.mark.parametrize(
    "flags, rows",
    [
        (("--read", 10, 3, "--inputs", 1, 0, 1, 1, 0, 0.5, "--remap"), 6),
        (("--read", 0, 7, *ALL_ROWS), None),
    ],
    ids=["six rows", "all rows"],
)
def test_ngspice_gives_the_currents_that_the_model_uses(export, ngspice, tmp_path, flags, rows):
    result = export("spice", "tile.cir", "--tile-number", 1, *FLAWS, *flags).json
    currents, _ = tile_results(ngspice((tmp_path / "tile.cir").read_text()))
    np.testing.assert_allclose(result["currents_a"], currents, rtol=1e-4)
    assert len(currents) == 8 and (
        len(result["rows"]) == rows if rows else len(result["rows"]) > 60
    )


@pytest.mark.parametrize(
    "fields",
    [
        {"passive": "third", "tile_columns": 21},
        {"read_back": "column", "nonlinear": True, "device": Stanford(r_on=2e4, v0=0.1)},
    ],
    ids=["passive", "nonlinear"],
)
def test_the_currents_are_those_before_the_sensing(ngspice, tmp_path, fields):
    ohms = {"r_row": 20.0, "r_col": 35.0, "r_driver": 300.0, "r_sink": 150.0, "r_access": 900.0}
    hardware = Hardware(tile=16, gain_error=0.5, offset_current=1e-5, **ohms, **fields)
    layer = nn.CrossbarLinear(20, 7, hardware=hardware, rngs=nnx.Rngs(0))
    # The last read of the last tile has two rows and four columns.
    result = write_netlist(tmp_path / "tile.cir", layer, 3, (1, 1), (1.0, -0.5))
    currents, _ = tile_results(ngspice((tmp_path / "tile.cir").read_text()))
    np.testing.assert_allclose(result["currents_a"], currents, rtol=1e-4)
    assert len(currents) == 4


def test_cells_read_back_as_maps_and_add_up_to_the_weights(export, trained, tmp_path):
    result = export("cells", "cells.csv", *FLAWS, "--remap", "--seed", 3).json
    export("cells", "cells.npy", *FLAWS, "--remap", "--seed", 3)
    model = hwaware.load(trained, Hardware.from_dict(result["hardware"]))
    Dies(seed=3, remap=True).mount(model, 0)
    shape, cells = (
        nn.tile_shape(model),
        np.genfromtxt(tmp_path / "cells.csv", delimiter=",", names=True),
    )
    assert (result["tiles"], result["cells"]) == (shape[0], len(cells))
    siemens = read_conductance_map(tmp_path / "cells.csv", shape)
    np.testing.assert_allclose(read_conductance_map(tmp_path / "cells.npy", shape), siemens, 1e-6)
    np.testing.assert_allclose(cells["target_siemens"], np.where(cells["state"], 1e-4, 1e-6), 1e-6)

    # A flawless design under these two maps is the same chip.
    twin = hwaware.load(trained)
    nn.use_measured(twin, faults=read_fault_map(tmp_path / "cells.csv", shape))
    nn.remap(twin)
    nn.use_measured(twin, conductances=siemens)
    spikes = np.eye(model.layers[1].in_features)
    np.testing.assert_allclose(twin.layers[1](spikes), model.layers[1](spikes), atol=1e-4)

    layer, mine = model.layers[1], cells[cells["layer"] == 1]
    worth = np.array([-8, 4, 2, 1, 4, -2, -1, -0.5])[mine["cell"].astype(int)]
    held = np.zeros(layer.kernel.shape)
    state = np.where(mine["fault"], mine["fault"] > 0, mine["state"])
    np.add.at(held, (mine["input"].astype(int), mine["output"].astype(int)), worth * state)
    wanted = np.round(np.asarray(layer.kernel)) - np.round(np.asarray(layer.adaptive_kernel)) / 2
    assert (held == wanted).mean() > 0.9


def test_a_checkpoint_keeps_its_weights(export, trained, tmp_path):
    assert export("checkpoint", "copy").code == 0
    copy, original = (hwaware.load(folder).layers[0] for folder in (tmp_path / "copy", trained))
    np.testing.assert_array_equal(copy.kernel, original.kernel)
    assert "exists already" in export("checkpoint", "copy").err


@pytest.mark.parametrize(
    "kind, name, flags, cause",
    [
        ("nir", "a.nir", ("--hardware", "mspan"), "cannot express the comparator"),
        ("nir", "a.nir", ("--set", "adc_bits=4"), "cannot express the ADC"),
        ("nir", "a.nir", ("--set", "read_noise=0.1"), "cannot express read noise"),
        ("nir", "a.nir", (*NONLINEAR, "--set", "r_sink=5"), "cannot express nonlinear cells"),
        ("nir", "a.nir", (*NONLINEAR, "--set", "passive=floating"), "cannot express nonlinear"),
        ("nir", "a.nir", ("--set", "read_voltage=0.3"), "read_voltage has no effect"),
        ("cells", "a.csv", ("--set", "r_access=3"), "r_access has no effect"),
        ("cells", "a.csv", NONLINEAR, "nonlinear has no effect"),
        ("spice", "a.cir", ("--set", "gain_error=0.1"), "gain_error has no effect"),
        ("cells", "a.txt", (), ".csv or .npy"),
        ("cells", "a.csv", ("--tile-number", 0), "--tile-number has no effect"),
        ("cells", "a.csv", ("--set", "r_row=3"), "r_row has no effect"),
        ("cells", "a.csv", ("--remap",), "nothing to remap"),
        ("spice", "a.cir", ("--set", "read_noise=0.1"), "read_noise has no effect"),
        ("spice", "a.cir", ("--tile-number", 99), "the tile must be at most"),
        (
            "spice",
            "a.cir",
            (*FLAWS, "--remap", "--read", 0, 16),
            "across this tile must be at most",
        ),
        ("spice", "a.cir", (*FLAWS, "--remap", "--inputs", 1, 0), "2 inputs are given"),
        ("checkpoint", "copy", ("--variation", 1), "--variation has no effect"),
    ],
)
def test_what_cannot_be_written_is_refused_by_name(export, tmp_path, kind, name, flags, cause):
    result = export(kind, name, *flags)
    assert result.code == 2 and cause in result.err
    assert not list(tmp_path.iterdir())


def test_no_input_is_overwritten(cli, export, trained, tmp_path):
    (tmp_path / "map.csv").write_text("tile,row,column,fault\n0,0,0,1\n")
    assert "is an input" in export("cells", "map.csv", "--fault-map", tmp_path / "map.csv").err
    run = shutil.copytree(trained, tmp_path / "run")
    for path in (run / "run.toml", next(run.glob("steps/*/manifest*"))):
        before = path.read_bytes()
        assert cli("export", run, "--format", "spice", "--out", path).code == 2
        assert path.read_bytes() == before
