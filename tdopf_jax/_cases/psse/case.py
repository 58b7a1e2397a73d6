"""From a RAW file's records to a case in MATPOWER's form."""

import dataclasses
from functools import cached_property
from typing import Any

import numpy as np

from tdopf_jax._cases import dc_lines
from tdopf_jax._cases.columns import INPUT_WIDTH, NAMES
from tdopf_jax._cases.problems import announce, some
from tdopf_jax._cases.psse import substations
from tdopf_jax._cases.psse.branches import Branches, in_file_order, lines_of, series_devices
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.converters import read_converters
from tdopf_jax._cases.psse.induction import InductionMachines
from tdopf_jax._cases.psse.injections import FixedShunts, Loads
from tdopf_jax._cases.psse.machines import read_machines
from tdopf_jax._cases.psse.raw_file import RawFile
from tdopf_jax._cases.psse.shunts import SwitchedShunts
from tdopf_jax._cases.psse.transformers import Transformers
from tdopf_jax._cases.tables import CaseTables, case_tables
from tdopf_jax._errors import InputError
from tdopf_jax._opf.settings import Control
from tdopf_jax._topology import BusType

_BALANCED = 0.01
"""The mismatch in p.u. that a bus of a solved case may have."""
_ROUNDING = 3e-5
"""What each p.u. of a bus's series admittance adds to that, since saved voltages are rounded."""
_MOSTLY = 0.9
"""A case in which this share of the buses balance was saved from a solution."""


def _table(names: tuple[str, ...], columns: dict[str, Any]) -> np.ndarray:
    """A table with the columns `names`. Those that are not given are zero."""
    count = len(next(iter(columns.values())))
    return np.column_stack([np.broadcast_to(columns.get(name, 0.0), count) for name in names])


