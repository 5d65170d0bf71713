"""Tables of device measurements: pulse trains, I-V sweeps and relaxation."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hwaware._errors import InputError, unknown
from hwaware._parameters import check_number
from hwaware.data.tables._table import Table, plain, read_table
from hwaware.data.tables._units import si_factor
from hwaware.devices import PulseTrain, Relaxation, Sweep

Measurement = PulseTrain | Sweep | Relaxation

_HEADINGS = {
    "time": ("time", "t"),
    "voltage": ("voltage", "v", "amplitude", "pulse amplitude", "bias"),
    "current": ("current", "i"),
    "conductance": ("conductance", "g"),
    "resistance": ("resistance", "r"),
    "width": ("width", "pulse width", "duration"),
    "target": ("target", "target conductance"),
    "cell": ("cell", "address"),
    "cycle": ("cycle", "sweep"),
    "pulse": ("pulse", "pulses", "pulse number", "n", "index", "step"),
}
_BASES = {"conductance": "S", "resistance": "ohm", "current": "A"}
_ASSUMED = {"amplitude": (2.0, "V"), "width": (1e-6, "s"), "dt": (1e-3, "s")}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Conditions:
    """What a table may leave out. Each is as the option of `hwaware fit` with that name."""

    columns: Sequence[str] | None = None
    unit: str | None = None
    read_voltage: float | None = None
    normalized: tuple[float, float] | None = None
    amplitude: float | None = None
    width: float | None = None
    dt: float | None = None


def read_measurements(paths: Sequence[str | Path], conditions: Conditions) -> list[Measurement]:
    """The measurements in some tables. A condition that none of them needs is refused."""
    reader = _Reader(conditions)
    measurements = [one for path in paths for one in reader.read(read_table(path))]
    for name, value in vars(conditions).items():
        if value is not None and name not in reader.used:
            raise InputError(f"--{name.replace('_', '-')} does not apply to these files")
    if reader.assumed:
        values = " and ".join(
            "--{} {:g} {}".format(x, *_ASSUMED[x]) for x in sorted(reader.assumed)
        )
        warnings.warn(f"assuming {values}: the fitted rates hold only for that", stacklevel=2)
    return measurements


class _Reader:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self.used = {"columns"}
        self.assumed: set[str] = set()

    def given(self, name: str) -> object:
        self.used.add(name)
        return getattr(self.conditions, name)

    def positive(self, name: str) -> float:
        if (value := self.given(name)) is None:
            self.assumed.add(name)
            return _ASSUMED[name][0]
        return float(check_number(f"--{name}", value, above=0))

    def read(self, table: Table) -> list[Measurement]:
        if self.conditions.columns is not None:
            table = _renamed(table, self.conditions.columns)
        found = {role: table.find(*names) for role, names in _HEADINGS.items()}
        roles = {role: index for role, index in found.items() if index is not None}
        quantity = next((name for name in _BASES if name in roles), None)
        try:
            if quantity is None:
                return self.ramps(table, roles)
            if "cell" in roles and "time" in roles and "voltage" not in roles:
                return [self.relaxation(table, roles, quantity)]
            return self.traces(table, roles, quantity)
        except InputError as error:
            named = str(error).startswith(str(table.path))
            raise InputError(str(error) if named else f"{table.path}: {error}") from None

    def siemens(self, table: Table, index: int, quantity: str | None) -> np.ndarray:
        """A column of currents, resistances or conductances, in siemens."""
        unit = table.units[index] or self.given("unit")
        if unit is None and quantity is None and self.conditions.read_voltage is None:
            raise InputError(
                "the numbers have no unit: give --read-voltage for amperes, --unit (such as uS or "
                "kohm) or --normalized. If the columns are not ramps, name them with --columns"
            )
        unit = str(unit or _BASES[quantity or "current"])
        bases = [_BASES[quantity]] if quantity else list(_BASES.values())
        for base in bases:
            if (factor := si_factor(unit, base)) is not None:
                break
        else:
            raise InputError(f"{unit!r} is not a known multiple of {' or '.join(bases)}")
        values = table.column(index) * factor
        if base == "A":
            if not self.given("read_voltage"):
                raise InputError("currents need the --read-voltage they were read at, in volts")
            return values / check_number("--read-voltage", self.conditions.read_voltage)
        with np.errstate(divide="ignore"):
            return 1 / values if base == "ohm" else values

    def ramps(self, table: Table, roles: dict[str, int]) -> list[Measurement]:
        """One train of identical pulses a column."""
        if extra := roles.keys() - {"pulse", "time"}:
            raise InputError(f"a {min(extra)} column needs one of {', '.join(_BASES)} beside it")
        if not roles and np.all(np.diff(table.values[:, 0]) == 1):
            roles = {"pulse": 0}
        indices = [
            index
            for index, column in enumerate(table.values.T)
            if index not in roles.values()
            and (table.names is None or table.names[index] != "-")
            and (index in table.words or not np.isnan(column).all())
        ]
        steps = np.diff(table.values[:, 0])
        if not roles and len(indices) > 1 and len(steps) and np.allclose(steps, steps[0], atol=0):
            raise InputError("the first column counts evenly: head it `pulse` or `time`")
        if not indices:
            raise InputError("it holds no column of reads")
        if self.conditions.normalized is None:
            columns = [self.siemens(table, index, None) for index in indices]
        else:
            r_on, r_off = self.conditions.normalized
            check_number("--normalized R_OFF", r_off, above=check_number("R_ON", r_on, above=0))
            self.used.add("normalized")
            values = np.stack([table.column(index) for index in indices])
            ends = (np.nanmin(values), np.nanmax(values))
            columns = list(np.interp(values, ends, (1 / r_off, 1 / r_on)))
        widths = self.widths(table, roles)
        return [
            _ramp(f"column {index + 1}", column, self.positive("amplitude"), widths)
            for index, column in zip(indices, columns, strict=True)
        ]

    def widths(self, table: Table, roles: dict[str, int]) -> np.ndarray:
        """The pulse time before each read. A `pulse` column may count several between reads."""
        each = table.si(roles["width"], "s") if "width" in roles else self.positive("width")
        count = table.column(roles["pulse"]) if "pulse" in roles else np.arange(len(table.values))
        return each * np.maximum(np.diff(count, prepend=count[0] - 1), 1)

    def traces(self, table: Table, roles: dict[str, int], quantity: str) -> list[Measurement]:
        """One row a sample. Sweeps, or pulse trains, which a `cycle` or `cell` column parts."""
        labels = np.zeros(len(table.values))
        for role in roles.keys() & {"cycle", "cell"}:
            labels = labels * len(labels) + _labels(table, roles[role])
        parts = np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1)
        if "voltage" not in roles:
            siemens = self.siemens(table, roles[quantity], quantity)
            volts, widths = self.positive("amplitude"), self.widths(table, roles)
            return [_ramp(f"from read {p[0] + 1}", siemens[p], volts, widths[p]) for p in parts]
        voltage = table.si(roles["voltage"], "V")
        pulsed = "width" in roles or self.conditions.read_voltage is not None
        if "current" in roles and not pulsed:
            current = table.si(roles["current"], "A")
            if not np.any(current < 0):  # Instruments often log the magnitude, for a log plot.
                current = np.copysign(current, voltage)
            steps = np.arange(len(voltage))
            time = table.si(roles["time"], "s") if "time" in roles else steps * self.positive("dt")
            return [Sweep(time=time[p], voltage=voltage[p], current=current[p]) for p in parts]
        siemens = self.siemens(table, roles[quantity], quantity)
        width = self.widths(table, roles)
        return [
            PulseTrain(amplitude=voltage[p], width=width[p], conductance=siemens[p]) for p in parts
        ]

    def relaxation(self, table: Table, roles: dict[str, int], quantity: str) -> Relaxation:
        siemens = self.siemens(table, roles[quantity], quantity)
        read, target = ~np.isnan(siemens), None
        if "target" in roles:
            own_unit = table.units[roles["target"]]
            if not own_unit:  # A bare `target` is in the unit of the reads.
                units = list(table.units)
                units[roles["target"]] = units[roles[quantity]]
                table = dataclasses.replace(table, units=tuple(units))
            target = self.siemens(table, roles["target"], None if own_unit else quantity)[read]
        return Relaxation(
            cell=_labels(table, roles["cell"])[read],
            time=table.si(roles["time"], "s")[read],
            conductance=siemens[read],
            target=target,
        )


def _ramp(where: str, siemens: np.ndarray, volts: float, widths: np.ndarray) -> PulseTrain:
    """A train of identical pulses, whose sign is told from the way the conductance goes."""
    known = np.flatnonzero(~np.isnan(siemens))
    rows = slice(known[0], known[-1] + 1) if len(known) else slice(0)
    try:
        train = PulseTrain(amplitude=np.array(volts), width=widths[rows], conductance=siemens[rows])
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    fifths = [np.median(part) for part in np.array_split(siemens[known], 5)]
    if abs(fifths[-1] - fifths[0]) < 0.5 * np.ptp(fifths):
        raise InputError(
            f"{where}: the ramp goes both up and down: give each direction its own column, "
            "or add a voltage column"
        )
    rises = fifths[-1] > fifths[0]
    return dataclasses.replace(train, amplitude=-train.amplitude if rises else train.amplitude)


def _labels(table: Table, index: int) -> np.ndarray:
    """A number for each distinct entry of a column of numbers or of words."""
    if index not in table.words:
        check_number(f"column {index + 1}", table.values[:, index])
    return np.unique(table.words.get(index, table.values[:, index]), return_inverse=True)[1]


def _renamed(table: Table, names: Sequence[str]) -> Table:
    width = table.values.shape[1]
    if len(names) > width:
        raise InputError(f"--columns names {len(names)} columns, but {table.path} has {width}")
    for name in names:
        if plain(name) not in ("", *_HEADINGS):
            raise unknown("column", name, [*_HEADINGS, "-"])
    return dataclasses.replace(table, names=(*names, *["-"] * (width - len(names))))
