"""An output's reads on a capacitor, or each rectified, against a chip that is run slot by slot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hwaware import Hardware, InputError
from hwaware.crossbar import Chip, cell_conductances, program
from hwaware.devices import Stanford

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
IDEAL = Hardware.preset("ideal")
# Three tiles down, of three groups or fewer, and two across, of two slots or fewer.
SMALL = Hardware.preset("mspan").replace(r_row=0, r_col=0, tile=18, variation=0.5)
CODES = RNG.integers(-8, 8, (45, 6)).astype(np.float32)
SPIKES = (RNG.random((30, 45)) < np.linspace(0, 0.6, 30)[:, None]).astype(np.float32)
LOSSY = {"accumulator_leak": 0.1, "accumulator_range": 10.0}


def slot_by_slot(spikes, g, leak=0.0, limit=np.inf, steps=400):
    """The charge in on cells, by small Euler steps. `g` is as on the chip, in on cells."""

    def current(group, output):
        sign, *rest = spikes[group] @ g[group, 4 * output : 4 * output + 4]
        return np.dot(rest, [4, 2, 1]) - 8 * sign * (sign > 0.12)

    tiles = [[slice(r, r + 6) for r in range(top, top + 18, 6)] for top in (0, 18, 36)]
    queues = [[group for group in tile if spikes[group].any()] for tile in tiles]
    held, handed = np.zeros(6), np.zeros(6)
    for turn, slot in np.ndindex(max(map(len, queues)), 2):
        read = [queue[turn] for queue in queues if turn < len(queue)]
        flowing = [
            sum(current(group, n) for group in read) * (n // 2 % 2 == slot) for n in range(6)
        ]
        for _ in range(steps):
            held = np.clip(held + (flowing - leak * held) / steps, -limit, limit)
    for _ in range(steps):
        handed, held = handed + held / steps, held - leak * held / steps
    return handed


def test_the_accumulator_keeps_the_time_of_the_chip(once):
    order = np.array([3, 0, 5, 1, 4, 2])
    chip, hardware = Chip(KEY, columns=order), SMALL.replace(**LOSSY)

    def run():
        y = program(CODES, hardware, chip, weight_range=8)(SPIKES, spikes=True)
        return y, cell_conductances(CODES, hardware, chip, weight_range=8)

    y, g = once(run)
    wanted, without_leak, without_limit = (
        np.array([slot_by_slot(x, g / 1e-4, *loss) for x in SPIKES[::3]]) / 0.99
        for loss in ((0.1, 10), (0, 10), (0.1, np.inf))
    )
    np.testing.assert_allclose(y[::3, order], wanted, atol=0.01)
    assert min(np.abs(other - wanted).max() for other in (without_leak, without_limit)) > 2


def rectified_reads(x, weights):
    return sum(jnp.maximum(x[:, r : r + 6] @ weights[r : r + 6], 0) for r in range(0, 45, 6))


@pytest.mark.parametrize("fast", [False, True])
def test_each_read_is_rectified_and_the_gradient_follows(once, fast):
    x, hardware = RNG.random((5, 45)).astype(np.float32), IDEAL.replace(rectify_reads=True)

    def on_chip(x, weights):
        return program(weights, hardware, KEY, weight_range=8, fast=fast)(x)

    def gradients(function):
        return jax.grad(lambda *both: function(*both).sum(), (0, 1))(x, CODES)

    y, wanted, *both = once(
        lambda: (
            on_chip(x, CODES),
            rectified_reads(x, CODES),
            gradients(on_chip),
            gradients(rectified_reads),
        )
    )
    np.testing.assert_allclose(y, wanted, atol=1e-4)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-3), *both)


def test_the_sign_bit_of_a_serial_input_is_rectified_with_its_sign(once):
    hardware = IDEAL.replace(rectify_reads=True, dac_bits=2, bit_serial=True)
    y = once(lambda: program(CODES, hardware, KEY, weight_range=8)(-SPIKES))
    # In two bits, -1 is -2 + 1.
    wanted = 2 * rectified_reads(-SPIKES, CODES) + rectified_reads(SPIKES, CODES)
    np.testing.assert_allclose(y, wanted, atol=1e-4)


@pytest.mark.parametrize(
    "hardware",
    [
        SMALL.replace(offset_current=1e-6, mirror_mismatch=0.1, dac_bits=3),
        IDEAL.replace(mapping="offset", column_scales=True),
        IDEAL.replace(device=Stanford(), nonlinear=True),
    ],
    ids=["gated", "offset", "nonlinear"],
)
def test_an_accumulator_without_loss_gives_the_plain_sum_and_its_gradients(once, hardware):
    x = SPIKES[:8] * RNG.uniform(-1, 1, (8, 45)).astype(np.float32)

    def run(hardware):
        y, back = jax.vjp(lambda x, w: program(w, hardware, KEY, fast=True)(x), x, CODES)
        return y, *back(jnp.ones_like(y))

    found, wanted = once(lambda: (run(hardware.replace(accumulator_range=1e6)), run(hardware)))
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-4 * np.abs(other).max())


def test_noise_meets_each_rectifier(once):
    hardware = IDEAL.replace(rectify_reads=True, output_noise=0.1)
    array = program(np.zeros((45, 6)), hardware, KEY, weight_range=8)
    y = once(lambda: array(np.ones((500, 45)), KEY, spikes=True))
    # Eight reads, each the positive half of a normal draw from columns worth 8, 4, 2 and 1.
    assert y.mean() == pytest.approx(8 * 0.1 * np.sqrt(85 / (2 * np.pi)), rel=0.03)


def test_a_layer_of_one_read_has_no_accumulator(once):
    y = once(lambda: program(np.full((6, 1), 7), IDEAL.replace(**LOSSY), KEY)(np.ones(6)))
    assert y == pytest.approx(42)


@pytest.mark.parametrize("field", [*LOSSY.items(), ("rectify_reads", True)], ids=lambda x: x[0])
def test_a_field_that_could_not_act_is_refused_and_one_that_is_off_is_not_written(field):
    name, value = field
    assert name not in IDEAL.to_dict()
    hardware = IDEAL.replace(**{name: value})
    assert Hardware.from_dict(hardware.to_dict()) == hardware
    with pytest.raises(InputError, match=f"{name} has no effect with adc_bits"):
        hardware.replace(adc_bits=5)
    if name in LOSSY:
        with pytest.raises(InputError, match=f"{name} has no effect with rectify_reads"):
            hardware.replace(rectify_reads=True)