class RawCase:
    """A RAW file's buses, branches, units and DC lines, with their values interpreted."""

    def __init__(self, raw: RawFile) -> None:
        self.raw = raw
        self.origin = raw.origin
        if not (len(raw["bus"]) and len(raw["generator"])):
            raise InputError(f"{raw.origin} needs at least one bus and one generator.")
        buses = Buses.of(raw["bus"])
        self.buses = buses
        substations.split_buses(raw, buses)
        self.transformers = Transformers(raw, buses)
        lines = [lines_of(raw[kind], buses) for kind in ("branch", "switching device")]
        lines.append(series_devices(raw["FACTS"], buses))
        branches = in_file_order(raw.origin, lines + self.transformers.branches())
        self.branches = branches
        substations.switch_off_dead_sections(
            raw, buses, branches.start[branches.closed], branches.end[branches.closed]
        )
        self.loads = Loads.of(raw["load"], buses)
        self.fixed_shunts = FixedShunts.of(raw, buses)
        self.switched = SwitchedShunts.of(raw["switched shunt"], buses)
        self.induction = InductionMachines(raw, buses)
        self.machines, at_load_bus = read_machines(raw, buses)
        self.dc = read_converters(raw, buses)
        self.closed = branches.closed & buses.live[branches.start] & buses.live[branches.end]
        """Which branches are in service, between buses that are in service."""
        surplus, tolerance = self._saved_balance()
        is_balanced = self._mismatch(surplus) < tolerance
        self.was_solved = self._is_solution(is_balanced)
        """Whether the file's voltages are the solution of a power flow."""
        self.induction_powers = self.induction.powers(surplus if self.was_solved else None)
        self.loads = self.loads.joined(self.induction.as_loads(self.induction_powers))
        self._switch_off(at_load_bus & self.running, surplus, tolerance)

    @property
    def running(self) -> np.ndarray:
        """Which units are in service, at buses that are in service."""
        return self.machines.online & self.buses.live[self.machines.bus]

    def _switch_off(self, doubtful: np.ndarray, surplus: np.ndarray, tolerance: np.ndarray) -> None:
        """PSS/E ignores a unit at a load bus, and other programs do not.

        So such units are off, unless the saved voltages show that they were running.
        """
        units = self.machines
        without = surplus.copy()
        np.subtract.at(without, units.bus[doubtful], (units.p + 1j * units.q)[doubtful])
        ran = (np.abs(surplus) < tolerance) & (np.abs(surplus) < np.abs(without)) & self.was_solved
        is_off = doubtful & ~ran[units.bus]
        units.online[is_off] = False
        for chosen, outcome in ((is_off, "are off"), (doubtful & ~is_off, "inject PG and QG")):
            if chosen.any():
                numbers = some(np.unique(self.buses["I"][units.bus[chosen]]))
                announce(self.origin, f"bus {numbers} is of type 1, and its units {outcome}.")

    def switch_off_dc_lines(self) -> None:
        """Takes the DC lines out of service, so that their converters regulate nothing."""
        none = np.zeros_like(self.dc.online)
        self.dc = self.dc._replace(online=none, leaves_order=none)

    @cached_property
    def unit_rows(self) -> dict[tuple[int, str], int]:
        """Each unit's row, by the row of its bus in the file and by its id."""
        return self.buses.by_bus_and_id(self.machines.bus, self.machines.id)

    @property
    def shunts(self) -> np.ndarray:
        """By bus, the complex admittance of its fixed and switched shunts."""
        found = np.zeros(len(self.buses), complex)
        np.add.at(found, self.fixed_shunts.bus, self.fixed_shunts.admittance)
        np.add.at(found, self.switched.bus, 1j * self.switched.saved)
        return found

    def _saved_balance(self) -> tuple[np.ndarray, np.ndarray]:
        """By bus, the complex MVA left over at the saved voltages, and what rounding explains."""
        buses = self.buses
        units = self.machines
        dc = self.dc
        branches = Branches._make(column[self.closed] for column in self.branches)
        voltage = buses["VM"] * np.exp(1j * np.deg2rad(buses["VA"]))
        surplus = -self.shunts.conj() * buses["VM"] ** 2
        np.subtract.at(surplus, self.loads.bus, self.loads.at(buses["VM"]))
        np.add.at(surplus, units.bus, (units.p + 1j * units.q) * self.running)
        np.add.at(surplus, dc.bus, dc.p + 1j * dc.q)
        surplus /= self.raw.base_mva
        near = voltage[branches.start] / (branches.tap * np.exp(1j * np.deg2rad(branches.shift)))
        far = voltage[branches.end]
        admittance = np.zeros(len(buses))
        for rows, here, there in ((branches.start, near, far), (branches.end, far, near)):
            current = (here - there) / branches.series + here * branches.shunt / 2
            np.subtract.at(surplus, rows, here * current.conj())
            admittance += buses.summed(rows, 1 / np.abs(branches.series))
        np.subtract.at(
            surplus,
            branches.start,
            branches.shunt_at_start.conj() * buses["VM"][branches.start] ** 2,
        )
        return self.raw.base_mva * surplus, self.raw.base_mva * (_BALANCED + _ROUNDING * admittance)

    def _mismatch(self, surplus: np.ndarray) -> np.ndarray:
        """The part of each bus's surplus that no unit would take up."""
        active = np.where(self.buses["IDE"] == BusType.REFERENCE, 0.0, surplus.real)
        return np.hypot(active, np.where(self.holds_voltage, 0.0, surplus.imag)) * self.buses.live

    def saved_mismatch(self) -> tuple[np.ndarray, np.ndarray]:
        """Each bus's mismatch at the saved voltages, and its tolerance, both in MVA."""
        surplus, tolerance = self._saved_balance()
        return self._mismatch(surplus), tolerance

    @property
    def holds_voltage(self) -> np.ndarray:
        """Which buses have their voltage held by a unit or a DC converter."""
        held = np.zeros(len(self.buses), bool)
        dc = self.dc
        held[self.machines.bus[self.running]] = True
        held &= self.buses["IDE"] != BusType.PQ
        held[dc.bus[dc.holds_voltage & dc.online[:, None]]] = True
        return held

    def _is_solution(self, is_balanced: np.ndarray) -> bool:
        rows = np.flatnonzero(self.buses.live[: self.buses.in_file])
        # A flat start balances every bus whose load is within the tolerance.
        is_flat = len(np.unique(self.buses["VA"][rows])) <= 1
        rows = np.setdiff1d(rows, self.induction.bus)  # their powers are not known yet
        return not is_flat and len(rows) > 0 and bool(np.mean(is_balanced[rows]) >= _MOSTLY)

    @cached_property
    def taps(self) -> tuple[Control, ...]:
        """The taps that PSS/E would adjust, as controls for a dispatch."""
        ranges = self.branches.tap_range
        rows = np.flatnonzero(self.closed & ~np.isnan(ranges[:, 0])).tolist()
        return tuple(Control(row, *ranges[row].tolist()) for row in rows)

    def tables(self) -> CaseTables:
        """The case in MATPOWER's form."""
        buses = self.buses
        branches = self.branches
        loads = self.loads.leaves(len(buses))
        units = self.machines
        is_transformer = np.isin(branches.line, self.raw["transformer"].lines)
        by_table: dict[str, dict[str, Any]] = {
            "bus": {
                "BUS_I": buses["I"], "BUS_TYPE": buses["IDE"], "BUS_AREA": buses["AREA"],
                "ZONE": buses["ZONE"], "BASE_KV": buses["BASKV"], "VM": buses["VM"],
                "VA": buses["VA"], "VMAX": buses["NVHI"], "VMIN": buses["NVLO"],
                "PD": loads.pop("load_p"), "QD": loads.pop("load_q"),
                "GS": self.shunts.real + loads.pop("shunt_g"),
                "BS": self.shunts.imag + loads.pop("shunt_b"),
            },
            "gen": {
                "GEN_BUS": buses["I"][units.bus], "GEN_STATUS": units.online, "MBASE": units.mva,
                "PG": units.p, "PMIN": units.p_min, "PMAX": units.p_max,
                "QG": units.q, "QMIN": units.q_min, "QMAX": units.q_max,
                "VG": units.scheduled,
            },
            "branch": {
                "F_BUS": buses["I"][branches.start], "T_BUS": buses["I"][branches.end],
                "BR_STATUS": branches.closed,
                "BR_R": branches.series.real, "BR_X": branches.series.imag,
                "BR_B": branches.shunt.imag, "SHIFT": branches.shift,
                "TAP": np.where(is_transformer, branches.tap, 0.0),
                **dict(zip(("RATE_A", "RATE_B", "RATE_C"), branches.ratings.T, strict=True)),
            },
        }  # fmt: skip
        fields = {
            name: _table(NAMES[name][: INPUT_WIDTH[name]], by_table[name]) for name in by_table
        }
        if len(self.dc.name):
            fields["dcline"] = self._dc_table()
        lines = {
            "bus": buses["line"],
            "gen": units.line,
            "branch": branches.line,
            "dcline": self.dc.line,
        }
        about = {"baseMVA": self.raw.base_mva, "version": "2", "bus_name": buses.names}
        case = case_tables(
            fields | about | {"branch_g": branches.shunt.real},
            self.origin,
            {name: numbers.tolist() for name, numbers in lines.items()},
        )
        by_current = np.where(
            is_transformer, self.raw.rates_transformers_by_current, self.raw.rates_lines_by_current
        )
        leaves = {
            "limits_mva": ~by_current & (self.flow_limit == "current"),
            "g_from": branches.shunt_at_start.real, "b_from": branches.shunt_at_start.imag,
            "v_min_outage": np.where(buses["EVLO"] == buses["NVLO"], 0.0, buses["EVLO"]),
            "v_max_outage": np.where(buses["EVHI"] == buses["NVHI"], 0.0, buses["EVHI"]),
        }  # fmt: skip
        names = {"branch_labels": tuple(branches.label), "unit_ids": tuple(units.id)}
        return dataclasses.replace(
            case, leaves=leaves | loads, topology=names, dc_holds=self.dc.holds_voltage
        )

    @property
    def flow_limit(self) -> str:
        """What the ratings limit: current if the header says so of lines or of transformers."""
        if self.raw.rates_lines_by_current or self.raw.rates_transformers_by_current:
            return "current"
        return "terminal"

    def _dc_table(self) -> np.ndarray:
        dc = self.dc
        voltage = dc.scheduled
        columns = {"BR_STATUS": dc.online, "PT": dc.p[:, 1], "LOSS0": -dc.p.sum(axis=1)}
        columns["PF"] = -dc.p[:, 0]
        for end, side in enumerate("FT"):
            columns |= {
                f"{side}_BUS": self.buses["I"][dc.bus[:, end]],
                f"V{side}": np.where(voltage[:, end] > 0, voltage[:, end], 1.0),
                f"Q{side}": dc.q[:, end],
                f"QMIN{side}": dc.q_min[:, end],
                f"QMAX{side}": dc.q_max[:, end],
            }
        # Both limits are the present flow. MATPOWER applies a negative limit at the to end.
        for name in ("PMIN", "PMAX"):
            columns[name] = np.where(columns["PF"] < 0, columns["PT"], columns["PF"])
        return _table(dc_lines.COLUMNS, columns)
