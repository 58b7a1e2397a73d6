"""What is settled before the swarm starts: which outages can be secured, and where to seed it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tdopf_jax._opf.contingencies.dropping import securable
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.settings import Convergence, Search

_MOST_CARRIED_BUS_STATES = 2_000


@dataclass(frozen=True, eq=False)
class Presolve:
    secured: tuple[int, ...]
    """The outage states that the answer must hold against."""
    working: tuple[int, ...]
    """Those of them that the swarm carries. The polish adds any other that turns out to bind."""
    seeds: np.ndarray | None
    vm: np.ndarray
    va: np.ndarray
    """Where every fresh power flow starts. A large network may not solve from its file's start."""

    def narrow(self, problem: Formulation, states: Sequence[int]) -> Formulation:
        """The problem with this start, and these outages."""
        return problem.started_at(self.vm, self.va).with_outages(states)


def run_presolve(problem: Formulation, search: Search) -> Presolve:
    every = list(range(1, len(problem.states)))
    vm, va = np.asarray(problem.grid.vm), np.asarray(problem.grid.va)
    if search.start == "random" and not problem.may_drop_outages:
        return Presolve(tuple(every), tuple(every), None, vm, va)

    secured, binding = every, list[int]()
    if problem.may_drop_outages and problem.violation_price is None:
        secured, binding = securable(problem, Convergence())
    best = Securer(problem.with_outages(secured), np.searchsorted(secured, binding) + 1).optimum()
    if (
        best.local.status in (OpfStatus.CONVERGED, OpfStatus.INFEASIBLE)
        and not best.margins.status[0]
    ):
        vm, va = best.local.point.vm[0], best.local.point.va[0]
    working = [secured[state - 1] for state in best.binding_states()]
    if problem.may_drop_outages:
        lost = {secured[state - 1] for state in best.unsolved}
        secured = [state for state in secured if state not in lost]
        working = [state for state in working if state not in lost]
        working = working[: max(_MOST_CARRIED_BUS_STATES // problem.grid.topology.n_bus, 1)]
    carried = working if search.polish and problem.may_drop_outages else secured
    seeds = best.x[None] if search.start == "seeded" else None
    return Presolve(tuple(secured), tuple(carried), seeds, vm, va)
