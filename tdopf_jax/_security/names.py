"""Outages by name: `1-2`, `gen:3`, `dc:1`, `bus:7`, `north=1-2+gen:3`, `all` and `all-gens`."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, NoReturn

import numpy as np

from tdopf_jax._branch_names import branch_key
from tdopf_jax._errors import InputError, concerning
from tdopf_jax._grid import Grid
from tdopf_jax._regulators import SHUNTS
from tdopf_jax._security.changes import Change, combined, is_change, parse_change
from tdopf_jax._topology import Topology

Outages = str | int | Iterable[str | int]

ALL_BRANCHES = "all"
ALL_GENS = "all-gens"
WORST = "worst"
NONE = "none"
_SETS = ALL_BRANCHES, ALL_GENS, NONE


@dataclass(frozen=True)
class Outage:
    """Elements that trip together, by row from 0. A branch is repeated for each of its circuits.

    Two outages of the same elements are equal, whatever they are called.
    """

    name: str = field(compare=False)
    branches: tuple[int, ...] = ()
    gens: tuple[int, ...] = ()
    dc_lines: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()
    """The buses that are disconnected. Each trips all that joins it, and its load is lost."""
    shunts: tuple[int, ...] = ()
    """The switched shunts that trip, by their rows among the regulators."""
    changes: tuple[Change, ...] = ()
    listed: bool = field(default=False, compare=False)
    """Whether it came from a rule such as `all`, and was not asked for by name."""
    labelled: bool = field(default=False, compare=False)
    """Whether the name is the user's own, and so does not say what trips."""

    @property
    def branch_row(self) -> int | None:
        """The row, if this is the outage of one branch and nothing else."""
        has_others = self.gens or self.dc_lines or self.buses or self.shunts or self.changes
        return self.branches[0] if len(self.branches) == 1 and not has_others else None


NO_OUTAGE = Outage("intact")


class Generated(str):
    """The name of an outage that a rule in a list has made. It is treated as those of `all` are."""


class UnreadableList(Sequence[str]):
    """The outages of a list that has an error. It is raised only when they are needed."""

    def __init__(self, error: InputError) -> None:
        self._error = error

    def __len__(self) -> NoReturn:
        raise self._error

    def __getitem__(self, place: Any) -> NoReturn:
        raise self._error


def as_list(outages: Outages) -> list[str | int]:
    return [outages] if isinstance(outages, str | int | np.integer) else list(outages)


def _word(outage: str | int) -> str:
    """The name without surrounding spaces and in lower case, to compare with words like `all`."""
    return str(outage).strip().lower()


def _is_number(text: str) -> bool:
    return text.isdecimal() and len(text) < 10


def asks_for_all(outages: Outages) -> bool:
    return any(
        isinstance(outage, Generated) or _word(outage) in (ALL_BRANCHES, ALL_GENS)
        for outage in as_list(outages)
    )


def is_set(outage: str | int) -> bool:
    """Whether the name stands for a number of outages, and not for one."""
    return _word(outage) in _SETS or worst_count(outage) > 0


def with_known_names(outages: Outages, known: Iterable[str]) -> list[str | int]:
    """Replaces each label among `outages`, such as `north`, by its definition.

    The definitions are those of the `known` names that have a label, such as `north=1-2+1-3`.
    """
    outages = as_list(outages)
    if isinstance(known, UnreadableList) and all(map(_needs_no_definition, outages)):
        return outages
    definitions = {}
    for definition in known:
        label, equals, _ = definition.rpartition("=")
        if equals and _word(label) not in _SETS:
            definitions[label.strip()] = definition
    return [definitions.get(str(outage).strip(), outage) for outage in outages]


def _needs_no_definition(outage: str | int) -> bool:
    return is_set(outage) or bool(re.match(r"\d+-\d|\w+:|.*=", _word(outage)))


def worst_count(outage: str | int) -> int:
    """The N of `worst:N`, and 0 for any other outage."""
    word, _, count = _word(outage).partition(":")
    if word != WORST or "=" in count:
        return 0
    if not _is_number(count) or int(count) < 1:
        raise InputError(f"{outage!r} needs a count of at least 1, as in worst:5.", about="outages")
    return int(count)


