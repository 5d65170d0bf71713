"""A user's flaw: its physics, its draws, its names, and its way through files."""

import runpy
import tomllib
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from scipy import constants, stats

from hwaware import Hardware, InputError
from hwaware.crossbar import Chip, Flaw, cell_conductances, program
from hwaware.crossbar._internal import (
    Specialized,
    alike,
    changed,
    check_hardware,
    check_loaded,
    is_random,
    knobs_of,
    refuse_idle,
    standing_in,
    with_flaws_times,
    with_severity,
)
from hwaware.data import load_hardware, save_hardware
from hwaware.training import Recipe

Temperature = runpy.run_path(str(Path(__file__).parents[2] / "train/own_flaw.py"))["Temperature"]
KEY = jax.random.key(0)
# One cell a weight: -1 is off and 1 is on.
ANALOG = Hardware(mapping="offset", analog=True, tile=16, rows_per_read=0)
WEIGHTS = np.linspace(-1, 1, 64 * 32, dtype=np.float32).reshape(64, 32)


class Speckle(Flaw):
    noise: float = 0.1
    Jitter: float = 0.0

    def apply(self, g, cells):
        return g * jnp.exp(
            self.noise * cells.die.normal() + self.Jitter * cells.programming.normal()
        )


class Freckle(Speckle):
    pass


class Leak(Flaw):
    name: str = "sneak"
    siemens: float = 0.0

    def apply(self, g, cells):
        return g + self.siemens.astype(g.dtype)


def having(*flaws, **fields):
    return ANALOG.replace(flaws=flaws, **fields)


def cells(hardware, chip=KEY):
    return cell_conductances(WEIGHTS, hardware, chip, weight_range=1)


def test_temperature_follows_its_closed_form():
    g = cells(having(Temperature(kelvin=400)))
    arrhenius = np.exp(0.1 * constants.e / constants.k * (1 / 300 - 1 / 400))
    np.testing.assert_allclose(g[0, 0], 1e-6 * arrhenius, rtol=1e-5)
    np.testing.assert_allclose(g[-1, -1], 1e-6 * arrhenius + 99e-6 / 1.1, rtol=1e-5)
    np.testing.assert_allclose(cells(having(Temperature(kelvin=300))), cells(ANALOG), rtol=1e-6)
    with pytest.raises(InputError, match="kelvin must be above 0"):
        Temperature(kelvin=-20)


@pytest.mark.parametrize("fast", [False, True])
def test_gradients_match_finite_differences_even_at_zero(fast):
    hardware = having(Temperature(), Leak(), r_row=2.0, rows_per_read=2, columns_per_read=2)
    steps = {"temperature.kelvin": 1.0, "temperature.strength": 0.1, "sneak.siemens": 1e-6}
    knobs = {name: knobs_of(hardware)[name] for name in steps}

    @jax.jit
    @jax.value_and_grad
    def output(knobs):
        array = program(WEIGHTS[-4:, :2], changed(hardware, knobs), KEY, fast=fast)
        return array(jnp.ones(4)).sum()

    for name, step in steps.items():
        up, down = (float(output({**knobs, name: knobs[name] + s})[0]) for s in (step, -step))
        assert up != down
        np.testing.assert_allclose(output(knobs)[1][name], (up - down) / (2 * step), rtol=5e-3)


def test_a_flaw_meets_the_cells_as_they_lie_on_the_chip():
    class Ramp(Flaw):
        def apply(self, g, cells):
            return cells.target * (2 + cells.faults) * jnp.arange(g.shape[1])

    faults = np.random.default_rng(0).integers(-1, 2, (64, 128))
    g = cells(Hardware(flaws=[Ramp()]), Chip(KEY, faults=faults))
    np.testing.assert_allclose(g, cells(Hardware()) * (2 + faults) * np.arange(128), rtol=1e-6)


