"""A .con file, as outages by name. A line that is not understood in full is an error."""

from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from math import comb
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.problems import announce, quoted, some
from tdopf_jax._cases.psse.elements import DC_KINDS, Elements
from tdopf_jax._cases.psse.power_changes import LOWER, MOVE, RAISE, REMOVABLE, SET, PowerChanges
from tdopf_jax._cases.psse.statements import Statement, StatementError, Statements
from tdopf_jax._cases.psse.subsystems import Subsystems
from tdopf_jax._security.names import NO_OUTAGE, Generated, whole_name

MOST_CONTINGENCIES = 500_000
_OPEN = "OPEN", "TRIP", "DISCONNECT", "REMOVE", "BLOCK"
_BRANCH = ("BRANCH", "LINE", "BRANCHES", "LINES")
_UNIT = ("UNIT", "MACHINE", "UNITS", "MACHINES")
_TIE = "TIE", "TIES"


class _Trip(NamedTuple):
    """The rows of the elements that a contingency trips, among those in service."""

    branches: frozenset[int] = frozenset()
    gens: frozenset[int] = frozenset()
    dc_lines: frozenset[int] = frozenset()
    buses: frozenset[int] = frozenset()

    def __or__(self, other: "_Trip") -> "_Trip":
        return _Trip._make(map(frozenset.union, self, other))


def _rows_of(mask: np.ndarray) -> frozenset[int]:
    return frozenset(np.flatnonzero(mask).tolist())


class _Rule(NamedTuple):
    """A SINGLE or a DOUBLE statement."""

    statement: Statement
    together: int
    """How many elements it trips at once."""
    kind: str
    """The field of `_Trip` that it fills."""
    rows: np.ndarray


