"""Transformers, in each of the units that a RAW file may give them in.

PSS/E has a ratio on each side of the impedance, and a `Grid` has one. Three windings become three
branches to a star bus.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.psse.branches import LEAST_REACTANCE, Branches, labels, ratings_of
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.shunts import MOST_POSITIONS
from tdopf_jax._regulators import Position
from tdopf_jax._topology import BusType

_PAIRS = "1-2", "2-3", "3-1"
_TO_STAR = 0.5 * np.array([[1, -1, 1], [1, 1, -1], [-1, 1, 1]])
"""Turns the impedances between the three pairs of windings into those of the equivalent star."""
_OPEN_WINDING = 4, 2, 3
"""For each winding, the status that has it alone out of service."""
BY_VOLTAGE = 1
"""The COD with which a tap keeps a voltage in its band. With 2, it keeps its own MVAr there."""
_ADJUSTS_TAP = (BY_VOLTAGE, 2)
"""The values of COD that adjust a winding's ratio. A negative COD switches that off."""
_ADJUSTS_ANGLE = (3, 5)
"""The values of COD that adjust its phase shift."""
_RATIOS = 0.5, 1.5
"""An impedance correction table whose points go outside this range is by angle, not by ratio."""
_USUAL_POSITIONS = 33
_USUAL_LOWEST = 0.9
_USUAL_HIGHEST = 1.1


class TapChanger(NamedTuple):
    """A winding whose ratio PSS/E can adjust."""

    line: int
    winding: int
    terminals: list[int]
    """The rows of the transformer's buses."""
    mode: int
    """Its COD."""
    controlled: int
    """Its CONT: the number of the bus that it regulates, whose sign tells the side."""
    low: float
    high: float
    drop: complex
    positions: list[Position] | None
    """None if its steps are not modelled."""