def refuse_couplers(topology: Topology, rows: Iterable[int]) -> None:
    for row in rows:
        if topology._is_coupler[row]:
            raise InputError(
                f"{topology.branch_names[row]} is a closed coupler, whose buses are solved as one, "
                "so it is no outage. Open the switch in the net, or give it a z_ohm to make it a "
                "branch that can trip."
            )


def joined_to(topology: Topology, bus: Any) -> Any:
    """By branch, whether it ends at this bus row, which may be traced."""
    return (bus == topology.from_bus) | (bus == topology.to_bus)


def _element(topology: Topology, name: str) -> tuple[str, tuple[int, ...], str]:
    """Looks up one element of an outage: its kind, its rows, and its name as usually spelt."""
    kind, _, which = "".join(name.split()).lower().partition(":")
    which = str(int(which)) if _is_number(which) else which
    if kind == "gen" and (row := topology._gen_rows.get(which)) is not None:
        return kind, (row,), topology._gen_names[row]
    if kind == "dc" and _is_number(which) and 1 <= int(which) <= topology.n_dc_line:
        return kind, (int(which) - 1,), f"dc:{which}"
    if kind == "shunt":
        return kind, *_switched_shunt(topology, name)
    if kind == "bus":
        row = topology._live_bus_row(which)
        if row is None:
            raise InputError(f"There is no {name!r} in service. A bus goes by its number.")
        return kind, (row,), f"bus:{which}"
    if kind == "gen":
        known = _range_of_names(kind, topology.n_gen)
        if topology.unit_ids:
            known += f", or by bus and id, as {topology._gen_names[0]}"
        raise InputError(f"There is no generator {name!r}. The network has {known}.")
    if kind == "dc":
        known = _range_of_names(kind, topology.n_dc_line)
        raise InputError(f"There is no DC line {name!r}. The network has {known}.")
    if windings := topology._naming.windings.get(branch_key(name)):
        return "branch", windings, whole_name(topology, windings[0])
    row = topology.branch_row(name)
    return "branch", (row,), topology.branch_names[row]


def _switched_shunt(topology: Topology, name: str) -> tuple[tuple[int, ...], str]:
    wanted = "".join(name.split()).lower()
    for row in np.flatnonzero(np.isin(topology.regulators["kind"], SHUNTS)).tolist():
        own = topology.regulator_names[row]
        if wanted in (own.lower(), f"{own}:1"):
            return (row,), own
    raise InputError(
        f"There is no switched shunt {name!r} that can move. To take away any other, change its "
        "bus's shunt_b, as in 'shunt_b:4 by -20'."
    )


def _range_of_names(kind: str, count: int) -> str:
    return f"{kind}:1 to {kind}:{count}, by row" if count else "none"


def whole_name(topology: Topology, row: int) -> str:
    """The name of a branch, or of the three-winding transformer of which it is a winding."""
    return topology.branch_names[row].partition("/")[0]


def parse_outage(topology: Topology, outage: str | int) -> Outage:
    """One outage, from its name or from a branch row."""
    if isinstance(outage, Integral):
        if not 0 <= outage < topology.n_branch:
            raise InputError(f"There is no branch row {outage}: there are {topology.n_branch}.")
        refuse_couplers(topology, [int(outage)])
        return Outage(topology.branch_names[outage], (int(outage),))
    label, _, elements = str(outage).rpartition("=")
    if _word(label) == NO_OUTAGE.name:
        raise InputError(f"{label!r} is the state with nothing out. Name the outage otherwise.")
    rows: dict[str, list[int]] = {"branch": [], "gen": [], "dc": [], "bus": [], "shunt": []}
    spellings = []
    steps = []
    for element in elements.split("+"):
        if is_change(element):
            own_steps, spelling = parse_change(topology, element.strip())
            steps += own_steps
        else:
            kind, found, spelling = _element(topology, element.strip())
            rows[kind] += found
        spellings.append(spelling)
    refuse_couplers(topology, rows["branch"])
    for bus in rows["bus"]:
        refuse_couplers(topology, np.flatnonzero(joined_to(topology, bus)).tolist())
    return Outage(
        name=label.strip() or "+".join(spellings),
        branches=tuple(sorted(rows["branch"])),
        gens=tuple(sorted(set(rows["gen"]))),
        dc_lines=tuple(sorted(set(rows["dc"]))),
        buses=tuple(sorted(set(rows["bus"]))),
        shunts=tuple(sorted(set(rows["shunt"]))),
        changes=combined(steps),
        listed=isinstance(outage, Generated),
        labelled=bool(label.strip()),
    )


