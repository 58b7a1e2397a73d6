"""Typed access to a table of a study file, or to a row of its CSV file."""

from collections.abc import Collection
from types import UnionType
from typing import Any

from tdopf_jax._branch_names import branch_key
from tdopf_jax._cases.problems import Problems, quoted
from tdopf_jax._errors import InputError, nearest
from tdopf_jax._physics.ranges import out_of_range, range_fault
from tdopf_jax._topology import Topology

BRANCH_KEYS = ("branch", "from", "to", "circuit", "row")


class Section:
    """One table's values, each read as the type that it must have.

    A faulty value is noted in `problems` and then reads as absent, so that all the faults of a file
    are found at once.
    """

    def __init__(
        self, place: str, values: dict[str, Any], known: Collection[str], problems: Problems
    ) -> None:
        self.place = place
        self.problems = problems
        self.values = {key: value for key, value in values.items() if key in known}
        for key in values:
            if key not in known:
                self.fault(f"unknown key {quoted(key)}. {nearest(key.lower(), known)}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def fault(self, message: str) -> None:
        self.problems.add(f"{self.place}: {message}" if self.place else message)

    def require(self, *keys: str) -> None:
        if missing := [key for key in keys if key not in self]:
            self.fault(f"{' and '.join(missing)} must be given.")

    def _typed(self, key: str, kind: type | UnionType, description: str) -> Any:
        value = self.values.get(key)
        if value is None or (isinstance(value, kind) and not isinstance(value, bool)):
            return value
        self.fault(f"{key} must be {description}, not {quoted(value)}.")
        return None

    def text(self, key: str) -> str | None:
        return self._typed(key, str, "text in quotes")

    def flag(self, key: str, default: bool) -> bool:
        value = self.values.get(key, default)
        if isinstance(value, bool):
            return value
        self.fault(f"{key} must be true or false, not {quoted(value)}.")
        return default

    def number(self, key: str) -> float | None:
        """A number, which must be within the range for a quantity of this name."""
        given = self._typed(key, int | float, "a number")
        if given is None:
            return None
        value = float(str(given))  # a huge integer becomes infinite, where float() would raise
        if out_of_range(key, value):
            self.fault(range_fault(key, value))
            return None
        return value

    def whole(self, key: str, most: int = 2**53) -> int | None:
        value = self.number(key)
        if value is not None and not (value.is_integer() and 1 <= value <= most):
            self.fault(f"{key} must be a whole number from 1 to {most}, not {value:g}.")
            return None
        return None if value is None else int(value)

    def choice(self, key: str, known: Collection[str]) -> str | None:
        """One of the `known` words, whatever its case in the file."""
        value = self.text(key)
        if value is None:
            return None
        spellings = {name.lower(): name for name in known}
        if value.strip().lower() not in spellings:
            self.fault(f"unknown {key} {quoted(value)}. {nearest(value, known)}")
        return spellings.get(value.strip().lower())

    def table(self, key: str, known: Collection[str]) -> "Section":
        values = self._typed(key, dict, f"a table, headed [{key}]")
        return Section(f"[{key}]", values or {}, known, self.problems)

    def tables(self, key: str, known: Collection[str], title: str = "") -> list["Section"]:
        title = f"[[{title or key}]]"
        entries = self._typed(key, list, f"a list of tables, each headed {title}") or []
        if not all(isinstance(entry, dict) for entry in entries):
            self.fault(f"each entry of {key} must be a table, headed {title}.")
            return []
        return [
            Section(f"{title} number {count}", entry, known, self.problems)
            for count, entry in enumerate(entries, 1)
        ]

    def listed(self, key: str) -> list[Any]:
        """The key's values as a list. A single value counts as a list of one."""
        value = self.values.get(key, [])
        return value if isinstance(value, list) else [value]

    def named_branch(self, name: object, topology: Topology) -> list[int]:
        """A list of the named branch's row. It is empty if a fault was noted."""
        if not isinstance(name, str):
            self.fault(f'name a branch in quotes, as "1-2", not {quoted(name)}.')
            return []
        try:
            return [topology.branch_row(name.replace("\u2013", "-"))]
        except InputError as error:
            self.fault(str(error))
            return []

    def branch_rows(self, topology: Topology) -> list[int]:
        """The branch rows named by `branch`, by `from` and `to`, or by `row`.

        If the section names them in several ways, those must agree.
        """
        ways = []
        if "branch" in self:
            names = self.listed("branch")
            ways.append([row for name in names for row in self.named_branch(name, topology)])
        if "row" in self:
            row = self.whole("row", topology.n_branch)
            ways.append([row - 1] if row else [])
        if "from" in self or "to" in self:
            self.require("from", "to")
            start = self.number("from")
            end = self.number("to")
            is_id = topology.branch_labels and isinstance(self.values.get("circuit"), str)
            circuit = self.text("circuit") if is_id else self.whole("circuit")
            if start is None or end is None:
                return []
            ends = f"{start:.15g}-{end:.15g}"
            # Without a circuit, the ends only have to fit the row that is named otherwise.
            first = topology.branch_names[ways[0][0]] if ways and ways[0] else ""
            circuit = str(circuit or branch_key(first).circuit)
            name = ends if circuit == "1" else f"{ends}:{circuit}"
            ways.append(self.named_branch(name, topology))
        elif "circuit" in self:
            self.fault('circuit goes with from and to. In a name, write it as "1-2:2".')
        if not ways:
            self.fault("name the branch by branch, by from and to, or by row.")
        elif all(ways) and any(way != ways[0] for way in ways):
            self.fault("branch, from and to, and row name different branches.")
        return ways[0] if ways else []

    def bus_rows(self, topology: Topology) -> list[int]:
        rows = []
        for number in self.listed("bus"):
            found = []
            if type(number) is int:  # isinstance would let true and false through
                found = (topology.bus_number == number).nonzero()[0].tolist()
            if not found:
                self.fault(f"there is no bus {quoted(number)}.")
            rows += found
        return rows
