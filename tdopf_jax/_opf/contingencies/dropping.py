"""Which outages to give up where not all can be secured, and no price is put on violations."""

import logging

import numpy as np

from tdopf_jax._opf.contingencies.candidate import CLEARLY_BROKEN, WITHIN_LIMITS, Candidate
from tdopf_jax._opf.contingencies.cuts import MOST_BUS_STATES
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.restriction import unrestricted
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields

log = logging.getLogger("tdopf_jax")

_PRICE_IN_MARGINAL_COSTS = 300.0
_DROPPED_WITH_THE_WORST = 0.2
"""Those whose violations are at least this share of the worst state's go in the same round."""
_SECOND_CHANCES = 1_500_000
"""Buses times states times iterations, to spend on trying dropped outages again, one at a time."""


def securable(problem: Formulation, convergence: Convergence) -> tuple[list[int], list[int]]:
    """The outage states to secure, and those of them to hold from the start.

    The priced problem is solved, the states that it leaves most violated are dropped, and so on
    until none is. A harsh outage goes first, so it does not shut out many mild ones.
    """
    intact = Securer(problem.with_outages(()), convergence=convergence).optimum()
    if not intact.holds:
        return [], []
    marginal = max(np.median(np.abs(intact.local.price_p)), 1e-3) * problem.grid.topology.base_mva
    priced = with_fields(problem, violation_price=np.float64(_PRICE_IN_MARGINAL_COSTS * marginal))
    kept, working = np.arange(1, len(problem.states)), np.zeros(0, int)
    while True:
        securer = Securer(
            priced.with_outages(kept.tolist()), np.searchsorted(kept, working) + 1, convergence
        )
        found = securer.optimum(until_conflict=True)
        working = kept[np.array(found.binding_states(), int) - 1]
        summed = found.margins.by_state(np.add)[1:]
        if not (broken := found.margins.by_state(np.maximum)[1:] > CLEARLY_BROKEN).any():
            break
        held = np.isin(np.arange(1, len(kept) + 1), found.states + found.priced_states)
        broken = broken & held if (broken & held).any() else broken
        finite = summed[broken & np.isfinite(summed)].max(initial=0.0)
        kept = kept[~(broken & (summed >= _DROPPED_WITH_THE_WORST * finite))]
        working = np.intersect1d(working, kept)
        log.info(f"{len(problem.states) - 1 - len(kept)} outages are dropped so far.")
    return _take_back(problem, convergence, kept.tolist(), working.tolist(), found)


def _take_back(
    problem: Formulation,
    convergence: Convergence,
    kept: list[int],
    working: list[int],
    found: Candidate,
) -> tuple[list[int], list[int]]:
    """Some were dropped only for the company that they had. The nearest to secure go first."""
    budget, tried, buses = _SECOND_CHANCES, set[int](), problem.grid.topology.n_bus
    found = Candidate.of(problem, found.local, ())
    while True:
        worst = found.margins.by_state(np.maximum)
        kept = sorted({*kept, *(np.flatnonzero(worst[1:] <= WITHIN_LIMITS) + 1).tolist()})
        left = [
            state
            for state in np.argsort(worst, kind="stable").tolist()
            if state not in {0, *kept, *tried}
        ]
        if not left or budget < 0 or (len(working) + 2) * buses > MOST_BUS_STATES:
            return kept, working
        state = left[0]
        tried.add(state)
        alone = Securer(problem.with_outages([state]), convergence=convergence)
        possible = alone.against([1], unrestricted(problem), None).holds
        budget -= 2 * buses * alone.iterations
        if not possible:
            continue
        states = sorted([*kept, state])
        securer = Securer(
            problem.with_outages(states),
            np.searchsorted(states, [*working, state]) + 1,
            convergence,
        )
        together = securer.optimum()
        budget -= (1 + len(securer.working)) * buses * securer.iterations
        if together.holds:
            kept, working = states, [states[place - 1] for place in securer.working]
            found = Candidate.of(problem, together.local, ())
