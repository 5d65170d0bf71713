"""A whole spiking layer as one ngspice transient: tiles, mirrors, accumulators and neurons."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float

from hwaware._errors import InputError
from hwaware._parameters import check_number
from hwaware.circuits._tile import tile_elements
from hwaware.circuits.neuron._match import match_lif
from hwaware.circuits.neuron._netlist import SHARPNESS, neuron_elements
from hwaware.circuits.neuron._schedule import Schedule, schedule_of, source
from hwaware.crossbar import Technology
from hwaware.crossbar._internal import (
    Hardware,
    Layout,
    capacitor,
    check_hardware,
    clocked,
    coding_of,
    gate_reference,
    has_accumulator,
)

_NOT_WRITTEN = (
    *("passive", "nonlinear", "read_back", "adc_bits", "column_scales", "drift_compensation"),
    *("read_noise", "short_term_noise", "output_noise", "gain_error", "gain_mismatch"),
    *("offset_current", "offset_mismatch", "comparator_offset", "mirror_mismatch"),
    *("threshold_mismatch", "decay_mismatch"),
)


def layer_netlist(
    g: Float[ArrayLike, "rows columns"],
    hardware: Hardware,
    spikes: Float[ArrayLike, "time rows"],
    threshold: float,
    decay: float,
    *,
    beta: float = 0.0,
    technology: Technology | None = None,
) -> str:
    """A netlist of a crossbar layer and its `LIF` neurons, which runs through the `spikes`.

    Cells and wire segments are resistors, and switches select each read. Comparators and mirrors
    are ideal sources. For each output, ngspice prints a table with a row for each step: the
    seconds at its end, its spike, and the membrane in thresholds, which is 0 after a spike.

    Args:
        g: The cells' siemens as they lie on the chip, as from `crossbar.cell_conductances`.
        hardware: The design. Of its flaws, only those in `g`, the wires and the accumulator can
            be written.
        spikes: The input of each step, 0 or 1.
        threshold: In codes, the steps of a weight.
        decay: The share of the membrane that is left after a step.
        beta: As in `CrossbarLinear`. If it is not 0, each output has two groups of cells.
        technology: Gives the clock, the time of a read and the accumulator's size.
    """
    g, spikes, worth = _checked(g, hardware, spikes, beta)
    tech = Technology() if technology is None else technology
    if not isinstance(tech, Technology):
        raise InputError(f"technology must be a Technology, not {tech!r}")
    layout = Layout.of(hardware, (len(worth), len(g), g.shape[1] // len(worth)))
    cycle, read = 1 / float(tech.clock), float(clocked(tech.read_time, tech))
    accumulates = has_accumulator(hardware, layout.reads[0])
    plan, brief = schedule_of(spikes, layout, cycle, read, accumulates), cycle / SHARPNESS
    neuron = match_lif([threshold], decay, period=cycle)[0].neuron

    # The coulombs of one code: through the cells, on a membrane, and on what the mirrors feed.
    on, off = (
        float(x * hardware.read_voltage) * read
        for x in (hardware.device.g_on, hardware.device.g_off)
    )
    wanted = fed = float(neuron.capacitance * neuron.threshold) / threshold
    if accumulates:
        unit = check_number("accumulator_charge", tech.accumulator_charge, above=0)
        fed = float(unit * (on - off) / on / np.abs(coding_of(hardware).worth).min())
    tiles = _Tiles(hardware, layout, plan, spikes, worth * fed / (on - off), accumulates, brief)

    lines = ["A layer of spiking neurons on a crossbar", *tiles.lines(g)]
    lines += [".model switch SW(VT=0.5 RON=1e-2 ROFF=1e11)", "* one output"]
    lines += [".subckt output sum tick hand_on membrane out"]
    if accumulates:
        farads = float(capacitor(hardware, tech))
        lines += _accumulator(hardware, farads, float(tech.accumulator_swing), read, brief)
        current = f"V(hand_on)*V(sum)*{farads * wanted / fed / read!r}"
    else:
        lines, current = [*lines, "Vsum sum 0 0"], "I(Vsum)"
    lines += [*neuron_elements(neuron, current, brief, "V(tick)"), ".ends"]
    lines += [*source("tick", plan.ticks, brief), *source("hand_on", plan.hand_ons, brief)]
    outputs = range(layout.size[1] // layout.cells)
    lines += [f"Xoutput{n} sum{n} tick hand_on membrane{n} spike{n} output" for n in outputs]
    lines += _transient(plan, outputs, float(neuron.threshold), cycle)
    return "\n".join(lines) + "\n"


def _checked(
    g: ArrayLike, hardware: Hardware, spikes: ArrayLike, beta: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The siemens, the spikes, and the codes that each cell of an output is worth."""
    coding = coding_of(check_hardware(hardware))
    for name in _NOT_WRITTEN:
        if getattr(hardware, name):
            raise InputError(f"a layer's netlist has no place for {name}: leave it out")
    if coding.bias:
        raise InputError("a layer's netlist has no place for this coding's digital offset")
    signs = [1, -beta] if check_number("beta", beta, least=0) else [1]
    worth, g, spikes = np.outer(signs, coding.worth).ravel(), np.asarray(g), np.asarray(spikes)
    if g.ndim != 2 or not g.size or g.shape[1] % len(worth):
        raise InputError(f"g needs {len(worth)} columns for each output, and is {g.shape}")
    check_number("a conductance", g, least=0)
    if spikes.shape[1:] != (len(g),) or not spikes.size or not np.isin(spikes, (0, 1)).all():
        raise InputError(f"spikes must be 0 or 1, of shape (time, {len(g)}), not {spikes.shape}")
    return g.astype(float), spikes, worth.astype(float)


