"""Finds the elements that the statements in .con, .sub and .mon files name."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._branch_names import BranchKey, branch_key
from tdopf_jax._cases.psse.buses import Buses
from tdopf_jax._cases.psse.case import RawCase
from tdopf_jax._cases.psse.injections import FixedShunts, Loads
from tdopf_jax._cases.psse.records import Records, as_number
from tdopf_jax._cases.psse.statements import Statement, StatementError
from tdopf_jax._cases.study import Study
from tdopf_jax._flow.sums import terms_by_row
from tdopf_jax._security.interfaces import Member
from tdopf_jax._security.names import closed_branches, running_gens
from tdopf_jax._topology import Topology

Rows = tuple[int, ...]

DC_KINDS = {"TWOTERMDC": "two-terminal DC", "VSCDC": "VSC DC"}
"""For each word for a DC line, the kind of its record, in the order of the lines' rows."""
_CIRCUIT = "CIRCUIT", "CKT", "CIRCUITS"


def _name_key(name: str, kv: float) -> tuple[str, float]:
    """What identifies a bus by name: spaces and case do not count, and the kV is to one decimal."""
    return "".join(name.upper().split()), round(kv, 1)


class Units(NamedTuple):
    """By generator row."""

    bus: np.ndarray
    id: np.ndarray
    p: np.ndarray
    running: np.ndarray
    is_generator: np.ndarray
    """It is false for a FACTS device."""


class Switched(NamedTuple):
    """By switched shunt."""

    bus: np.ndarray
    id: np.ndarray
    mvar: np.ndarray
    regulator: list[str]
    """Its regulator's name, or "" if it has none."""