def test_draws_follow_the_name_and_leave_the_others_alone():
    def draws(*flaws):
        return np.log(cells(having(*flaws, lognormal=0.1)) / built_in).ravel()

    built_in = cells(having(lognormal=0.1))
    speckle, freckle = draws(Speckle()), draws(Speckle(noise=0), Freckle())
    np.testing.assert_allclose(draws(Freckle()), freckle, atol=1e-6)
    np.testing.assert_allclose(draws(Speckle(), Freckle()), speckle + freckle, atol=1e-6)
    assert stats.kstest(speckle, stats.norm(0, 0.1).cdf).pvalue > 1e-3
    others = freckle, np.log(built_in / cells(ANALOG)).ravel(), draws(Speckle(noise=0, Jitter=0.1))
    assert np.abs(np.corrcoef([speckle, *others]) - np.eye(4)).max() < 0.1


def test_a_die_keeps_its_draws_and_a_programming_does_not():
    chips = Chip(jnp.stack([KEY, KEY, jax.random.key(1)]), jnp.array([0, 1, 0]))
    run = jax.jit(jax.vmap(cells, (None, 0)))
    for flaw, kept in (Speckle(), True), (Speckle(noise=0, Jitter=0.1), False):
        first, again, other = run(having(flaw), chips)
        assert np.array_equal(first, again) == kept and not np.array_equal(first, other)


def test_each_call_draws_anew():
    class Twice(Flaw):
        def apply(self, g, cells):
            a, b = (jax.random.uniform(cells.die.key(), g.shape) for _ in range(2))
            return a - b + cells.die.uniform() - cells.die.uniform() + 2

    assert np.var(cells(having(Twice()))) == pytest.approx(4 / 12, rel=0.1)


@pytest.mark.parametrize(
    ("apply", "cause"),
    [
        (lambda g: g[0], r"'bad' must return .* shape \(64, 32\), not float32 of shape \(32,\)"),
        (lambda g: None, "not NoneType"),
        (lambda g: g > 0, "not bool"),
        (lambda g: 1 / 0, "'bad' raised ZeroDivisionError"),
        (lambda g: g if g[0, 0] > 0 else -g, "jnp.where in place of if"),
        (lambda g: jnp.sqrt(g - 5e-5), "'bad' gives NaN"),
        (lambda g: g / 0, "NaN or infinite"),
    ],
)
def test_a_broken_flaw_is_named(apply, cause):
    flaw = type("Bad", (Flaw,), {"apply": lambda self, g, cells: apply(g)})()
    with pytest.raises(InputError, match=cause):
        cells(having(flaw))


def test_the_trial_runs_inside_a_sharded_program():
    def inside(x):
        check_hardware(having(Temperature(activation=1e3)))

    mesh, whole = Mesh(jax.devices()[:1], ("x",)), PartitionSpec()
    with pytest.raises(InputError, match="infinite"):
        jax.jit(jax.shard_map(inside, mesh=mesh, in_specs=whole, out_specs=None))(1.0)


def test_a_field_of_zero_is_an_array_like_any_other():
    np.testing.assert_allclose(cells(having(Leak(siemens=0.0))), cells(ANALOG), rtol=1e-6)


def test_no_conductance_is_negative():
    expected = np.maximum(cells(ANALOG) - 5e-5, 0)
    np.testing.assert_allclose(cells(having(Leak(siemens=-5e-5))), expected, atol=1e-10)


def test_a_table_that_fits_one_layer_alone():
    class Mask(Flaw):
        factors: jax.Array

        def apply(self, g, cells):
            return g * self.factors

    hardware = having(Mask(factors=WEIGHTS**2))
    np.testing.assert_allclose(cells(hardware), cells(ANALOG) * WEIGHTS**2, rtol=1e-6)
    assert hash(hardware) == hash(Hardware.from_dict(hardware.to_dict()))
    assert "mask.factors" not in knobs_of(hardware)


def test_bad_declarations_are_refused():
    for flaws, cause in ([Leak], "instances"), (Leak(), "list"), ([Leak(), Leak()], "two flaws"):
        with pytest.raises(InputError, match=cause):
            Hardware(flaws=flaws)
    for body in {"name": "device"}, {"name": "a.b"}, {"strength": 0.1}:
        with pytest.raises(InputError, match=r"cannot be named|is taken"):
            type("Bad", (Leak,), body)


