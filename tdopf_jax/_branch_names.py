"""How branches are named by their buses: `1-2`, `1-2:2`, or `1-2-3/2` for a winding."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdopf_jax._errors import InputError


class BranchKey(NamedTuple):
    """What all the spellings of one branch's name have in common."""

    buses: tuple[str, ...]
    circuit: str
    winding: str


def branch_key(name: str) -> BranchKey:
    """The key of a name such as `2-1:2`. Spaces, case and the order of the buses do not count."""
    element, _, winding = "".join(name.split()).upper().partition("/")
    buses, colon, circuit = element.partition(":")
    return BranchKey(
        buses=tuple(sorted(buses.split("-"))), circuit=circuit if colon else "1", winding=winding
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class BranchNames:
    """The names of a network's branches, and the rows that they stand for."""

    ends: np.ndarray
    """(branch, from or to): the numbers of its buses."""
    own_ends: np.ndarray
    """The same before any buses were fused. It may lack the last branches, or all of them."""
    labels: tuple[str, ...]
    """The names that the file gives, if it has circuit ids."""

    @cached_property
    def names(self) -> tuple[str, ...]:
        circuits: Counter[frozenset[int]] = Counter()
        names = _named(self.ends, circuits)
        names[: len(self.labels)] = self.labels
        # A branch that was moved to a fused bus is named by its own buses. Its circuit is numbered
        # after all the others, so that its name by the fused buses stays valid too.
        moved = np.flatnonzero((self.own_ends != self.ends[: len(self.own_ends)]).any(axis=1))
        for row, name in zip(moved, _named(self.own_ends[moved], circuits), strict=True):
            names[row] = name
        return tuple(names)

    @cached_property
    def rows(self) -> dict[BranchKey, int]:
        """Each branch's row, by the key of its own name and of its name by fused buses."""
        rows = {}
        if not self.labels:
            for row, name in enumerate(_named(self.ends, Counter())):
                rows[branch_key(name)] = row
        for row, name in enumerate(self.names):
            rows[branch_key(name)] = row
        return rows

    @cached_property
    def windings(self) -> dict[BranchKey, tuple[int, ...]]:
        """The rows of each three-winding transformer."""
        found: dict[BranchKey, tuple[int, ...]] = {}
        for row, label in enumerate(self.labels):
            if "/" in label:
                whole = branch_key(label.partition("/")[0])
                found[whole] = (*found.get(whole, ()), row)
        return found

    def row(self, name: str) -> int:
        row = self.rows.get(branch_key(name))
        if row is None:
            raise InputError(f"There is no branch {name!r}. {self._hint(name)}")
        return row

    def _hint(self, name: str) -> str:
        """Advice for someone who gave this name, which no branch has."""
        if "," in name:
            return "Give each branch apart: --outage repeats."
        bus = name.split("-")[0].strip()
        at_bus = [each for each in self.names if bus in branch_key(each).buses]
        if at_bus:
            return f"At bus {bus} there are: {', '.join(at_bus[:12])}."
        return "Name it by its buses, as 1-2, or 1-2:2 for a second circuit."


def _named(ends: np.ndarray, circuits: Counter[frozenset[int]]) -> list[str]:
    """Names for branches with these ends. `circuits` counts those named so far, by bus pair."""
    names = []
    for start, end in ends.tolist():
        pair = frozenset((start, end))
        circuits[pair] += 1
        name = f"{start}-{end}"
        if circuits[pair] > 1:
            name += f":{circuits[pair]}"
        names.append(name)
    return names
