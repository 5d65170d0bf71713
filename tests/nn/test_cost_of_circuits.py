"""The cost of series resistances, passive tiles and nonlinear cells."""

import itertools

import jax
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, convert, nn
from hwaware.circuits._tile import tile_netlist, tile_results
from hwaware.crossbar import Technology, cell_conductances
from hwaware.crossbar._circuit import own_cells
from hwaware.crossbar._layout import Layout
from hwaware.crossbar.cost._blocks import Mapped
from hwaware.crossbar.cost._load import loads_of
from hwaware.crossbar.cost._traffic import Traffic, count_traffic, expect_traffic
from hwaware.devices import Stanford

OHMS = {"r_row": 20.0, "r_col": 35.0, "r_driver": 300.0, "r_sink": 150.0, "r_access": 900.0}
SMALL = Hardware(
    device=Stanford(r_on=1e4, r_off=1e5, v0=0.15),
    tile_columns=8,
    **{"tile": 7, "rows_per_read": 2, "columns_per_read": 3, "bits": 2, "read_voltage": 0.4},
)
# Seven rows take two tiles down. Each vector leaves a group of two rows silent.
SPIKES = np.array([[1, 0, 0, 0, 1, 1, 1], [0, 1, 1, 0, 0, 0, 0]], np.float32)
REAL = SPIKES * np.array([1, -1, 0.6, 0, -0.3, 0.8, 0.5], np.float32)


def watts_in_ngspice(ngspice, g, hardware, shares, own):
    """Every read of the columns `own` whose rows carry anything."""
    total = 0.0
    for top, left in itertools.product(range(0, len(g), 2), range(0, g.shape[1], 3)):
        rows, columns = np.arange(len(g))[top : top + 2], np.intersect1d(own, range(left, left + 3))
        if len(columns) and shares[rows].any():
            tile = np.full((7, 8), hardware.device.g_off)
            used = g[top // 6 * 6 :, left // 6 * 6 :][:6, :6]
            tile[: len(used), : used.shape[1]] = used
            netlist = tile_netlist(tile, hardware, rows % 6, columns % 6, 0.4 * shares[rows])
            total += tile_results(ngspice(netlist))[1]
    return total


@pytest.mark.parametrize(
    "fields, x",
    [
        ({**OHMS, "read_back": "row"}, REAL),
        ({**OHMS, "passive": "third"}, REAL),
        ({"passive": "floating"}, REAL),
        ({**OHMS, "nonlinear": True}, SPIKES),
        ({"nonlinear": True, "passive": "half"}, REAL),
    ],
    ids=["read back", "third", "floating", "nonlinear spikes", "nonlinear half"],
)
def test_the_cells_of_two_banks_take_the_power_that_ngspice_finds(ngspice, fields, x):
    hardware = SMALL.replace(**fields)
    conv = nnx.Conv(14, 4, 1, feature_group_count=2, rngs=nnx.Rngs(0))
    conv = convert(conv, hardware)
    conv._crossbar.spikes = x is SPIKES
    g = cell_conductances(conv._groups()[0], SMALL, conv._crossbar.chip)
    g = np.asarray(jax.jit(lambda g: own_cells(g[None], hardware))(g))[0]
    circuit = hardware.replace(read_back=None)
    banks = zip(x, np.split(np.arange(8), 2), strict=True)
    watts = sum(watts_in_ngspice(ngspice, g, circuit, *bank) for bank in banks)
    cells = nn.cost(conv, x.reshape(1, 1, 14)).to_dict()["breakdown"]["parts"]["cells"]
    assert cells["energy_j"] == pytest.approx(watts * 10e-9, rel=1e-4, abs=0)


def test_a_passive_tile_charges_its_unselected_lines_and_has_no_word_lines():
    hardware = SMALL.replace(passive="third")
    mapped = Mapped(hardware, Layout.of(hardware, (2, 7, 4)), True, True, 0)
    drivers = mapped.cost(Traffic(1, 1, 4, 3, 2, 0), 0, Technology()).energy["drivers"]
    # Four spikes in three groups, on two tiles across. Lines of 8 and 7 cells have in femtofarads:
    row, column = 8 * (0.052 + 0.2), 7 * (0.156 + 0.2)
    femtojoules = 2 * (4 * row + 3 * (5 * row / 9 + 5 * column * 4 / 9)) * 0.4**2
    assert drivers == pytest.approx(1e-15 * femtojoules, rel=1e-6, abs=0)


@pytest.mark.parametrize("scheme, nonlinear", [("half", False), ("third", True)])
def test_the_estimate_for_training_is_exact_on_flawless_passive_tiles(scheme, nonlinear):
    hardware = SMALL.replace(passive=scheme, nonlinear=nonlinear)
    g = np.random.default_rng(0).choice([1e-5, 1e-4], (2, 7, 6)).astype(np.float32)
    layout, chord = Layout.of(hardware, g.shape), np.sinh(0.4 / 0.15) * 0.15 / 0.4

    @jax.jit
    def both(g, x):
        load = jax.tree.map(lambda x: x[0], loads_of(g, hardware, np.ones((1, 6), bool), False))
        rows = g.sum((0, 2)) * (chord if nonlinear else 1)
        estimate = expect_traffic(x[0], 1, rows, hardware, layout)
        return estimate.siemens, count_traffic(x, load, hardware, layout).siemens

    np.testing.assert_allclose(*both(g, SPIKES[:1]), rtol=1e-5)