def test_strength_scales_the_effect_and_no_other_field():
    hardware = having(Speckle(noise=0.3))
    plain, full = cells(ANALOG), cells(hardware)
    for scale in with_severity, lambda h, factor: with_flaws_times(h, factor, wires=True):
        none, half = jax.vmap(lambda x, f=scale: cells(f(hardware, x)))(jnp.array([0, 0.5]))
        np.testing.assert_allclose(none, plain, rtol=1e-6)
        np.testing.assert_allclose(half, (plain + full) / 2, rtol=1e-6)
        assert not is_random(scale(hardware, 0.0))
    assert is_random(hardware) and not is_random(having(Temperature()))


def test_fields_change_by_name_and_share_their_program():
    hardware = having(Speckle(), Leak())
    assert changed(hardware, {"speckle.jitter": 2}) == having(Speckle(Jitter=2), Leak())
    with pytest.raises(InputError, match=r"did you mean 'sneak\.siemens'"):
        changed(hardware, {"sneak.simens": 1})
    designs = alike([changed(hardware, {"sneak.siemens": x}) for x in (0, 1e-6)])
    assert len({jax.tree.structure(Specialized(design)) for design in designs}) == 1
    refuse_idle(["sneak.siemens"], designs)
    with pytest.raises(InputError, match=r"sneak\.strength is 0"):
        refuse_idle(["sneak.siemens"], [having(Leak(strength=0))])


def test_time_and_read_voltage_count_where_a_flaw_reads_them():
    class Disturb(Flaw):
        def apply(self, g, cells):
            return g * (1 + cells.hardware.time * cells.hardware.read_voltage)

    hardware = having(Disturb(), time=5.0)
    np.testing.assert_allclose(cells(hardware), 2 * cells(ANALOG), rtol=1e-6)
    refuse_idle(["read_voltage"], [hardware])
    with pytest.raises(InputError, match="time has no effect"):
        having(Leak(), time=5.0)
    with pytest.raises(InputError, match="read_voltage has no effect"):
        refuse_idle(["read_voltage"], [having(Leak())])


def test_flaws_go_through_a_file_in_order(tmp_path):
    hardware, file = having(Speckle(Jitter=0.2), Leak(strength=0.5)), tmp_path / "chip.toml"
    save_hardware(file, hardware)
    assert load_hardware(file) == hardware != hardware.replace(flaws=hardware.flaws[::-1])
    assert hash(load_hardware(file)) == hash(hardware) and "flaws" not in ANALOG.to_dict()
    file.write_text('[[Flaws]]\nNAME = "Sneak"\nSiemens = 1e-6')
    assert load_hardware(file) == Hardware(flaws=[Leak(siemens=1e-6)])


@pytest.mark.parametrize(
    ("text", "flag", "field"),
    [
        ('[[flaws]]\nname = "absent"\nRates = [1, 2.5]', "--flaw", "absent.rates"),
        (
            '[device]\nmodel = "absent"\nr_on = 5.0\nnoise.spread = [1e-6]',
            "--device",
            "device.r_on",
        ),
    ],
)
def test_a_stand_in_keeps_what_was_read_and_refuses_use(text, flag, field):
    stored = ANALOG.to_dict() | tomllib.loads(f"time = 60.0\n{text}")
    with standing_in():
        hardware = Recipe.from_dict({"hardware": stored, "severity": [0.0, 1.2]}).hardware
        assert hardware == Hardware.from_dict(stored) and hash(hardware) is not None
    assert hardware.to_dict() == stored
    check_loaded(having(Leak()))
    for use in (
        lambda: Hardware.from_dict(stored),
        lambda: check_loaded(with_severity(hardware, 1.2)),
        lambda: cells(hardware),
        lambda: knobs_of(hardware),
        lambda: changed(hardware, {field: 1.0}),
    ):
        with pytest.raises(InputError, match=f"'absent'.*pass {flag} FILE.py:NAME"):
            use()