@dataclass(kw_only=True)
class Elements:
    """A case's elements, as its lists know them. The rows are those of its topology."""

    topology: Topology
    buses: Buses
    closed: np.ndarray
    """By branch."""
    units: Units
    loads: Loads
    fixed_shunts: FixedShunts
    switched_shunts: Switched
    dc_lines: dict[tuple[str, str], int]
    """The row of each, by the kind of its record and by its name."""
    multi_section: Records | None = None

    @classmethod
    def of_raw(cls, case: RawCase, topology: Topology, shunt_names: dict[int, str]) -> "Elements":
        raw = case.raw
        machines = case.machines
        is_generator = np.arange(len(machines.bus)) < len(raw["generator"])
        ids = raw["switched shunt"].ids("ID")
        regulators = [shunt_names.get(record, "") for record in range(len(ids))]
        names = [(kind, name) for kind in DC_KINDS.values() for name in raw[kind].ids("NAME")]
        return cls(
            topology=topology,
            buses=case.buses,
            closed=case.closed,
            units=Units(machines.bus, machines.id, machines.p, case.running, is_generator),
            loads=case.loads,
            fixed_shunts=case.fixed_shunts,
            switched_shunts=Switched(
                case.switched.bus, np.array(ids, object), case.switched.saved, regulators
            ),
            dc_lines={name: row for row, name in reversed(list(enumerate(names)))},
            multi_section=raw["multi-section line"],
        )

    @classmethod
    def of_study(cls, study: Study) -> "Elements":
        """For a case with no ids. A bus's units count from 1, and its load and its shunt are 1."""
        grid = jax.device_get(study.grid)
        topology = grid.topology
        count = topology.n_bus
        low = np.where(grid.v_min_outage == 0, grid.v_min, grid.v_min_outage)
        high = np.where(grid.v_max_outage == 0, grid.v_max, grid.v_max_outage)
        columns = {"I": topology.bus_number, "IDE": topology.bus_type, "BASKV": grid.base_kv}
        columns |= {"NVLO": grid.v_min, "NVHI": grid.v_max, "EVLO": low, "EVHI": high}
        columns |= dict.fromkeys(("AREA", "ZONE", "OWNER"), np.ones(count))
        if study.tables is not None and study.areas is not None:
            columns |= {"AREA": study.areas, "ZONE": study.tables["ZONE"]}

        def parts(suffix: str) -> np.ndarray:
            p, q = (getattr(grid, f"load_{k}") * getattr(grid, f"load_{k}_{suffix}") for k in "pq")
            return p + 1j * q

        total = grid.load_p + 1j * grid.load_q
        ones = np.full(count, "1", object)
        loads = Loads(
            bus=np.arange(count),
            id=ones,
            power=total - parts("current") - parts("admittance"),
            current=parts("current"),
            admittance=parts("admittance"),
            generation=np.zeros(count, complex),
            is_scalable=np.ones(count, bool),
        )
        shunts = FixedShunts(np.arange(count), ones, grid.shunt_g + 1j * grid.shunt_b)
        place_at_bus = terms_by_row(topology.gen_bus)[2]
        none = np.zeros(0, int)
        return cls(
            topology=topology,
            buses=Buses(list(topology.bus_names or count * [""]), columns),
            closed=closed_branches(grid) & ~topology._is_coupler,
            units=Units(
                bus=topology.gen_bus,
                id=np.array([str(each + 1) for each in place_at_bus], object),
                p=np.array(grid.gen_p, float),
                running=running_gens(grid),
                is_generator=np.ones(topology.n_gen, bool),
            ),
            loads=Loads._make(column[total != 0] for column in loads),
            fixed_shunts=FixedShunts._make(column[shunts.admittance != 0] for column in shunts),
            switched_shunts=Switched(none, none, none, []),
            dc_lines={
                (kind, str(row + 1)): row
                for kind in DC_KINDS.values()
                for row in range(topology.n_dc_line)
            },
        )

    @cached_property
    def start(self) -> np.ndarray:
        """By branch, the row of the file's own bus at its from end."""
        topology = self.topology
        rows = topology.own_from_bus if len(topology.own_from_bus) else topology.from_bus
        return self.buses["own"][rows]

    @cached_property
    def end(self) -> np.ndarray:
        """The same for its to end. It means nothing for a three-winding transformer's winding."""
        topology = self.topology
        rows = topology.own_to_bus if len(topology.own_to_bus) else topology.to_bus
        return self.buses["own"][rows]

    @cached_property
    def is_winding(self) -> np.ndarray:
        return np.array(["/" in name for name in self.topology.branch_names], bool)

    @cached_property
    def unit_rows(self) -> dict[tuple[int, str], int]:
        """Each unit's row, by the row of its bus in the file and by its id."""
        return self.buses.by_bus_and_id(self.units.bus, self.units.id)

    def members(self, rows: Sequence[int], is_first: np.ndarray) -> list[Member]:
        """These branches as members of an interface, counted at the buses that are `is_first`.

        Of a transformer's windings, or a line's sections, only those at such a bus count.
        """
        at_from_end = [Member(row, end=0) for row in rows if is_first[self.start[row]]]
        at_to_end = [
            Member(row, end=1)
            for row in rows
            if is_first[self.end[row]] and not self.is_winding[row]
        ]
        return at_from_end + at_to_end

    @cached_property
    def _by_name(self) -> dict[tuple[str, float], list[int]]:
        found = defaultdict(list)
        buses = self.buses
        for row in range(buses.in_file):
            found[_name_key(buses.names[row], buses["BASKV"][row])].append(row)
        return found

    def bus(self, statement: Statement) -> int:
        """The row of a bus that is given by its number, or as its name and kV in quotes."""
        statement.has("BUS")
        word = statement.word("a bus")
        if word.isdecimal():
            if len(word) > 10 or (row := self.buses.row(int(word))) is None:
                raise StatementError(f"there is no bus {word}")
            return row
        # The kV follows the last space, unless the name fills all its twelve characters.
        for split in (word.rfind(" "), 12):
            rows = self._by_name.get(_name_key(word[:split], as_number(word[split:])), [])
            if len(rows) == 1:
                return rows[0]
        raise StatementError(f"no one bus has the name and kV {word!r}")

    def ends_and_circuit(self, statement: Statement) -> tuple[list[int], str]:
        """Reads `[FROM] BUS i TO BUS j [TO BUS k] [CIRCUIT c]`, which must end the statement."""
        statement.has("FROM", "AT")
        ends = [self.bus(statement)]
        statement.needs("TO")
        ends.append(self.bus(statement))
        if statement.has("TO"):
            ends.append(self.bus(statement))
        circuit = statement.id("a circuit id") if statement.has(*_CIRCUIT) else "1"
        statement.ends()
        return ends, circuit

    def branch(self, ends: list[int], circuit: str) -> Rows:
        """The row of the branch between these buses, or the rows of its windings or sections."""
        name = "-".join(str(self.topology.bus_number[row]) for row in ends) + f":{circuit}"
        key = branch_key(name)
        if (row := self.topology._naming.rows.get(key)) is not None:
            return (row,)
        if rows := self.topology._naming.windings.get(key) or self._sections.get(key):
            return rows
        raise StatementError(f"there is no branch {name}")

    @cached_property
    def _sections(self) -> dict[BranchKey, Rows]:
        """The rows of the sections of each multi-section line, by the key of the line's name."""
        records = self.multi_section
        if records is None:
            return {}
        buses = self.buses
        between = defaultdict(list)
        for row, pair in enumerate(zip(self.start.tolist(), self.end.tolist(), strict=True)):
            between[frozenset(pair)].append(row)
        found: dict[BranchKey, Rows] = {}
        circuits = records.ids("ID")
        from_buses = buses.named(records, "I").tolist()
        to_buses = buses.named(records, "J").tolist()
        lines = zip(records.rows, circuits, from_buses, to_buses, strict=True)
        for fields, circuit, first, last in lines:
            # The rest of the record lists the dummy buses between the sections.
            numbers = np.nan_to_num([as_number(text) for text in fields[len(records.columns) :]])
            inner = [buses.row(int(number)) for number in numbers if number]
            rows = [between[frozenset(pair)] for pair in pairwise([first, *inner, last])]
            if all(len(each) == 1 for each in rows):
                name = f"{buses['I'][first]}-{buses['I'][last]}:{circuit}"
                found[branch_key(name)] = tuple(each[0] for each in rows)
        return found

    def branches_by_ends(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """By branch, whether it joins a bus in the mask `first` to another in the mask `second`.

        All three windings of a transformer count if any two of its buses do.
        """
        found = (first[self.start] & second[self.end]) | (second[self.start] & first[self.end])
        for windings in self.topology._naming.windings.values():
            at = self.start[list(windings)]
            joins = np.outer(first[at], second[at]) & ~np.eye(3, dtype=bool)
            found[list(windings)] = joins.any()
        return found
