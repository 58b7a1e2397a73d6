"""A .mon file: the ratings and voltage limits that hold after an outage, and the interfaces."""

from pathlib import Path

import numpy as np

from tdopf_jax._cases.network import on_device
from tdopf_jax._cases.psse.elements import Elements, Rows
from tdopf_jax._cases.psse.statements import Statement, StatementError, Statements
from tdopf_jax._cases.psse.subsystems import Subsystems
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._security.interfaces import Member, with_interface

_BRANCHES = "BRANCHES", "LINES", "BREAKERS"
_BANDS = {"NORMAL": ("NVLO", "NVHI"), "EMERGENCY": ("EVLO", "EVHI")}


class Monitoring:
    """Reads a .mon file into `grid`."""

    def __init__(self, path: Path, grid: Grid, elements: Elements, subsystems: Subsystems) -> None:
        self._grid = grid
        self._elements = elements
        self._subsystems = subsystems
        self._file = Statements(path)
        self._branches = np.zeros(len(elements.start), bool)
        buses = len(elements.buses)
        self._low = np.full(buses, -np.inf)
        self._high = np.full(buses, np.inf)
        self._drop = np.full(buses, np.inf)
        self._rise = np.full(buses, np.inf)
        for statement in self._file.until_end():
            try:
                self._read(statement)
            except StatementError as error:
                self._file.fault(statement, error)
        if not (self._file.problems.count or self._monitors_something()):
            self._file.problems.add("it monitors nothing, so every outage would pass as secure.")
        self._file.problems.raise_if_any()

    @property
    def grid(self) -> Grid:
        """The case's grid with these limits. The star bus of a transformer gets none."""
        is_star = self._elements.buses["is_star"]
        leaves = {
            "monitored": self._branches,
            # A limit of 0 would stand for the intact network's.
            "v_min_outage": np.where(is_star | (self._low == 0), -np.inf, self._low),
            "v_max_outage": np.where(is_star, np.inf, self._high),
            "v_drop_max": np.where(is_star, np.inf, self._drop),
            "v_rise_max": np.where(is_star, np.inf, self._rise),
        }
        return self._grid.replace(**on_device(leaves))

    def _monitors_something(self) -> bool:
        has_voltages = np.isfinite([self._low, self._drop]).any()
        return bool(has_voltages or self._branches.any() or self._grid.topology.n_interface)

    def _read(self, statement: Statement) -> None:
        statement.has("MONITOR")
        is_all = statement.has("ALL")
        word = statement.needs(*_BRANCHES, "TIES", "BRANCH", "LINE", "VOLTAGE", "INTERFACE")
        if is_all:
            statement.ends()
            if word not in _BRANCHES:
                raise StatementError("ALL goes with BRANCHES")
            self._branches[:] = True
        elif word == "VOLTAGE":
            self._voltage(statement)
        elif word == "INTERFACE":
            self._interface(statement)
        elif word in ("BRANCH", "LINE"):
            self._branches[list(self._listed(statement)[1])] = True
        elif statement.next_word:
            self._branches |= self._subsystems.branches(statement, ties=word == "TIES")
        else:
            for inner in self._file.block(statement):
                try:
                    self._branches[list(self._listed(inner)[1])] = True
                except StatementError as error:
                    self._file.fault(inner, error)

    def _listed(self, statement: Statement) -> tuple[int, Rows]:
        """The bus that is named first, and the rows of a branch in full or as `i j [k] [id]`."""
        elements = self._elements
        if " TO " in " ".join(statement.text.upper().partition("/")[0].split()):
            ends, circuit = elements.ends_and_circuit(statement)
        else:
            ends = [elements.bus(statement), elements.bus(statement)]
            if statement.words_left == 2:
                ends.append(elements.bus(statement))
            circuit = statement.id("a circuit id") if statement.next_word else "1"
            statement.ends()
        return ends[0], elements.branch(ends, circuit)

    def _interface(self, statement: Statement) -> None:
        """`name [RATING a [b [c]] [MW]]`, and then its branches. A rating holds either way."""
        members = []
        faults = self._file.problems.count
        for inner in self._file.block(statement):
            try:
                members += self._members(inner)
            except StatementError as error:
                self._file.fault(inner, error)
        name = statement.word("its name").strip()
        ratings = [0.0, 0.0, 0.0]
        if statement.has("RATING", "RATINGS"):
            ratings[0] = statement.value("a rating in MW")
            for place in (1, 2):
                if statement.has_number():
                    ratings[place] = statement.value("a rating in MW")
            statement.has("MW")
        statement.ends()
        if min(ratings) < 0:
            raise StatementError("a rating cannot be negative")
        if self._file.problems.count > faults:
            return
        most = ratings[0] or np.inf
        try:
            self._grid = with_interface(
                self._grid,
                name,
                members,
                low=-most,
                high=most,
                rating_b=ratings[1],
                rating_c=ratings[2],
            )
        except InputError as error:
            raise StatementError(str(error).removesuffix(".")) from None

    def _members(self, statement: Statement) -> list[Member]:
        """One branch, or the ties from a subsystem. Each counts the MW that leave the first bus."""
        elements = self._elements
        statement.has("MONITOR")
        if statement.has("TIES"):
            is_first, is_tie = self._subsystems.ties(statement)
            rows = np.flatnonzero(is_tie).tolist()
        else:
            statement.has("BRANCH", "LINE")
            first, own = self._listed(statement)
            # A branch also answers to the name of a bus that a coupler fuses with its own.
            is_first = elements.topology._node == elements.topology._node[first]
            rows = list(own)
        return elements.members(rows, is_first)

    def _voltage(self, statement: Statement) -> None:
        word = statement.needs("RANGE", "LIMIT", "DEVIATION")
        inside = self._subsystems.scope(statement)
        if word == "DEVIATION":
            self._deviation(statement, inside)
            return
        low: float | np.ndarray
        high: float | np.ndarray
        if word == "RANGE":
            low = statement.value("the least voltage")
            high = statement.value("the most") if statement.next_word else np.inf
            if not 0 <= low < high:
                raise StatementError("the range must rise from 0 or more")
        else:
            low_field, high_field = _BANDS[statement.has(*_BANDS) or "EMERGENCY"]
            low = self._elements.buses[low_field]
            high = self._elements.buses[high_field]
        statement.ends()
        self._low = np.where(inside, np.maximum(self._low, low), self._low)
        self._high = np.where(inside, np.minimum(self._high, high), self._high)

    def _deviation(self, statement: Statement, inside: np.ndarray) -> None:
        """`drop [rise]`, in p.u."""
        drop = statement.value("the largest drop")
        rise = statement.value("the largest rise") if statement.next_word else np.inf
        statement.ends()
        if not (0 < drop <= 1 and (0 < rise <= 1 or rise == np.inf)):
            raise StatementError("a deviation is in p.u., above 0 and at most 1")
        self._drop = np.where(inside, np.minimum(self._drop, drop), self._drop)
        self._rise = np.where(inside, np.minimum(self._rise, rise), self._rise)
