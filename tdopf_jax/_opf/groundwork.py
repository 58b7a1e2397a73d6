"""What is settled before the swarm starts: which outages can be secured, and where to seed it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.polish import Polisher, best_of
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.sensitivities import excess_by_state
from tdopf_jax._opf.settings import Search
from tdopf_jax._opf.sqp import WITHIN_LIMITS, Outcome
from tdopf_jax._opf.starts import starting_points
from tdopf_jax._pytree import with_fields

_STARTS_TRIED = 4


@dataclass(frozen=True, eq=False)
class Groundwork:
    secured: tuple[int, ...]
    """The outages that the answer must hold against."""
    working: tuple[int, ...]
    """Those of them that the swarm carries. The polish adds any other that turns out to bind."""
    seeds: np.ndarray | None
    vm: np.ndarray
    va: np.ndarray
    """Where every fresh power flow starts. A large network may not solve from its file's start."""

    def narrow(self, problem: Problem, rows: tuple[int, ...]) -> Problem:
        """The problem with this start, and these outages."""
        return _started_at(problem, self.vm, self.va)._with_outages(rows)


def _started_at(problem: Problem, vm: np.ndarray, va: np.ndarray) -> Problem:
    return with_fields(problem, grid=problem.grid.replace(vm=vm, va=va))


def lay_groundwork(problem: Problem, search: Search) -> Groundwork:
    rows = tuple(problem._outage_rows)
    vm, va = np.asarray(problem.grid.vm), np.asarray(problem.grid.va)
    if search.start == "random" and not problem._may_drop_outages:
        return Groundwork(rows, rows, None, vm, va)

    starts, intact = starting_points(problem), Polisher(problem)
    best = intact.against([], starts[0])
    for x in starts[1:_STARTS_TRIED]:
        best = best if best.feasible else best_of(best, intact.against([], x))
    if np.isfinite(best.excess):
        vm, va = map(np.asarray, best.solution[:2])
    polisher = Polisher(_started_at(problem, vm, va))
    if problem._may_drop_outages:
        best, rows, polisher.working = _secure_what_can_be(polisher, best, starts[0])
    elif rows:
        best = polisher.secure(best.x)
        best = best if best.feasible else best_of(best, polisher.secure(starts[0]))
    working = tuple(polisher.working) if search.polish and problem._may_drop_outages else rows
    seeds = np.stack([best.x, starts[0]]) if search.start == "seeded" else None
    return Groundwork(rows, working, seeds, vm, va)


class _Secured(NamedTuple):
    best: Outcome
    rows: tuple[int, ...]
    working: list[int]


def _secure_what_can_be(polisher: Polisher, intact: Outcome, balanced: np.ndarray) -> _Secured:
    """Worst first needs the fewest solves. But a harsh outage can shut out many mild ones, so where
    outages conflict the other order is tried too.
    """
    if not intact.feasible:
        return _Secured(intact, (), [])
    hopeless: set[int] = set()
    found = _grow_working_set(polisher, intact, balanced, hopeless, worst_first=True)
    if len(found.rows) + len(hopeless) == len(polisher.problem._outage_rows):
        return found
    other = _grow_working_set(polisher, intact, balanced, hopeless, worst_first=False)
    return other if len(other.rows) > len(found.rows) else found


def _grow_working_set(
    polisher: Polisher, best: Outcome, balanced: np.ndarray, hopeless: set[int], worst_first: bool
) -> _Secured:
    """Screen every outage and add a broken one, until the screen is clean.

    An outage that cannot be secured even alone joins `hopeless`.
    """
    rows, working = np.array(polisher.problem._outage_rows, int), list[int]()
    given_up = np.isin(rows, list(hopeless))
    while True:
        excess = np.asarray(excess_by_state(polisher.problem, best.x))[1:]
        broken = np.flatnonzero((excess > 2 * WITHIN_LIMITS) & ~given_up)
        if not len(broken):
            return _Secured(best, tuple(rows[~given_up].tolist()), working)
        # States with no solution come last: a more cautious dispatch may give them one.
        order = np.where(np.isfinite(excess) & worst_first, -excess, excess)
        index = broken[order[broken].argmin()]
        row, x = int(rows[index]), best.x if np.isfinite(excess[index]) else balanced
        if row in working:
            # Its warm-started solution is not the one that a fresh power flow finds.
            working.remove(row)
            given_up[index] = True
            continue
        found = polisher.against([row], x)
        if not found.feasible:
            hopeless.add(row)
        elif working:
            found = polisher.against([*working, row], x)
        if found.feasible:
            best = found
            working.append(row)
        else:
            given_up[index] = True
