"""The states that a dispatch must hold in: the intact network, and what each outage leaves.

`States` lists a problem's outages. They go by one number everywhere: 0 for the intact network, and
k for outage k. In the optimiser's programme an outage may have two stages, and each is a `State`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from tdopf_jax._flow import Status
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._grid import Grid
from tdopf_jax._limits.kind import Stage
from tdopf_jax._opf.further_units import stopping_with
from tdopf_jax._opf.units import Units, supplied_islands
from tdopf_jax._pytree import STATIC, arrays_for, pytree, with_fields
from tdopf_jax._security.connectivity import survey, unsolvable
from tdopf_jax._security.contingency import Contingency, stacked
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.names import NO_OUTAGE, Outage, is_set, list_outages
from tdopf_jax._topology import Topology


class State(NamedTuple):
    """One network in the optimiser's programme."""

    period: int
    outage: int
    """Its number in `States`."""
    stage: Stage
    weight: float
    """By how much its cost counts in the objective."""

    @property
    def is_transient(self) -> bool:
        """Whether its temperatures are those reached in some time, and not the steady ones."""
        return self.stage in (Stage.AT_DURATION, Stage.UNTIL_ACTION)


class Disconnected(NamedTuple):
    """What an outage takes away besides branches. It changes which variables a state has."""

    gens: tuple[int, ...] = ()
    buses: tuple[int, ...] = ()
    unloaded: tuple[int, ...] = ()
    """The buses that are still supplied, in an island that has lost all of its load."""


@pytree
@dataclass(frozen=True, eq=False)
class States:
    """The outage of a single branch is only a value, so that others do not recompile."""

    outages: Contingency
    excused: np.ndarray
    """By state, whether a dispatch that does not secure it may still be feasible."""
    disconnected: tuple[Disconnected, ...] = field(metadata=STATIC)
    labels: tuple[str | None, ...] = field(metadata=STATIC)
    """None where the name is that of the branch."""
    may_drop: bool = field(default=False, metadata=STATIC)
    """Whether `all` or `all-gens` was asked for, which mean every outage that can be secured."""
    islanding: tuple[str, ...] = field(default=(), metadata=STATIC)
    no_slack: tuple[str, ...] = field(default=(), metadata=STATIC)
    """These two name the outages that are no states, since they leave no network to solve."""

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def after_outages(self) -> tuple[int, ...]:
        return tuple(range(1, len(self)))

    def by_stage(self, criteria: Criteria, period: int = 0) -> tuple[State, ...]:
        """The states of a programme with all these outages. Only the intact network has a cost."""
        if criteria.awaits_action:
            stages = [Stage.STEADY, Stage.UNTIL_ACTION]
        elif criteria.timed_kind is not None:
            stages = [Stage.AT_DURATION]
        else:
            stages = [Stage.STEADY]
        after_outages = [
            State(period, outage, stage, weight=0.0)
            for stage in stages
            for outage in self.after_outages
        ]
        return (State(period, outage=0, stage=Stage.INTACT, weight=1.0), *after_outages)

    def names(self, topology: Topology) -> tuple[str, ...]:
        rows = np.asarray(self.outages.branches).tolist()
        return tuple(
            label or topology.branch_names[row[0]]
            for label, row in zip(self.labels, rows, strict=True)
        )

    def take(self, states: Sequence[int], values_of: Any = None) -> Self:
        """Just these states.

        With `values_of`, which may be traced, the outages are those of other states. They must
        disconnect the same units and buses as these.
        """
        chosen = np.array(states, int) if values_of is None else values_of
        xp = arrays_for(self.outages, self.excused, chosen)
        return with_fields(
            self,
            outages=jax.tree.map(lambda rows: xp.asarray(rows)[chosen], self.outages),
            excused=xp.asarray(self.excused)[chosen],
            disconnected=tuple(self.disconnected[state] for state in states),
            labels=tuple(self.labels[state] for state in states),
        )


