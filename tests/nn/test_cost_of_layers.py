"""The cost of converted models, against ngspice and against counts made by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from hwaware import Hardware, InputError, convert, nn
from hwaware.circuits._tile import tile_netlist, tile_results
from hwaware.crossbar import Technology, cell_conductances
from hwaware.nn._chips import layout_of

TECH = Technology()
NO_WIRES = Hardware.preset("mspan").replace(r_row=0.0, r_col=0.0, tile=16)
# Of the three groups of six rows, the first and the last carry a spike.
SPIKES = np.zeros((1, 18), np.float32)
SPIKES[0, [0, 2, 3, 17]] = 1


def linear(hardware=NO_WIRES, spikes=True):
    """18 rows and 24 columns: two tiles down, and two across."""
    return nn.CrossbarLinear(18, 6, hardware=hardware, spikes=spikes, rngs=nnx.Rngs(0))


def joules(model, x, **options):
    parts = nn.cost(model, x, **options).to_dict()["breakdown"]["parts"]
    return {name: part["energy_j"] for name, part in parts.items()}


def close(value, rel=1e-5):
    return pytest.approx(value, rel=rel, abs=0)


def test_array_energy_is_the_power_in_ngspice(ngspice):
    hardware = Hardware(tile=32, r_row=20.0, r_col=50.0, variation=0.5, read_voltage=0.3)
    layer = linear(hardware, spikes=False)
    g = np.asarray(cell_conductances(layer.kernel[...], hardware, layer._crossbar.chip))
    (tile,) = layout_of(layer).to_tiles(g, 0.0)
    signed = np.random.default_rng(0).uniform(-1, 1, (1, 18)).astype(np.float32)
    for x in (SPIKES, signed):
        volts, watts = 0.3 * x[0] / np.abs(x).max(), 0.0
        for rows, columns in itertools.product(*(np.split(np.arange(n), 3) for n in (18, 24))):
            netlist = tile_netlist(tile, hardware, rows, columns, volts[rows])
            watts += tile_results(ngspice(netlist))[1]
        assert joules(layer, x)["cells"] == close(watts * TECH.read_time, rel=1e-4)
        assert volts**2 @ g.sum(1) > 1.1 * watts, "the wires must matter in this test"


def test_only_the_groups_that_carry_a_spike_are_read():
    layer = linear()
    parts, columns = joules(layer, SPIKES), 2 * 24
    assert parts["mirrors"] == close(columns * TECH.mirror_energy)
    assert parts["comparators"] == close(columns / 4 * TECH.comparator_energy)
    g = cell_conductances(layer.kernel[...], NO_WIRES, layer._crossbar.chip)
    assert parts["cells"] == close(float((SPIKES @ g).sum()) * 0.2**2 * 10e-9)


def test_tiles_work_side_by_side_and_the_busiest_sets_the_latency():
    layer, one_tile = linear(), np.roll(SPIKES, 4)
    silent = nn.cost(layer, 0 * SPIKES).latency
    # A full tile takes two reads across for each group, and the sum one more to be handed on.
    assert nn.cost(layer, SPIKES).latency - silent == close(3 * 10e-9)
    assert nn.cost(layer, one_tile).latency - silent == close(5 * 10e-9)
    between_cycles = TECH.replace(read_time=10.5e-9)
    assert nn.cost(layer, SPIKES, technology=between_cycles).latency - silent == close(3 * 12e-9)


def test_whole_tiles_take_area():
    cells = nn.cost(linear(), SPIKES).to_dict()["breakdown"]["parts"]["cells"]
    assert cells["area_m2"] == close(4 * 16**2 * 48 * 65e-9**2)


# A supply of 2 V tells V from V^2. Lines of 16 cells, each 0.26 by 0.78 um, have in femtofarads:
TWO_VOLTS = TECH.replace(supply=2.0)
WORD_LINE, SOURCE_LINE, BIT_LINE = 16 * (0.052 + 0.3), 16 * (0.052 + 0.2), 16 * (0.156 + 0.2)


def test_drivers_charge_each_word_line_that_is_read_and_each_source_line_that_is_driven():
    # Two groups of six rows and four spikes, in each of the two tiles across.
    femtojoules = 2 * (12 * WORD_LINE * 2**2 + 4 * SOURCE_LINE * 0.2**2)
    assert joules(linear(), SPIKES, technology=TWO_VOLTS)["drivers"] == close(1e-15 * femtojoules)


def test_the_multiplexer_switches_each_column_and_sets_an_address_for_each_read():
    # Each of the two groups takes three reads, and one bit picks between the two in a tile.
    femtojoules = 2 * (24 * (2 * 2**2 + BIT_LINE * 0.2**2) + 3 * 14.6)
    found = joules(linear(), SPIKES, technology=TWO_VOLTS)["multiplexers"]
    assert found == close(1e-15 * femtojoules)


def test_real_inputs_pay_for_their_bits_and_for_a_dac_on_each_row_that_is_read():
    hardware = Hardware(tile=16, dac_bits=6)
    real, spiking = (joules(linear(hardware, spikes), SPIKES) for spikes in (False, True))
    assert real["drivers"] - spiking["drivers"] == close(2 * 12 * 37.5e-15)
    assert spiking["buffers"] == close(18 * (30e-15 + 12e-15))
    assert real["buffers"] == close(6 * spiking["buffers"])


def test_an_accumulator_swings_once_for_each_vector_that_carries_a_spike():
    x, small = np.concatenate([SPIKES, 0 * SPIKES]), NO_WIRES.replace(accumulator_range=50)
    found = joules(linear(small), x, technology=TWO_VOLTS)["accumulators"]
    assert found == close(6 * (50 * 2e-15 * 2 + 36.8e-15) / 2)


def test_a_layer_of_one_read_or_of_rectified_reads_has_no_accumulator():
    whole = joules(linear(Hardware(rows_per_read=0)), SPIKES)
    rectified = joules(linear(NO_WIRES.replace(rectify_reads=True)), SPIKES)
    assert whole["accumulators"] == rectified["accumulators"] == 0
    assert rectified["adcs"] == close(2 * whole["adcs"]), "each of the two reads is converted"


def test_a_read_waits_for_its_adc():
    # One cycle finds the groups. Each of two reads takes 10 ns and 7 steps of 1 ns: 9 cycles.
    assert nn.cost(linear(Hardware(tile=16, adc_bits=6)), SPIKES).latency == close(38e-9)


# Square micrometres of four tiles, with 16 lines each way and 8 columns to a read, and 6 outputs.
AREAS = {
    "drivers": 4 * 16 * 10,
    "multiplexers": 4 * 16 * 5,
    "mirrors": 4 * 8 * 40,
    "comparators": 4 * 2 * 40,
    "accumulators": 6 * (40 + 256 * 2 / 0.4 / 2),
    "adcs": 6 * 8 * (150 + 23 + 16),
    "buffers": 18 * 280 * 0.065**2,
}


def test_the_circuits_around_the_cells_take_their_area():
    parts = nn.cost(linear(), SPIKES).to_dict()["breakdown"]["parts"]
    assert {name: 1e12 * parts[name]["area_m2"] for name in AREAS} == close(AREAS)


class Pair(nnx.Module):
    def __init__(self):
        self.busy, self.idle = linear(), linear()

    def __call__(self, x):
        return self.busy(x) + self.idle(0 * x)


def test_all_but_the_cells_leaks_until_the_last_layer_is_done():
    # Each takes 2 ns to find its groups and 10 ns to convert. One also takes three slots of 10 ns.
    layers = nn.cost(Pair(), SPIKES).to_dict()["breakdown"]["layers"]
    assert [layers[name]["latency_s"] for name in ("busy", "idle")] == close([42e-9, 12e-9])
    for layer in layers.values():
        leaked = layer["parts"]["leakage"]["energy_j"]
        assert leaked == close(25 * 1e-12 * sum(AREAS.values()) * 54e-9)


def test_a_bit_serial_input_is_read_once_for_each_bit_that_is_set():
    layer, spiking = linear(spikes=False), joules(linear(), SPIKES)
    for sign, bits in ((1, 7), (-1, 2)):  # 127 is 01111111, and -127 is 10000001
        parts = joules(layer, sign * SPIKES)
        for name in ("cells", "drivers", "mirrors"):
            assert parts[name] == close(bits * spiking[name])


def test_an_adc_converts_each_column_of_each_read():
    hardware = Hardware(tile=16, adc_bits=6)
    parts = joules(
        linear(hardware), SPIKES, technology=TECH.replace(adder_energy=0, register_energy=0)
    )
    assert parts["adcs"] == close(2 * 24 * 0.34e-12, rel=0.01)  # NeuroSim's, for six bits
    assert parts["mirrors"] == parts["comparators"] == parts["accumulators"] == 0


def test_each_feature_group_reads_only_its_own_columns():
    conv = nnx.Conv(4, 4, 3, padding="VALID", feature_group_count=2, rngs=nnx.Rngs(0))
    conv, x = convert(conv, Hardware()), np.zeros((1, 3, 4), np.float32)
    x[..., 2:] = 1
    g = cell_conductances(conv._groups()[0], Hardware(), conv._crossbar.chip)
    parts = joules(conv, x)
    assert parts["cells"] == close(float(g[:, 8:].sum()) * 0.2**2 * 10e-9)
    assert parts["mirrors"] == close(8 * TECH.mirror_energy)


class Transformed(nnx.Module):
    def __init__(self, how):
        self.layer, self.how = linear(), how

    def __call__(self, x):
        if self.how == "vmap":
            return jax.vmap(self.layer)(x)
        if self.how == "scan":
            return jax.lax.map(self.layer, x)
        return nnx.jit(lambda layer, x: layer(inputs=x))(self.layer, x)


@pytest.mark.parametrize("how", ["vmap", "scan", "jit"])
def test_layers_are_counted_inside_transforms(how):
    x = np.concatenate([SPIKES, 1 - SPIKES])
    model = Transformed(how)
    assert joules(model, x) == close(joules(linear(), x))
    assert type(model.layer) is nn.CrossbarLinear


def test_what_is_not_counted_is_named():
    model = Transformed("jit")
    model.spare, model.head = linear(), nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    with pytest.warns(UserWarning) as caught:
        nn.cost(model, SPIKES)
    assert [str(warning.message).split("for ")[1] for warning in caught] == [
        "head: digital",
        "spare: never called",
    ]


def test_bad_input_is_refused():
    with pytest.raises(InputError, match="at least one"):
        nn.cost(linear(), SPIKES[:0])
    with pytest.raises(InputError, match="finite"):
        nn.cost(linear(), SPIKES * jnp.nan)
    with pytest.raises(InputError, match="convert it first"):
        nn.cost(nnx.Linear(18, 2, rngs=nnx.Rngs(0)), SPIKES)
    with pytest.raises(InputError, match="feature_size must be at most"):
        Technology(feature_size=65)