class ContingencyList:
    """Reads a .con file into `outages`."""

    def __init__(self, path: Path, elements: Elements, subsystems: Subsystems) -> None:
        self._elements = elements
        self._subsystems = subsystems
        self._file = Statements(path)
        self._skipped = set[int]()
        """The rows of the branches that SINGLE and DOUBLE must leave out."""
        self._labelled: list[tuple[str, _Trip, list[str]]] = []
        """Each contingency's label, what it trips, and the names of its changes."""
        self._rules: list[_Rule] = []
        for statement in self._file.until_end():
            try:
                self._read(statement)
            except StatementError as error:
                self._file.fault(statement, error)
        generated = self._generated()
        self._file.problems.raise_if_any()
        self.outages = self._named(generated)

    def _read(self, statement: Statement) -> None:
        word = statement.needs("CONTINGENCY", "SINGLE", "DOUBLE", "SKIP")
        if word in ("SINGLE", "DOUBLE"):
            together = 2 if word == "DOUBLE" else 1
            self._rules.append(_Rule(statement, together, *self._covered(statement)))
            return
        label = statement.rest()
        trip = _Trip()
        changes = PowerChanges(self._elements)
        for inner in self._file.block(statement):
            try:
                if word == "SKIP":
                    ends, circuit = self._elements.ends_and_circuit(inner)
                    self._skipped.update(self._elements.branch(ends, circuit))
                else:
                    trip |= self._event(inner, changes)
                    changes.tripped_units = trip.gens
            except StatementError as error:
                self._file.fault(inner, error)
        if word == "CONTINGENCY":
            if not label or label.lower() == NO_OUTAGE.name:
                raise StatementError(f"a contingency needs a label, other than {NO_OUTAGE.name!r}")
            self._labelled.append((label, trip, changes.names))

    def _event(self, statement: Statement, changes: PowerChanges) -> _Trip:
        """What one line of a contingency trips. What it changes goes into `changes`."""
        elements = self._elements
        verb = statement.needs(*_OPEN, *SET, *RAISE, *LOWER, MOVE)
        if verb == MOVE:
            changes.move(statement)
            return _Trip()
        if verb not in _OPEN:
            changes.change(statement, verb)
            return _Trip()
        word = statement.needs(
            *_BRANCH[:2], "THREEWINDING", *_UNIT[:2], "BUS", *DC_KINDS, *REMOVABLE
        )
        if word in REMOVABLE:
            changes.remove(statement, word)
            return _Trip()
        if word in _BRANCH:
            return self._of_branches(elements.branch(*elements.ends_and_circuit(statement)))
        if word == "THREEWINDING":
            ends, circuit = elements.ends_and_circuit(statement)
            if len(ends) < 3:
                raise StatementError("a three-winding transformer needs three buses")
            windings = elements.branch(ends, circuit)
            return self._of_branches(row for row in windings if elements.start[row] == ends[0])
        if word == "BUS":
            trip = self._of_bus(elements.bus(statement))
        elif word in _UNIT:
            unit = statement.id("a unit's id")
            statement.needs("FROM", "AT")
            if (row := elements.unit_rows.get((elements.bus(statement), unit))) is None:
                raise StatementError(f"that bus has no unit {unit!r}")
            trip = _Trip(gens=frozenset([row])) if elements.units.running[row] else _Trip()
        else:
            trip = self._of_dc_line(DC_KINDS[word], statement.id("a DC line's name"))
        statement.ends()
        return trip

    def _of_branches(self, rows: Iterable[int]) -> _Trip:
        return _Trip(frozenset(row for row in rows if self._elements.closed[row]))

    def _of_dc_line(self, kind: str, name: str) -> _Trip:
        if (row := self._elements.dc_lines.get((kind, name))) is None:
            raise StatementError(f"there is no {kind} line {name!r}")
        return _Trip(dc_lines=frozenset([row]) & self._dc_in_use)

    @property
    def _dc_in_use(self) -> frozenset[int]:
        return _rows_of(self._elements.topology.dc_online)

    def _of_bus(self, row: int) -> _Trip:
        """The outage of a bus: all that is joined to it, and the bus itself, whose load is lost."""
        elements = self._elements
        topology = elements.topology
        is_here = elements.buses["own"] == row
        at_end = is_here[elements.start] | (is_here[elements.end] & ~elements.is_winding)
        branches = _rows_of(at_end & elements.closed)
        has_terminal = is_here[topology.dc_from_bus] | is_here[topology.dc_to_bus]
        return _Trip(
            branches=branches,
            gens=_rows_of(is_here[elements.units.bus] & elements.units.running),
            dc_lines=_rows_of(has_terminal) & self._dc_in_use,
            buses=frozenset([row]) if branches else frozenset(),
        )

    def _covered(self, statement: Statement) -> tuple[str, np.ndarray]:
        """The kind and the rows of the elements that a SINGLE or DOUBLE statement covers."""
        elements = self._elements
        word = statement.needs(*_BRANCH, *_TIE, *_UNIT, "GENERATOR", "BUS")
        statement.has("OUTAGE")
        if word in (*_BRANCH, *_TIE):
            chosen = self._subsystems.branches(statement, ties=word in _TIE) & elements.closed
            return "branches", np.unique(self._first_winding[chosen])
        statement.has("IN")
        inside = self._subsystems.scope(statement)
        statement.ends()
        if word == "BUS":
            return "buses", np.flatnonzero(inside[: elements.buses.in_file])
        units = elements.units
        return "gens", np.flatnonzero(inside[units.bus] & units.running & units.is_generator)

    @cached_property
    def _first_winding(self) -> np.ndarray:
        """By branch, the row that stands for its whole element."""
        return np.array([rows[0] for rows in self._elements.topology._whole_element], int)

    def _generated(self) -> list[tuple[str, _Trip]]:
        """The contingencies of SINGLE and DOUBLE, with labels. Only those of buses have one."""
        skipped = self._first_winding[sorted(self._skipped)]
        rules = [
            rule._replace(rows=np.setdiff1d(rule.rows, skipped))
            if rule.kind == "branches"
            else rule
            for rule in self._rules
        ]
        count = 0
        for rule in rules:
            count += comb(len(rule.rows), rule.together)
            if count > MOST_CONTINGENCIES:
                self._file.fault(
                    rule.statement, f"the list would pass the limit of {MOST_CONTINGENCIES:,}"
                )
                return []

        found: list[tuple[str, _Trip]] = []
        for statement, together, kind, rows in rules:
            singles = [trip for row in rows.tolist() if any(trip := self._single(kind, row))]
            if not singles:
                announce(
                    self._file.origin, f"line {statement.number} finds nothing in service to trip."
                )
            for chosen in combinations(singles, together):
                trip = chosen[0] | chosen[-1]
                numbers = self._elements.buses["I"][sorted(trip.buses)]
                found.append((" and ".join(f"bus {number}" for number in numbers), trip))
        return found

    def _single(self, kind: str, row: int) -> _Trip:
        if kind == "branches":
            return self._of_branches(self._elements.topology._whole_element[row])
        return self._of_bus(row) if kind == "buses" else _Trip(gens=frozenset([row]))

    def _spelling(self, trip: _Trip) -> str:
        """A trip as an outage's name, such as `1-2+gen:3`. It is empty if nothing trips."""
        topology = self._elements.topology
        branches = (
            whole_name(topology, row)
            if trip.branches.issuperset(topology._whole_element[row])
            else topology.branch_names[row]
            for row in sorted(trip.branches)
        )
        gens = (topology._gen_names[row] for row in sorted(trip.gens))
        dc_lines = (f"dc:{row + 1}" for row in sorted(trip.dc_lines))
        # A star point stays, since the transformer's other windings still meet there.
        can_trip = topology._live_bus & ~self._elements.buses["is_star"]
        sections = np.isin(self._elements.buses["own"], list(trip.buses)) & can_trip
        buses = (f"bus:{number}" for number in topology.bus_number[sections])
        return "+".join([*dict.fromkeys(branches), *gens, *dc_lines, *buses])

    def _named(self, generated: list[tuple[str, _Trip]]) -> tuple[str, ...]:
        """All the outages, as `label=elements` where they have a label.

        A generated outage is left out if a labelled one trips the same elements.
        """
        first_label: dict[str, str] = {}
        uses = Counter[str]()
        found = []
        idle = []
        repeated = []
        renamed = []
        for label, trip, changes in self._labelled:
            if not (spelling := "+".join(filter(None, [self._spelling(trip), *changes]))):
                idle.append(quoted(label))
                continue
            uses[label] += 1
            if uses[label] > 1:
                label += f" ({uses[label]})"
                renamed.append(quoted(label))
            if first_label.setdefault(spelling, label) != label:
                repeated.append(f"{quoted(label)} as {quoted(first_label[spelling])}")
            found.append(f"{label}={spelling}")
        for names, message in (
            (idle, "trip nothing that is in service, and are left out"),
            (repeated, "trip the same as an earlier one, whose label a sweep or a dispatch uses"),
            (renamed, "repeat an earlier label, and are numbered"),
        ):
            if names:
                announce(
                    self._file.origin,
                    f"{len(names)} of its contingencies {message}: {some(names)}.",
                )
        further = {self._spelling(trip): label for label, trip in dict.fromkeys(generated)}
        found += [
            Generated(f"{label}={spelling}" if label else spelling)
            for spelling, label in further.items()
            if spelling not in first_label
        ]
        return tuple(found)