class Transformers:
    """A RAW file's transformers. Its arrays are by transformer, or (winding, transformer)."""

    def __init__(self, raw: RawFile, buses: Buses) -> None:
        self._raw = raw
        self._buses = buses
        self._heads = raw["transformer"]
        """The first line of each transformer's record."""
        self._windings = [raw["winding", number] for number in range(3)]
        self._ends = np.array([buses.named(self._heads, k, may_lack=k == "K") for k in "IJK"])
        self._has_three = self._ends[2] >= 0
        self._status = self._heads.codes("STAT", range(5), 1)
        self._mode = np.array([each.wholes("COD") for each in self._windings])
        self._mode[1:, ~self._has_three] = 0
        self._shift = self._by_winding("ANG")
        self._ratio = self._in_per_unit("WINDV", 1.0)
        for records, ratio in zip(self._windings, self._ratio, strict=True):
            records.refuse(ratio <= 0, lambda _: "WINDV must be positive")
        self.tap_changers: list[TapChanger] = []
        """`branches` fills it."""

    @property
    def phase_shifters(self) -> int:
        """How many phase shifters in service PSS/E would adjust."""
        return int(np.isin(self._mode[:, self._status != 0], _ADJUSTS_ANGLE).sum())

    @property
    def corrected_taps(self) -> int:
        """How many adjustable taps have a table of impedance corrections."""
        has_both = np.isin(self._mode, _ADJUSTS_TAP) & (self._by_winding("TAB") != 0)
        return int(has_both[:, self._status != 0].sum())

    def _code(self, name: str, most: int) -> np.ndarray:
        """CW, CZ or CM, which say what units the data are in. Some writers give 0 for 1."""
        return np.maximum(self._heads.codes(name, range(most + 1), 1), 1)

    def _by_winding(self, name: str, default: float | np.ndarray = 0.0) -> np.ndarray:
        pairs = zip(self._windings, np.broadcast_to(default, self._ends.shape), strict=True)
        return np.array([records.numbers(name, own) for records, own in pairs])

    @cached_property
    def _nominal(self) -> np.ndarray:
        """Each winding's rated voltage over its bus's, or 1 where either is not given."""
        kv = self._buses["BASKV"][self._ends]
        rated = self._by_winding("NOMV")
        return np.where((rated > 0) & (kv > 0), rated / np.where(kv > 0, kv, 1.0), 1.0)

    def _in_per_unit(self, name: str, default: float) -> np.ndarray:
        """A winding's voltage field, in p.u. of its bus's base voltage.

        The file gives it in that unit if CW is 1, in kV if CW is 2, and in p.u. of the winding's
        rated voltage if CW is 3.
        """
        code = self._code("CW", 3)
        kv = self._buses["BASKV"][self._ends]
        kv = np.where(self._ends >= 0, kv, 1.0)
        self._heads.refuse(
            (code == 2) & (kv <= 0).any(axis=0), lambda _: "CW is 2, and a bus has no BASKV"
        )
        unit = np.where(code == 2, kv, 1.0)
        given = self._by_winding(name, default * unit)
        return given / unit * np.where(code == 3, self._nominal, 1.0)

    def _own_base(self, pair: str) -> np.ndarray:
        """The MVA base of a pair of windings, over the system's."""
        base = self._raw["transformer impedance"].numbers(f"SBASE{pair}")
        return np.where(base > 0, base / self._raw.base_mva, 1.0)

    def _between(self, pair: str) -> np.ndarray:
        """The impedance of a pair of windings, on the system's base."""
        records = self._raw["transformer impedance"]
        code = self._code("CZ", 3)
        r = records.numbers(f"R{pair}")
        x = records.numbers(f"X{pair}", np.nan)
        is_needed = self._has_three | (pair == _PAIRS[0])
        base = self._own_base(pair)
        records.refuse(np.isnan(x) & is_needed, lambda _: f"X{pair} is missing")
        # If CZ is 3, R is the load loss in W, and X is the impedance's magnitude.
        r = np.where(code == 3, r * 1e-6 / (base * self._raw.base_mva), r)
        records.refuse(
            (code == 3) & is_needed & (np.abs(x) < r),
            lambda _: f"CZ is 3, and the loss R{pair} is more than the impedance X{pair} allows",
        )
        x = np.where(code == 3, np.sign(x) * np.sqrt(np.abs(x * x - r * r)), x)
        return np.where(is_needed, r + 1j * x, 0.0) / np.where(code == 1, 1.0, base)

    def _magnetising(self) -> np.ndarray:
        """The magnetising admittance in p.u., which is at the first winding's bus."""
        first = self._heads.numbers("MAG1")
        second = self._heads.numbers("MAG2")
        # If CM is 2, MAG1 is the no-load loss in W, and MAG2 is the exciting current.
        g = first * 1e-6 / self._raw.base_mva
        size = second * self._own_base(_PAIRS[0])
        from_loss = (g - 1j * np.sqrt(np.maximum(size * size - g * g, 0.0))) / self._nominal[0] ** 2
        return np.where(self._code("CM", 2) == 2, from_loss, first + 1j * second)

    def _corrections(self) -> np.ndarray:
        """The factors on the impedances, at the taps or angles that were saved."""
        factors = np.ones(self._ends.shape, complex)
        known = self._raw.corrections
        for winding, records in enumerate(self._windings):
            tables = records.wholes("TAB")
            if winding > 0:  # with two windings, only the first has a table
                tables = np.where(self._has_three, tables, 0)
            records.refuse(
                ~np.isin(tables, [0, *known]),
                lambda row, tables=tables: f"there is no impedance correction table {tables[row]}",  # type: ignore[misc]
            )
            for row in np.flatnonzero(tables):
                ratio = self._ratio[winding, row]
                factors[winding, row] = self._factor(winding, int(row), tables[row], ratio)
        return factors

    def _factor(self, winding: int, row: int, table: int, ratio: np.ndarray) -> np.ndarray:
        """The factor that a table of corrections gives a winding at these ratios."""
        if not table:
            return np.ones_like(ratio)
        points, values = self._raw.corrections[table]
        by_angle = abs(self._mode[winding, row]) in _ADJUSTS_ANGLE
        by_angle |= points[0] < _RATIOS[0] or points[-1] > _RATIOS[1]
        at = np.full_like(ratio, self._shift[winding, row]) if by_angle else ratio
        return np.interp(at, points, values)

    def _changers(
        self, bus_rows: np.ndarray, series: np.ndarray, far_ratio: np.ndarray, on_pairs: np.ndarray
    ) -> list[TapChanger]:
        """The windings whose ratios PSS/E can adjust.

        `bus_rows` and `series` are (winding, transformer). `far_ratio` is the ratio that was moved
        across each transformer's impedance, and `on_pairs` says whether its ZCOD is 1.
        """
        ranges = self._tap_ranges()
        numbers = {name: self._by_winding(name) for name in ("CONT", "TAB", "CR", "CX")}
        low = self._by_winding("VMI", _USUAL_LOWEST)
        high = self._by_winding("VMA", _USUAL_HIGHEST)
        found = []
        for row, winding in np.argwhere(~np.isnan(ranges[..., 0].T)).tolist():
            least, most, step = ranges[winding, row]
            table = int(numbers["TAB"][winding, row])
            count = 1 + round((most - least) / step) if step else MOST_POSITIONS + 1
            # A correction between pairs of windings would change all three branches.
            changes_others = table and on_pairs[row] and self._has_three[row]
            positions = None
            if count <= MOST_POSITIONS and not changes_others:
                ratios = np.linspace(least, most, count)
                now = self._factor(winding, row, table, self._ratio[winding, row])
                impedances = series[winding, row] * self._factor(winding, row, table, ratios) / now
                if not table:  # only changes count, and a new impedance then compiles nothing
                    impedances = np.full(count, 1 + 1j)
                positions = [
                    Position(0, ratio / far_ratio[row], r=z.real, x=z.imag)
                    for ratio, z in zip(ratios.tolist(), impedances.tolist(), strict=True)
                ]
            band = sorted((low[winding, row], high[winding, row]))
            changer = TapChanger(
                line=self._heads.lines[row],
                winding=winding,
                terminals=bus_rows[: 2 + self._has_three[row], row].tolist(),
                mode=int(self._mode[winding, row]),
                controlled=int(numbers["CONT"][winding, row]),
                low=band[0],
                high=band[1],
                drop=complex(numbers["CR"][winding, row], numbers["CX"][winding, row]),
                positions=positions,
            )
            found.append(changer)
        return found

    def _tap_ranges(self) -> np.ndarray:
        """Each winding's `Branches.tap_range`, as (winding, transformer, 3)."""
        ends = [self._in_per_unit("RMI", _USUAL_LOWEST), self._in_per_unit("RMA", _USUAL_HIGHEST)]
        low, high = np.sort(ends, axis=0)
        positions = self._by_winding("NTP", _USUAL_POSITIONS)
        step = np.where(positions > 1, (high - low) / np.maximum(positions - 1, 1), 0.0)
        adjusts = np.isin(self._mode, _ADJUSTS_TAP) & (low > 0) & (high > low)
        return np.where(adjusts[..., None], np.stack([low, high, step], -1), np.nan)

    def branches(self) -> list[Branches]:
        """The branches of the first, the second and the third windings.

        A two-winding transformer is one branch, among the first. This adds the star buses to
        `buses`.
        """
        buses = self._buses
        three = self._has_three
        circuits = self._heads.ids("CKT")
        between = np.array([self._between(pair) for pair in _PAIRS])
        factors = self._corrections()
        # ZCOD says whether the corrections apply to the pairs' impedances or to the star's.
        on_pairs = self._heads.wholes("ZCOD") == 1
        series = np.where(on_pairs, _TO_STAR @ (between * factors), _TO_STAR @ between * factors)
        # Rounding would otherwise leave an impedance of 1e-17 where two cancel.
        series[np.abs(series) < 1e-3 * LEAST_REACTANCE] = 1j * LEAST_REACTANCE
        # With two windings, the second ratio is moved to the first side, across the impedance.
        series[0, ~three] = (between[0] * factors[0] * self._ratio[1] ** 2)[~three]
        far_ratio = np.where(three, 1.0, self._ratio[1])
        closed = (self._status != 0) & ~(three & np.equal.outer(_OPEN_WINDING, self._status))
        bus_rows = np.empty_like(self._ends)
        for winding, rows in enumerate(self._ends):
            other_ends = np.delete(self._ends, winding, axis=0)
            bus_rows[winding] = buses.joined("B", circuits, rows, *other_ends)
        names = labels(buses, circuits, *self._ends)
        far_end = bus_rows[1].copy()
        far_end[three] = self._add_stars(bus_rows, closed & buses.live[bus_rows], series, names)
        self.tap_changers = self._changers(bus_rows, series, far_ratio, on_pairs)

        found = []
        tap_ranges = self._tap_ranges()
        core = self._magnetising()
        for winding, records in enumerate(self._windings):
            every = Branches(
                start=bus_rows[winding],
                end=far_end,
                label=np.where(three, names + f"/{winding + 1}", names),
                line=np.array(self._heads.lines, int),
                winding=np.full(len(names), winding),
                closed=closed[winding],
                series=series[winding],
                shunt=np.zeros_like(core),
                shunt_at_start=core * (winding == 0),
                tap=self._ratio[winding] / far_ratio,
                shift=self._shift[winding],
                ratings=ratings_of(records),
                tap_range=tap_ranges[winding] / far_ratio[:, None],
            )
            found.append(Branches._make(column[three | (winding == 0)] for column in every))
        return found

    def _add_stars(
        self, bus_rows: np.ndarray, closed: np.ndarray, series: np.ndarray, names: np.ndarray
    ) -> np.ndarray:
        """Add a star bus for each three-winding transformer, and return their rows.

        A star bus has no voltage limits. It starts at the voltage at which its windings' currents
        balance.
        """
        buses = self._buses
        three = self._has_three
        angle = np.deg2rad(buses["VA"][bus_rows] - self._shift)
        inner = buses["VM"][bus_rows] / self._ratio * np.exp(1j * angle)
        weights = (closed / np.where(series == 0, 1.0, series))[:, three]
        total = weights.sum(axis=0)
        voltage = (weights * inner[:, three]).sum(axis=0) / np.where(total == 0, 1.0, total)
        voltage = np.where(voltage == 0, 1.0, voltage)
        stars = buses.add_like(bus_rows[0, three], [f"star of {name}" for name in names[three]])
        buses["is_star"][stars] = True
        buses["IDE"][stars] = np.where(closed[:, three].any(axis=0), BusType.PQ, BusType.ISOLATED)
        buses["VM"][stars] = np.abs(voltage)
        buses["VA"][stars] = np.angle(voltage, deg=True)
        buses["NVLO"][stars] = buses["EVLO"][stars] = 0.0
        buses["NVHI"][stars] = buses["EVHI"][stars] = np.inf
        return stars
