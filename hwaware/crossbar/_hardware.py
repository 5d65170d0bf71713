"""The description of a chip design."""

import warnings
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from hwaware import devices
from hwaware._errors import InputError, one_of
from hwaware._parameters import (
    Parameters,
    Scalar,
    choice,
    count,
    flag,
    is_concrete,
    is_zero,
    number,
    part,
    parts,
)
from hwaware.crossbar._presets import PRESETS
from hwaware.crossbar._stand_ins import MissingDevice, read_device, read_flaw
from hwaware.crossbar.flaws._base import Flaw, check_flaws
from hwaware.crossbar.flaws._own import check_finite, flaws_read
from hwaware.devices._internal import changes_in_time


class Hardware(Parameters):
    """A crossbar design and the statistics of its flaws, in SI units.

    It is frozen, and a pytree: real-valued fields can be traced and differentiated. `stuck_lrs`,
    `stuck_hrs`, `comparator_offset` and `verify_tolerance` act through yes-or-no decisions, so
    their gradient is zero. With `verify_tolerance`, no gradient passes through the pulses either:
    to the device's dynamics, or to `cycle_variation`.

    >>> Hardware.preset("mspan").replace(variation=0.5).r_col
    1.49

    Attributes:
        device: The memristor. It gives the on and off conductances, and any fitted noise.
        mapping: How cells hold a signed weight: "twos-complement", "differential", "offset", or
            "gated", which is two's complement with MSPAN's comparator on the sign column.
        bits: Bits of a weight, 1 to 8. One bit means +1 or -1.
        cell_bits: Bits that one cell holds.
        analog: Cells take any conductance, so weights are neither rounded nor sliced.
        tile: Rows and columns of one array.
        tile_columns: Its columns, where those are not as many as its rows.
        rows_per_read: Rows selected at once; 0 is all of a tile.
        columns_per_read: Columns selected at once; 0 is all of a tile.
        r_row: Ohms of one wire segment along a row.
        r_col: Ohms of one wire segment along a column.
        r_driver: Ohms in series with each row's driver, beside the wire's own segment.
        r_sink: The same for each column's sink.
        r_access: Ohms in series with each cell: its transistor, or a passive array's contact.
        passive: Cells have no transistor, so all of a tile conducts. The lines that a read does
            not select are "grounded", or "floating", or at "half" the read voltage, or with
            "third", rows at a third of it and columns at two thirds. None is a transistor a cell.
        nonlinear: Cells conduct by `device.current`, and not by Ohm's law.
        read_back: Conductances are those that the chip itself reads back, through its
            resistances, with one "cell" switched on, or with the "row" or "column" of its read.
            None means the cells' own.
        read_voltage: Volts on a row at full input. With ohmic cells and no offsets, it sets power
            and netlists, but not outputs.
        variation: Each cell's conductance is multiplied, once a chip, by a uniform draw from
            [1 - V/2, 1 + V/2].
        cycle_variation: The same, drawn each time a cell is programmed.
        lognormal: Sigma of the logarithm of a second device-to-device factor, of median 1.
        stuck_lrs: Share of cells stuck on.
        stuck_hrs: Share of cells stuck off.
        fault_pattern: Whether a fault takes one "cell", or a "row" or "column" of a tile.
        programming_noise: Sigma of a cell's programming error, as a share of the on conductance.
        verify_tolerance: Program cells with the device's own pulses until they read within this
            share of their target resistance, which also trims their variation. None sets them in
            one go.
        read_noise: Sigma of a cell's conductance from read to read, as a share of it.
        short_term_noise: The same for an on cell, of a noise whose variance is in proportion to
            the conductance.
        output_noise: Sigma of the noise that is added to each column of each read, in currents of
            one on cell at full input.
        drift: The exponent nu of G(t) = G (t / 1 s)^-nu.
        time: Seconds since programming, for `drift` and the device's own drift.
        drift_compensation: Scale a layer's outputs by the sum of their magnitudes at time 0, over
            that sum now, for inputs that drive one row each.
        column_scales: Each output's largest weight gets the highest code, and not the layer's.
        subtract_pairs: Sense the difference of each differential pair of columns, and not each
            column. It meets `output_noise` once, and an ADC with a sign, of 2^bits - 1 levels.
        gain_error: Each column's current is sensed 1 + this times as large.
        gain_mismatch: Sigma of that gain from column to column, as a share of it.
        offset_current: Amperes that each column's sensing then adds in each read.
        offset_mismatch: Sigma of those amperes from column to column.
        comparator_offset: Sigma of the threshold of each sign gate, in amperes.
        mirror_mismatch: Sigma of the gain of each current mirror.
        threshold_mismatch: Sigma of the logarithm of each spiking neuron's threshold.
        decay_mismatch: The same for each of its time constants.
        dac_bits: Bits of a real-valued input, its sign included. None is an ideal driver.
        bit_serial: Apply such an input one bit at a time, through binary drivers.
        adc_bits: Bits of the converter on each column of each read. None is no converter.
        adc_range: The ADC's fixed full scale, in currents of one on cell at full input.
            Calibration then moves only the range of the inputs. None lets it move both.
        accumulator_leak: Without ADCs, a capacitor adds up each output's reads. This is the time
            of one read over its time constant. A layer of one read has no such capacitor.
        accumulator_range: Its running sum stops at plus and minus this, in reads of one on cell
            at full input, in the least significant place of a weight. None is no limit.
        rectify_reads: There is no such capacitor, and a negative read counts as none.
        flaws: Your own `crossbar.Flaw` objects. They act on the cells in this order, after the
            flaws above and before the wires.
    """

    device: devices.Device = part(devices.Device, devices.Threshold())
    mapping: str = choice("twos-complement", "gated", "differential", "offset")
    bits: int = count(4, most=8)
    cell_bits: int = count(1, most=8)
    analog: bool = flag(False)
    tile: int = count(128, most=4096)
    tile_columns: int | None = count(None, most=4096)
    rows_per_read: int = count(6, least=0)
    columns_per_read: int = count(8, least=0)
    r_row: Scalar = number(0.0, least=0, most=1e6)
    r_col: Scalar = number(0.0, least=0, most=1e6)
    r_driver: Scalar = number(0.0, least=0, most=1e9)
    r_sink: Scalar = number(0.0, least=0, most=1e9)
    r_access: Scalar = number(0.0, least=0, most=1e9)
    passive: str | None = choice(None, "grounded", "floating", "half", "third")
    nonlinear: bool = flag(False)
    read_back: str | None = choice(None, "cell", "row", "column")
    read_voltage: Scalar = number(0.2, above=0)
    variation: Scalar = number(0.0, least=0, most=2)
    cycle_variation: Scalar = number(0.0, least=0, most=2)
    lognormal: Scalar = number(0.0, least=0, most=2)
    stuck_lrs: Scalar = number(0.0, least=0, most=1)
    stuck_hrs: Scalar = number(0.0, least=0, most=1)
    fault_pattern: str = choice("cell", "row", "column")
    programming_noise: Scalar = number(0.0, least=0, most=1)
    verify_tolerance: Scalar | None = number(None, above=0, most=1)
    read_noise: Scalar = number(0.0, least=0, most=1)
    short_term_noise: Scalar = number(0.0, least=0, most=1)
    output_noise: Scalar = number(0.0, least=0, most=1e3)
    drift: Scalar = number(0.0, least=0, most=1)
    time: Scalar = number(0.0, least=0, most=1e12)
    drift_compensation: bool = flag(False)
    column_scales: bool = flag(False)
    subtract_pairs: bool = flag(False)
    gain_error: Scalar = number(0.0, above=-1, most=1e3)
    gain_mismatch: Scalar = number(0.0, least=0, most=1)
    offset_current: Scalar = number(0.0, least=-1, most=1)
    offset_mismatch: Scalar = number(0.0, least=0, most=1)
    comparator_offset: Scalar = number(0.0, least=0, most=1)
    mirror_mismatch: Scalar = number(0.0, least=0, most=1)
    threshold_mismatch: Scalar = number(0.0, least=0, most=1)
    decay_mismatch: Scalar = number(0.0, least=0, most=1)
    dac_bits: int | None = count(None, least=2, most=16)
    bit_serial: bool = flag(False)
    adc_bits: int | None = count(None, most=16)
    adc_range: Scalar | None = number(None, above=0, most=1e6)
    accumulator_leak: Scalar = number(0.0, least=0, most=1)
    accumulator_range: Scalar | None = number(None, above=0, most=1e9)
    rectify_reads: bool = flag(False)
    flaws: tuple[Flaw, ...] = parts(check_flaws)

    _written_if_set = (
        *("flaws", "short_term_noise", "output_noise"),
        *("subtract_pairs", "column_scales", "drift_compensation"),
        *("r_driver", "r_sink", "r_access", "passive", "nonlinear", "read_back"),
        *("gain_error", "gain_mismatch", "offset_current", "offset_mismatch", "comparator_offset"),
        *("threshold_mismatch", "decay_mismatch", "accumulator_leak", "rectify_reads"),
    )

    @classmethod
    def preset(cls, name: str) -> Self:
        """A design by name.

        "mspan" is the chip of Jiang et al. 2021 with its wires and no flaws. "ideal" only
        quantizes. "wan2022", "milo2021" and "falcone2025" put those papers' measured cells in
        analog differential pairs. "pcm" is the standard model of a phase-change chip of Rasch et
        al. 2023, with its periphery; set its age with `time`. "neurram" is the chip of Wan et al.
        2022, with its converters.
        """
        return cls.from_dict(PRESETS[one_of("hardware preset", name, PRESETS)])

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. A key "preset" names a start, and "device" may be a name."""
        fields = dict(values)
        if isinstance(fields.get("device"), str):
            fields["device"] = devices.preset(fields["device"])
        if "preset" in fields:
            fields = cls.preset(fields.pop("preset")).to_dict() | fields
        try:
            if isinstance(fields.get(key := "device"), Mapping):
                fields[key] = read_device(fields[key])
            if isinstance(fields.get(key := "flaws"), list | tuple):
                fields[key] = [read_flaw(x) if isinstance(x, Mapping) else x for x in fields[key]]
        except InputError as error:
            raise InputError(f"in [{key}]: {error}") from None
        return super().from_dict(fields)

    @property
    def _read_shape(self) -> tuple[int, int]:
        rows, columns = tile_of(self)
        return self.rows_per_read or rows, self.columns_per_read or columns

    def _check(self) -> None:
        for name, lines in zip(("rows_per_read", "columns_per_read"), tile_of(self), strict=True):
            if getattr(self, name) > lines:
                raise InputError(
                    f"{name} ({getattr(self, name)}) exceeds the tile ({lines}); 0 reads all"
                )
        if self.cell_bits > self.bits:
            raise InputError(f"cell_bits ({self.cell_bits}) exceeds bits ({self.bits})")
        if self.analog and self.mapping not in ("differential", "offset"):
            raise InputError("analog cells need the differential or the offset mapping")
        if self.analog and (self.bits, self.cell_bits) != (4, 1):
            raise InputError("bits and cell_bits have no effect on analog cells: leave them out")
        if self.bit_serial and self.dac_bits is None:
            raise InputError("bit_serial needs dac_bits")
        if self.mapping == "gated" and not self.bit_serial:
            raise InputError("the gated mapping's comparator needs binary inputs: set bit_serial")
        if self.subtract_pairs and self.mapping != "differential":
            raise InputError("subtract_pairs needs the differential mapping: set it to false")
        if self.subtract_pairs and self.adc_bits == 1:
            raise InputError("the ADC on a pair's difference needs 2 bits at least, for its sign")
        if self.passive and self.read_back:
            raise InputError("read_back needs transistors, to switch on a part of the array")
        self._check_accumulator()
        if is_concrete(self):
            self._check_values()

    def _check_accumulator(self) -> None:
        leaks = is_concrete(self.accumulator_leak) and np.any(self.accumulator_leak)
        limited = self.accumulator_range is not None
        name = "accumulator_leak" if leaks else "accumulator_range" if limited else None
        if name and self.rectify_reads:
            raise InputError(f"{name} has no effect with rectify_reads: there is no accumulator")
        if self.adc_bits and (name or self.rectify_reads):
            raise InputError(
                f"{name or 'rectify_reads'} has no effect with adc_bits: the reads are then added "
                "digitally"
            )

    def _check_values(self) -> None:
        if np.any(self.stuck_lrs + self.stuck_hrs > 1):
            raise InputError("stuck_lrs and stuck_hrs add up to more than 1")
        if isinstance(self.device, MissingDevice):
            return
        drifts = self.device.noise is not None and changes_in_time(self.device.noise)
        if not (is_zero(self.time) or drifts or np.any(self.drift) or flaws_read(self, "time")):
            raise InputError("time has no effect: set drift, or use a device that drifts")
        ratio, rows = self.device.r_off / self.device.r_on, self._read_shape[0]
        if self.mapping == "gated" and np.any(ratio <= rows):
            warnings.warn(
                f"{rows} off cells conduct as much as one on cell, so the comparator on the sign "
                "column cannot tell them apart; use mapping 'twos-complement' or fewer rows a read",
                stacklevel=2,
            )


def tile_of(hardware: Hardware) -> tuple[int, int]:
    """The rows and columns of one array."""
    return hardware.tile, hardware.tile_columns or hardware.tile


def check_hardware(hardware: Hardware) -> Hardware:
    """Refuse anything but a design whose flaws give finite conductances."""
    if not isinstance(hardware, Hardware):
        raise InputError(
            f"hardware must be a Hardware, such as Hardware.preset('mspan'), not {hardware!r}"
        )
    check_finite(hardware)
    return hardware


@jax.tree_util.register_pytree_node_class
class Specialized:
    """Hardware on its way through `jit`: effects that are off compile away, the rest are traced.

    One compiled function then serves every value of a field. Only Python zeros count as off, so
    a sweep that starts at zero passes that field as an array. In a user's flaw a zero is a value
    like any other.
    """

    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware

    def tree_flatten(self) -> tuple[list[Any], Any]:
        leaves, structure = jax.tree.flatten(self.hardware)
        off = tuple(type(leaf) is float and leaf == 0 for leaf in leaves)
        if self.hardware.flaws:
            paths: Any = (path for path, _ in jax.tree.leaves_with_path(self.hardware))
            off = tuple(zero and p[0].name != "flaws" for zero, p in zip(off, paths, strict=True))
        return [leaf for leaf, zero in zip(leaves, off, strict=True) if not zero], (structure, off)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        structure, off = static
        rest = iter(children)
        return cls(structure.unflatten([0.0 if zero else next(rest) for zero in off]))