def closed_branches(grid: Grid) -> np.ndarray:
    return np.asarray(grid.in_service).astype(bool) & grid.topology._live_branch


def running_gens(grid: Grid) -> np.ndarray:
    return np.asarray(grid.gen_in_service).astype(bool) & grid.topology.gen_online


def _require_in_service(grid: Grid, outage: Outage) -> None:
    names = grid.topology.branch_names
    dc_running = np.asarray(grid.dc_in_service).astype(bool) & grid.topology.dc_online
    closed = closed_branches(grid)
    running = running_gens(grid)
    # A transformer is still in service with a winding open.
    in_service = {whole_name(grid.topology, row) for row in outage.branches if closed[row]}
    for row in outage.branches:
        if whole_name(grid.topology, row) not in in_service:
            raise InputError(f"Branch {names[row]} is already out of service.")
    for row in outage.gens:
        if not running[row]:
            raise InputError(f"Generator {row + 1} is already out of service.")
    for row in outage.dc_lines:
        if not dc_running[row]:
            raise InputError(f"DC line {row + 1} is already out of service.")


def every_branch(grid: Grid) -> list[Outage]:
    """An outage for each branch in service. Rows that trip together give just one."""
    rows = np.flatnonzero(closed_branches(grid) & ~grid.topology._is_coupler)
    group = np.asarray(grid.trip_group)[rows]
    leads = group <= 0
    _, first_of_group = np.unique(group, return_index=True)
    leads[first_of_group] = True
    elements = dict.fromkeys(grid.topology._whole_element[row] for row in rows[leads].tolist())
    return [Outage(whole_name(grid.topology, own[0]), own, listed=True) for own in elements]


def every_gen(grid: Grid) -> list[Outage]:
    rows = np.flatnonzero(running_gens(grid)).tolist()
    names = grid.topology._gen_names
    return [Outage(names[row], gens=(row,), listed=True) for row in rows]


@concerning("outages")
def list_outages(
    grid: Grid, outages: Outages, worst: Callable[[int], list[Outage]] | None = None
) -> tuple[Outage, ...]:
    """The distinct outages that these names stand for. `worst` gives those of `worst:N`."""
    outages = as_list(outages)
    has_all = ALL_BRANCHES in map(_word, outages)
    found: list[Outage] = []
    for outage in outages:
        if _word(outage) == ALL_BRANCHES:
            found += every_branch(grid)
        elif _word(outage) == ALL_GENS:
            found += every_gen(grid)
        elif count := worst_count(outage):
            if worst is None:
                raise InputError(f"{outage!r} needs a ranking. Take the names from screen.")
            found += worst(count)
        elif _word(outage) != NONE:
            found.append(parse_outage(grid.topology, outage))
            _require_in_service(grid, found[-1])
    if has_all and any(not each.listed and each.branch_row is not None for each in found):
        raise InputError(
            "The outage all stands alone among single branches: it may leave out one that is "
            "also named."
        )
    # An outage that comes both from a set and by name keeps its first place, and counts as named.
    named = {each: each for each in reversed(found) if not each.listed}
    distinct = tuple(named.get(each, each) for each in dict.fromkeys(found))
    called: dict[str, Outage] = {}
    for each in distinct:
        if called.setdefault(each.name, each) != each:
            raise InputError(f"Two different outages are both called {each.name!r}.")
    return distinct
