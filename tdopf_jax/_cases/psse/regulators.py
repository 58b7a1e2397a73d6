"""A RAW file's automatic controls: plants that regulate other buses, switched shunts and taps."""

from typing import Any, NamedTuple

import numpy as np

from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.shunts import CONTINUOUS, LOCKED
from tdopf_jax._cases.psse.solver_line import CONTINUOUS_ONLY
from tdopf_jax._cases.psse.transformers import BY_VOLTAGE, TapChanger
from tdopf_jax._cases.regulators import RegulatorList
from tdopf_jax._regulators import Position, Regulator, RegulatorKind, Watches
from tdopf_jax._topology import BusType

# Values of a switched shunt's MODSW.
_BY_STEPS = 1
_WATCHES_PLANT = 3
_WATCHES_VSC = 4
_WATCHES_FACTS = 6

_SAME_VOLTAGE = 1e-4
_AT_END = 0.02
"""The MVAr within which a saved shunt is at an end of its range."""
_FEW = 5
"""Up to this many shunts outside their bands are taken as edits made after the solution."""


class _Band(NamedTuple):
    low: np.ndarray
    high: np.ndarray


class RawRegulators:
    """Reads the controls into `found`. `left_out` names those that act and are not modelled."""

    def __init__(self, case: RawCase) -> None:
        self._case = case
        self._buses = case.buses
        self._options = case.raw.solver_options
        self.found = RegulatorList()
        self.left_out: list[str] = []
        self.shunt_names: dict[int, str] = {}
        """By record, the name of each switched shunt that has a regulator."""
        self._plants = self._plant_buses()
        self._add_shunts()
        self._add_plants()
        for changer in case.transformers.tap_changers:
            self._add_tap(changer)

    def _regulated(self, own: int, number: int, what: str) -> int:
        """The row of the bus that a device regulates. If it cannot, PSS/E takes its own."""
        buses = self._buses
        if abs(number) in (0, buses["I"][buses["own"][own]]):
            return own
        row = buses.row(abs(number))
        if row is None:
            announce(
                self._case.origin,
                f"{what} regulates bus {abs(number)}, which is not there, so it holds its own.",
            )
            return own
        if self._is_split(row):
            self.left_out.append(f"the control of the split bus {abs(number)} by {what}")
            return own
        return row if buses["IDE"][row] in (BusType.PQ, BusType.PV) else own

    def _is_split(self, row: int) -> bool:
        return row in self._buses["own"][self._buses["is_section"]]

    def _plant_buses(self) -> dict[int, tuple[int, float]]:
        """For each bus that holds a voltage, the bus that it regulates, and its share.

        The last unit or converter there speaks for all, as it does for the set-point.
        """
        case = self._case
        units = case.machines
        dc = case.dc
        holds = dc.holds_voltage & dc.online[:, None]
        regulates = case.running & case.holds_voltage[units.bus]
        columns = [
            np.append(of_units[regulates], of_terminals[holds]).tolist()
            for of_units, of_terminals in (
                (units.bus, dc.bus),
                (units.regulated, dc.regulated),
                (units.share, dc.share),
            )
        ]
        last = {bus: (number, share) for bus, number, share in zip(*columns, strict=True)}
        return {
            bus: (self._regulated(bus, number, f"the plant at bus {self._buses['I'][bus]}"), share)
            for bus, (number, share) in last.items()
            if self._buses["IDE"][bus] != BusType.REFERENCE
        }

    def _add_plants(self) -> None:
        """A plant that holds its own bus is listed only if something else holds that bus too."""
        shared = {watched for bus, (watched, _) in self._plants.items() if watched != bus}
        shared |= self.found.watched_by(RegulatorKind.CONTINUOUS_SHUNT)
        for bus, (watched, share) in self._plants.items():
            if watched in shared:
                line = Regulator(RegulatorKind.PLANT, bus, watched, acts=True, share=_share(share))
                self.found.add(f"plant:{self._buses['I'][bus]}", line)

    def _add_shunts(self) -> None:
        case = self._case
        records = case.raw["switched shunt"]
        shunts = case.switched
        numbers = records.wholes("SWREM").tolist()
        ids = records.ids("ID")
        moving = np.flatnonzero(shunts.mode != LOCKED).tolist()
        watched = shunts.bus.copy()
        for shunt in moving:
            bus = int(shunts.bus[shunt])
            watched[shunt] = self._regulated(bus, numbers[shunt], self._shunt_name(shunt, ids))
        band = self._bands(watched)
        shares = records.numbers("RMPCT", 100.0)
        devices = records.ids("RMIDNT")
        unmodelled = []
        for shunt in moving:
            mode = shunts.mode[shunt]
            is_continuous = mode == CONTINUOUS
            acts = self._options.SWSHNT != 0
            acts &= is_continuous or self._options.SWSHNT != CONTINUOUS_ONLY
            line = Regulator(
                RegulatorKind.CONTINUOUS_SHUNT if is_continuous else RegulatorKind.STEPPED_SHUNT,
                element=int(shunts.bus[shunt]),
                watched=int(watched[shunt]),
                acts=acts,
                share=_share(shares[shunt]),
            )
            if mode not in (_BY_STEPS, CONTINUOUS):
                plant = self._watched_plant(mode, numbers[shunt], line.element, devices[shunt])
                if plant is None:
                    unmodelled += [self._shunt_name(shunt, ids)] if acts else []
                    continue
                line = line._replace(watched=plant, watches=Watches.PLANT_MVAR, sense=-1.0)
                if not case.holds_voltage[plant] or band.low[shunt] == band.high[shunt]:
                    # It has nothing to watch, or no band was given.
                    continue
            elif self._buses["IDE"][line.watched] == BusType.REFERENCE:  # its voltage never moves
                continue
            self.shunt_names[shunt] = self.found.add(
                self._shunt_name(shunt, ids),
                line,
                low=band.low[shunt],
                high=band.high[shunt],
                mvar=shunts.saved[shunt],
                positions=[Position(0, value) for value in shunts.positions[shunt].tolist()],
            )
        if unmodelled:
            self.left_out.append(f"the control of {some(unmodelled)}, which watches another device")

    def _shunt_name(self, shunt: int, ids: list[str]) -> str:
        name = f"shunt:{self._buses['I'][self._case.switched.bus[shunt]]}"
        return name if ids[shunt] == "1" else f"{name}:{ids[shunt]}"

    def _watched_plant(self, mode: int, number: int, own: int, device: str) -> int | None:
        """The bus of the plant, the converter or the FACTS device whose MVAr a shunt watches."""
        bus = self._buses.row(abs(number)) if number else own
        if mode in (_WATCHES_PLANT, _WATCHES_VSC):
            return bus
        records = self._case.raw["FACTS"]
        if mode == _WATCHES_FACTS and device in records.ids("NAME"):
            return int(self._buses.named(records, "I")[records.ids("NAME").index(device)])
        return None

    def _bands(self, watched: np.ndarray) -> _Band:
        """The shunts' bands, as they were when the case was solved.

        Some programs write a band that their own solution did not keep. That shows as many shunts
        that are outside their bands, though they had room to move.
        """
        case = self._case
        records = case.raw["switched shunt"]
        shunts = case.switched
        low = records.numbers("VSWLO", 1.0)
        high = records.numbers("VSWHI", 1.0)
        records.refuse((low > high) & (shunts.mode != LOCKED), lambda _: "VSWLO is above VSWHI")
        vm = self._buses["VM"][watched]
        by_voltage = np.isin(shunts.mode, (_BY_STEPS, CONTINUOUS))
        can_fall = shunts.saved > np.array([each[0] for each in shunts.positions]) + _AT_END
        can_rise = shunts.saved < np.array([each[-1] for each in shunts.positions]) - _AT_END
        would_move = (vm < low - _SAME_VOLTAGE) & can_rise | (vm > high + _SAME_VOLTAGE) & can_fall
        would_move &= by_voltage
        count = np.count_nonzero(would_move)
        is_the_rule = count > _FEW and 2 * count > np.count_nonzero(
            by_voltage & can_fall & can_rise
        )
        if not (case.was_solved and self._options.SWSHNT and is_the_rule):
            return _Band(low, high)
        announce(
            case.origin,
            f"{count} of its switched shunts were solved outside their bands, with room to move. "
            "Their bands are moved to the saved voltages.",
        )
        shift = np.where(would_move, vm - (low + high) / 2, 0.0)
        return _Band(low + shift, high + shift)

    def _add_tap(self, changer: TapChanger) -> None:
        case = self._case
        (row,) = np.flatnonzero(
            (case.branches.line == changer.line) & (case.branches.winding == changer.winding)
        )
        if not case.closed[row] or (changer.mode == BY_VOLTAGE and not changer.controlled):
            return
        name = f"tap:{case.branches.label[row]}"
        acts = self._options.ACTAPS != 0
        own = int(case.branches.start[row])
        details: dict[str, Any] = {"watched": own, "watches": Watches.BRANCH_MVAR, "sense": -1.0}
        if changer.mode == BY_VOLTAGE:
            details = self._watching_voltage(changer)
        if changer.positions is None or not details:
            if acts:
                self.left_out.append(f"the control of {name}")
            return
        self.found.add(
            name,
            Regulator(RegulatorKind.STEPPED_TAP, element=int(row), acts=acts, **details),
            low=changer.low,
            high=changer.high,
            positions=changer.positions,
        )

    def _watching_voltage(self, changer: TapChanger) -> dict[str, Any]:
        """The regulator's fields for the bus that it watches. Empty if that is missing or split.

        Raising a ratio raises the voltage on its own winding's side, and lowers the other's.
        """
        buses = self._buses
        number = abs(changer.controlled)
        numbers = buses["I"][buses["own"][changer.terminals]].tolist()
        if number in numbers:
            watched = changer.terminals[numbers.index(number)]
            is_own_side = number == numbers[changer.winding]
        elif (row := buses.row(number)) is not None and not self._is_split(row):
            watched = row
            is_own_side = changer.controlled < 0
        else:
            return {}
        return {
            "watched": watched,
            "sense": 1.0 if is_own_side else -1.0,
            "drop_r": changer.drop.real,
            "drop_x": changer.drop.imag,
        }


def _share(percent: float) -> float:
    """RMPCT must be positive, but some writers leave it at 0."""
    return percent / 100 if percent > 0 else 1.0
