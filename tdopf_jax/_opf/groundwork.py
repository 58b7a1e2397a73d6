"""What is settled before the swarm starts: which outages can be secured, and where to seed it."""

from dataclasses import dataclass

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
        best, rows = _secure_what_can_be(polisher, best, starts[0])
    elif rows:
        best = polisher.secure(best.x)
        best = best if best.feasible else best_of(best, polisher.secure(starts[0]))
    working = tuple(polisher.working) if search.polish and problem._may_drop_outages else rows
    seeds = np.stack([best.x, starts[0]]) if search.start == "seeded" else None
    return Groundwork(rows, working, seeds, vm, va)


def _secure_what_can_be(
    polisher: Polisher, best: Outcome, balanced: np.ndarray
) -> tuple[Outcome, tuple[int, ...]]:
    """Screen every outage, and add the worst to the working set, until the screen is clean."""
    if not best.feasible:
        return best, ()
    problem = polisher.problem
    rows = np.array(problem._outage_rows, int)
    given_up = np.zeros(len(rows), bool)
    while True:
        excess = np.asarray(excess_by_state(problem, best.x))[1:]
        broken = (excess > 2 * WITHIN_LIMITS) & ~given_up
        if not broken.any():
            return best, tuple(rows[~given_up].tolist())
        # States with no solution come last: a more cautious dispatch may give them one.
        index = np.argmax(np.where(broken, np.where(np.isfinite(excess), excess, 0.0), -1.0))
        row = int(rows[index])
        if row in polisher.working:
            # Its warm-started solution is not the one that a fresh power flow finds.
            polisher.working.remove(row)
            given_up[index] = True
            continue
        x = best.x if np.isfinite(excess[index]) else balanced
        found = polisher.against([row], x)
        if found.feasible and polisher.working:
            found = polisher.against([*polisher.working, row], x)
        if found.feasible:
            best = found
            polisher.working.append(row)
        else:
            given_up[index] = True