@dataclasses.dataclass(frozen=True)
class _Tiles:
    """The tiles, from their drivers to their mirrors, which have these `gains` for an output."""

    hardware: Hardware
    layout: Layout
    plan: Schedule
    spikes: np.ndarray
    gains: np.ndarray
    signed: bool
    edge: float

    def lines(self, g: np.ndarray) -> Iterator[str]:
        """A subcircuit for each tile, whose currents flow into the nodes sum<output>."""
        layout, slots = self.layout, [f"slot{n}" for n in range(len(self.plan.slots))]
        for node, pulses in zip(slots, self.plan.slots, strict=True):
            yield from source(node, pulses, self.edge)
        for number, cells in enumerate(layout.to_tiles(g, 0.0)):
            places = zip(divmod(number, layout.tiles[1]), layout.used, layout.size, strict=True)
            rows, columns = (range(size)[n * used :][:used] for n, used, size in places)
            outputs = sorted({column // layout.cells for column in columns})
            pins = " ".join([*slots, *(f"sum{n}" for n in outputs)])
            yield f".subckt tile{number} {pins}"
            yield from self._drivers(rows)
            ends: list[Any] = [dict.fromkeys(range(len(lines)), 0.0) for lines in (rows, columns)]
            yield from tile_elements(cells, self.hardware, ends[0], ends[1], switched=True)
            yield from self._sensing(columns, outputs)
            yield from (".ends", f"Xtile{number} {pins} tile{number}")

    def _drivers(self, rows: range) -> Iterator[str]:
        yield "* the word line and the source of each row"
        for i, row in enumerate(rows):
            rounds = self.plan.groups[row // self.layout.read[0]]
            driven = [pulse for step, pulse in rounds.items() if self.spikes[step, row]]
            yield from source(f"word{i}", list(rounds.values()), self.edge)
            yield from source(f"in{i}", driven, self.edge, float(self.hardware.read_voltage))

    def _sensing(self, columns: range, outputs: list[int]) -> Iterator[str]:
        hardware, terms = self.hardware, {n: list[str]() for n in outputs}
        reference = float(gate_reference(hardware) * hardware.read_voltage)
        yield "* the multiplexer, the comparators and the mirrors"
        for j, column in enumerate(columns):
            output, cell = divmod(column, self.layout.cells)
            yield f"Smux{j} out{j} sense{j} slot{j // self.layout.read[1]} 0 switch"
            yield f"Vsense{j} sense{j} 0 0"
            term = f"({self.gains[cell].item()!r})*I(Vsense{j})"
            if hardware.mapping == "gated" and cell % len(coding_of(hardware).cells) == 0:
                yield f"Bgate{j} gate{j} 0 V=I(Vsense{j})>{reference!r} ? 1 : 0"
                term += f"*V(gate{j})"
            terms[output].append(term)
        for output, total in ((n, "+".join(each)) for n, each in terms.items()):
            yield f"Bmirrors{output} 0 sum{output} I={total if self.signed else f'max({total},0)'}"


def _accumulator(
    hardware: Hardware, farads: float, swing: float, read: float, brief: float
) -> Iterator[str]:
    yield f"Csum sum 0 {farads!r} IC=0"
    yield f"Bempty sum 0 I=V(tick)*V(sum)*{farads / brief!r}"
    if hardware.accumulator_leak:
        yield f"Rleak sum 0 {read / float(hardware.accumulator_leak) / farads!r}"
    if hardware.accumulator_range is not None:
        beyond = f"(max(V(sum)-{swing!r},0)+min(V(sum)+{swing!r},0))"
        yield f"Bclamp sum 0 I={beyond}*{farads / brief!r}"


def _transient(plan: Schedule, outputs: range, threshold: float, cycle: float) -> Iterator[str]:
    ends = [start for start, _ in plan.ticks[1:]]
    yield from (".options method=gear reltol=1e-4", ".control", "set nobreak")
    yield f"save {' '.join(f'spike{n} membrane{n}' for n in outputs)}"
    yield f"tran {cycle!r} {plan.ticks[-1][1]!r} 0 {cycle!r} uic"
    yield from ("set run = $curplot", "setplot new", f"let seconds = vector({len(ends)})")
    yield from (f"let seconds[{step}] = {end!r}" for step, end in enumerate(ends))
    # A spike may come in a step's last instant, so it is read while the latch still holds it.
    yield f"let latched = seconds + {cycle / 4!r}"
    for n in outputs:
        yield from ("setscale latched", f"let spike = interpolate({{$run}}.spike{n}) gt 0.5")
        yield from ("setscale seconds", f"let level = interpolate({{$run}}.membrane{n})")
        yield f"let membrane = level * (1 - spike) / {threshold!r}"
        yield "print col seconds spike membrane"
    yield from ("quit", ".endc", ".end")