def with_terminals_named(case: Grid, outages: Sequence[str | int]) -> list[str | int]:
    """Rewrites each DC line in these outages as its terminals' generator rows. Names are kept."""

    def as_terminals(element: str) -> str:
        if not element.lower().startswith("dc:"):
            return element
        first = case.topology.n_gen + 2 * list_outages(case, element)[0].dc_lines[0]
        return f"gen:{first + 1}+gen:{first + 2}"

    def renamed(outage: str) -> str:
        label, _, given = outage.rpartition("=")
        given = "".join(given.split())
        elements = "+".join(map(as_terminals, given.split("+")))
        return outage if elements == given else f"{label or given.lower()}={elements}"

    return [
        each if is_set(each) or not isinstance(each, str) else renamed(each) for each in outages
    ]


def _with_partners(units: Units, outage: Outage, gens: Sequence[int]) -> Outage:
    """A DC line stops at both ends if it stops at one."""
    return replace(outage, gens=tuple(sorted(stopping_with(units.couplings, gens))))


def states_for(
    criteria: Criteria, grid: Grid, units: Units, outages: Sequence[Outage], kernels: Kernels
) -> tuple[States, dict[Outage, Status]]:
    """The states of these outages, and the outages that leave no network to solve.

    Of the latter, those that were asked for by name are states too. Every outage that came from
    `all` or `all-gens` is marked as excused.
    """
    topology = grid.topology
    outages = [NO_OUTAGE, *(_with_partners(units, each, each.gens) for each in outages)]
    statuses, cut_off = jax.device_get(survey(criteria, grid, stacked(outages), kernels))
    statuses = np.array(statuses)
    coupled = {row for each in units.couplings for row in (each.gen, each.follows)}
    for state, outage in enumerate(outages if coupled else ()):
        # The power flow would make the end of a DC line the slack, as if it were a source.
        takers = set().union(*units.taking_over(outage.gens))
        if state and not statuses[state] and coupled & takers:
            statuses[state] = Status.NO_SLACK
    left_out = unsolvable(outages, statuses)
    if statuses[0]:
        left_out[NO_OUTAGE] = Status(statuses[0])

    islands = supplied_islands(grid, units.references)
    takes_power = _takes_power(grid)
    kept = []
    disconnected = []
    labels = []
    for outage, dead in zip(outages, cut_off, strict=True):
        if outage.listed and outage in left_out:
            continue
        stranded = np.flatnonzero(dead[topology.gen_bus] & topology.gen_online).tolist()
        stopped = _with_partners(units, outage, [*outage.gens, *stranded])
        kept.append(stopped if units.couplings else outage)
        buses = tuple(np.flatnonzero(dead).tolist())
        unloaded = _unloaded(islands, takes_power, dead) if buses else ()
        disconnected.append(Disconnected(stopped.gens, buses, unloaded))
        is_plain = outage.branches and outage.name == topology.branch_names[outage.branches[0]]
        labels.append(None if is_plain else outage.name)
    listed = np.array([each.listed for each in kept])
    return States(stacked(kept), listed, tuple(disconnected), tuple(labels)), left_out


def _takes_power(grid: Grid) -> np.ndarray:
    """By bus: whether it has load, a static injection, or a unit that can consume."""
    topology = grid.topology
    found = (np.asarray(grid.load_p) != 0) | (np.asarray(grid.static_p) != 0)
    found[topology.gen_bus[topology.gen_online & (np.asarray(grid.p_min) < 0)]] = True
    return found & topology._live_bus


def _unloaded(islands: np.ndarray, takes_power: np.ndarray, dead: np.ndarray) -> tuple[int, ...]:
    emptied = np.setdiff1d(islands[takes_power], islands[takes_power & ~dead])
    return tuple(np.flatnonzero(np.isin(islands, emptied) & ~dead).tolist())
