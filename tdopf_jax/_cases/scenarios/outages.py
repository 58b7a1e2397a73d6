"""A scenario file's `outage`: the name of what is out in each row."""

from collections.abc import Callable, Sequence

import numpy as np

from tdopf_jax._cases.problems import Problems, quoted
from tdopf_jax._cases.scenarios.fields import TRIPPED
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._security.contingency import INTACT, stacked
from tdopf_jax._security.names import NO_OUTAGE, NONE, Outage, parse_outage

OUTAGE = "outage"
_NOTHING = ("", NONE, NO_OUTAGE.name)


class RowOutages:
    def __init__(
        self, names: Sequence[str], grid: Grid, problems: Problems, place: Callable[[int], str]
    ) -> None:
        """`place` says where a row is in the file, for the faults that go to `problems`."""
        numbers: dict[str, int] = {}
        outages: list[Outage] = []
        for row, name in enumerate(names):
            if name in numbers:
                continue
            numbers[name] = len(outages)
            try:
                outages.append(_outage(name, grid))
            except InputError as error:
                problems.add(f"{place(row)}: {error}")
                outages.append(NO_OUTAGE)
        self._which = np.array([numbers[name] for name in names], np.int32)
        self._outages = stacked(outages)
        self._branches = grid.topology.n_branch
        self._running = np.array(grid.gen_in_service, float)

    def __len__(self) -> int:
        return len(self._which)

    @property
    def fields(self) -> tuple[str, ...]:
        return (TRIPPED, "gen_in_service") if self._outages.gens.size else (TRIPPED,)

    def fingerprint(self) -> bytes:
        """Bytes that depend on what is out, and not on how it is spelt."""
        tables = self._outages.branches, self._outages.gens
        return b"/".join(table[self._which].tobytes() for table in tables)

    def added_to(self, block: dict[str, np.ndarray], span: slice) -> dict[str, np.ndarray]:
        """The other fields of these rows, with the fields that say what is out."""
        which = self._which[span]
        found = {TRIPPED: _counts(np.asarray(self._outages.branches)[which], self._branches)}
        if self._outages.gens.size:
            is_out = _counts(np.asarray(self._outages.gens)[which], len(self._running)) > 0
            running = block.get("gen_in_service", self._running)
            found["gen_in_service"] = np.where(is_out, 0.0, running)
        return block | found


def _counts(rows: np.ndarray, elements: int) -> np.ndarray:
    """(scenario, element): how often each is among the scenario's `rows`."""
    counts = np.zeros((len(rows), elements))
    scenario, column = np.nonzero(rows != INTACT)
    np.add.at(counts, (scenario, rows[scenario, column]), 1.0)
    return counts


def _outage(name: str, grid: Grid) -> Outage:
    """It has every row of a trip group."""
    if name.strip().lower() in _NOTHING:
        return NO_OUTAGE
    outage = parse_outage(grid.topology, name.replace("\u2013", "-"))
    if outage.dc_lines or outage.buses or outage.shunts or outage.changes:
        raise InputError(f"In a row, only branches and generators can be out, not {quoted(name)}.")
    group = np.asarray(grid.trip_group)
    is_in_group = (group > 0) & np.isin(group, group[list(outage.branches)])
    more = np.setdiff1d(np.flatnonzero(is_in_group), outage.branches).tolist()
    return Outage(outage.name, tuple(sorted([*outage.branches, *more])), outage.gens)
