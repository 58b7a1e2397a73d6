"""Sets of buses: those that a .sub file names, and those that a statement spells out."""

from functools import cached_property
from pathlib import Path

import numpy as np

from tdopf_jax._cases.psse.elements import Elements
from tdopf_jax._cases.psse.statements import Statement, StatementError, Statements

_ONE = {"BUS": "I", "AREA": "AREA", "ZONE": "ZONE", "OWNER": "OWNER", "KV": "BASKV"}
_RANGE = {"BUSES": "I", "AREAS": "AREA", "ZONES": "ZONE", "OWNERS": "OWNER", "KVRANGE": "BASKV"}
_SUBSYSTEM = "SUBSYSTEM", "SYSTEM"
_SAME_KV = 5e-3


class Subsystems:
    """Each is a mask, by bus row."""

    def __init__(self, elements: Elements, path: Path | None) -> None:
        self._elements = elements
        self._buses = elements.buses
        self._path = path

    @cached_property
    def _named(self) -> dict[str, np.ndarray]:
        """Those of the .sub file, which is read only once a statement names one."""
        if self._path is None:
            return {}
        found: dict[str, np.ndarray] = {}
        file = Statements(self._path)
        for statement in file.until_end():
            try:
                statement.needs(*_SUBSYSTEM)
                name = statement.word("its name").upper()
            except StatementError as error:
                file.fault(statement, error)
                continue
            buses = self._block(file, statement, joins=False)[0]
            if not np.array_equal(found.setdefault(name, buses), buses):
                file.fault(statement, StatementError("an earlier subsystem has this name"))
        file.problems.raise_if_any()
        return found

    def _block(
        self, file: Statements, opening: Statement, joins: bool
    ) -> tuple[np.ndarray, Statement]:
        """With the line that it ends on. In a JOIN, a bus must fit each kind of selector."""
        by_kind: dict[str, np.ndarray] = {}
        skipped = np.zeros(len(self._buses), bool)
        statement = opening
        while not statement.has("END"):
            try:
                if not statement.next_word:
                    if (following := next(iter(file), None)) is None:
                        file.fault_of_end(opening)
                        break
                    statement = following
                elif not joins and statement.has("JOIN"):
                    if statement.next_word not in ("", *_ONE, *_RANGE):
                        statement.word("its name")
                    found, statement = self._block(file, statement, joins=True)
                    by_kind["JOIN"] = found | by_kind.get("JOIN", False)
                elif statement.has("PARTICIPATE"):  # shares in a transfer, which choose no bus
                    list(file.block(statement))
                elif statement.has("SKIP"):
                    skipped |= self._selected(statement)[1]
                else:
                    kind, found = self._selected(statement)
                    by_kind[kind] = found | by_kind.get(kind, False)
            except StatementError as error:
                file.fault(statement, error)
                statement.rest()
        masks = list(by_kind.values()) or [skipped]
        return (np.all if joins else np.any)(masks, axis=0) & ~skipped, statement

    def _selected(self, statement: Statement) -> tuple[str, np.ndarray]:
        word = statement.needs(*_ONE, *_RANGE)
        column = (_ONE | _RANGE)[word]
        own = self._buses["own"]
        if word == "BUS":
            rows = [self._elements.bus(statement)]
            while statement.has_number():
                rows.append(self._elements.bus(statement))
            return column, np.isin(own, rows)
        low = statement.value("a number")
        high = statement.value("the end of the range") if word in _RANGE else low
        values = self._buses[column][own]
        return column, (values > low - _SAME_KV) & (values < high + _SAME_KV)

    def scope(self, statement: Statement) -> np.ndarray:
        """From `SUBSYSTEM name`, `AREA 3`, `ALL BUSES` and the like, with any `IN KVRANGE a b`."""
        inside = self._one_scope(statement)
        if statement.has("IN") or statement.next_word == "KVRANGE":
            inside = inside & self._selected(statement)[1]
        return inside

    def _one_scope(self, statement: Statement) -> np.ndarray:
        if statement.has("ALL"):
            statement.has("BUSES")
            return np.ones(len(self._buses), bool)
        if statement.has("BUS"):
            return self._buses["own"] == self._elements.bus(statement)
        if not statement.has(*_SUBSYSTEM):
            return self._selected(statement)[1]
        name = statement.word("a subsystem's name")
        if name.upper() not in self._named:
            where = "in the .sub file" if self._path else "without a .sub file"
            raise StatementError(f"there is no subsystem {name!r} {where}")
        return self._named[name.upper()]

    def branches(self, statement: Statement, ties: bool) -> np.ndarray:
        """By row, from `IN scope`, or for `ties` from `FROM scope [TO scope]`."""
        if ties:
            return self.ties(statement)[1]
        statement.has("IN", "FROM")
        inside = self.scope(statement)
        found = self._elements.branches_by_ends(inside, inside)
        if statement.has("3WLOWVOLTAGE"):
            for windings in map(list, self._elements.topology._naming.windings.values()):
                at = self._elements.start[windings]
                found[windings] |= inside[at[self._buses["BASKV"][at].argmin()]]
        statement.ends()
        return found

    def ties(self, statement: Statement) -> tuple[np.ndarray, np.ndarray]:
        """From `FROM scope [TO scope]`: by bus the first scope, and by branch the ties."""
        statement.has("IN", "FROM")
        inside = self.scope(statement)
        beyond = self.scope(statement) if statement.has("TO") else ~inside
        statement.has("3WLOWVOLTAGE")  # it adds no tie
        statement.ends()
        return inside, self._elements.branches_by_ends(inside, beyond)
