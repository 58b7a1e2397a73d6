"""Which outages to give up where not all can be secured, and no price is put on violations."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.nlp.programme import LocalOptimum
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate, Effort
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration
from tdopf_jax._security.tolerances import FEASIBLE, SURELY_FEASIBLE

log = logging.getLogger("tdopf_jax")

_PRICE_IN_MARGINAL_COSTS = 300.0
"""Above nearly every shadow price, so that a limit is broken only where it must be."""
_DROPPED_WITH_THE_WORST = 0.2
"""Those whose violations are at least this share of the worst state's go in the same round."""
_SECOND_CHANCES = 1_500_000
"""Buses times states times iterations, to spend on trying dropped outages again, one at a time.
That is some seconds of work."""

Secured = tuple[ConstraintGeneration, Candidate]
"""The loop, which requires the outages that are kept, and its optimum."""


def most_securable(
    problem: Formulation, effort: Effort, likely: Sequence[int] | None, working: Sequence[int]
) -> Secured:
    """`likely` are outages that a problem like this one could secure, holding those `working`."""
    if likely is not None:
        loop = ConstraintGeneration(problem, effort, likely, working)
        if (found := loop.optimum()).is_optimal:
            return _take_back(loop, found)
    intact = effort.solve(problem, (), unrestricted(problem), None)
    if not is_optimal(intact.status):
        loop = ConstraintGeneration(problem, effort, ())
        return loop, loop.judged(intact, ())
    kept = problem.states.after_outages if likely is None else likely
    return _take_back(*_drop_worst(problem, effort, intact, kept, working))


def _drop_worst(
    problem: Formulation,
    effort: Effort,
    intact: LocalOptimum,
    kept: Sequence[int],
    working: Sequence[int],
) -> Secured:
    """The priced problem is solved, the states that it leaves most violated are dropped, and so on
    until none is. A harsh outage goes first, so it does not shut out many mild ones.
    """
    topology = problem.grid.topology
    marginal = max(np.median(np.abs(intact.price_p)), 1e-3) * topology.base_mva
    priced = replace(problem, violation_price=np.float64(_PRICE_IN_MARGINAL_COSTS * marginal))  # type: ignore[arg-type]
    loop = ConstraintGeneration(priced, effort, kept, working)
    most_added = max(sizes.BUS_STATES_A_ROUND // topology.n_bus, 2)
    checked = None if loop.working else loop.judged(intact, ())
    while True:
        for found in loop.rounds(unrestricted(problem), None, most_added, checked):
            if (found.worst[list(found.held)] > FEASIBLE).any():
                break
        working, broken = found.binding_states(), np.flatnonzero(found.worst[1:] > FEASIBLE) + 1
        if not len(broken):
            break
        if len(held := np.intersect1d(broken, found.priced_states)):
            broken = held
        summed = found.margins.outcome.summed[broken]
        most = summed[np.isfinite(summed)].max(initial=0.0)
        dropped = broken[summed >= _DROPPED_WITH_THE_WORST * most]
        kept = np.setdiff1d(loop.required, dropped).tolist()
        loop.require(kept, np.intersect1d(working, kept).astype(int).tolist())
        # If only outages that it did not hold are dropped, it is still the optimum of the rest.
        is_same = found.is_optimal and found.linearised is None and set(found.held) <= set(kept)
        checked = found.covering(priced, kept) if is_same else None
        log.info(f"{len(problem.states) - 1 - len(kept)} outages are dropped so far.")

    hard = ConstraintGeneration(problem, effort, loop.required, working)
    found = found.covering(problem, hard.required)
    # A priced optimum that breaks nothing is the hard one too, with the same multipliers.
    is_answer = found.is_optimal and found.holds and found.linearised is None
    return hard, found if is_answer else hard.optimum()


def _take_back(loop: ConstraintGeneration, found: Candidate) -> Secured:
    """Some were dropped only for the company that they had. The nearest to secure go first."""
    problem, effort, buses = loop.problem, loop.effort, loop.problem.grid.topology.n_bus
    budget, tried = _SECOND_CHANCES, {0}
    while found.is_optimal:
        found = found.covering(problem, problem.states.after_outages)
        secure = np.flatnonzero(found.worst[1:] <= SURELY_FEASIBLE) + 1
        loop.required = sorted({*loop.required, *secure.tolist()})
        settled = {*loop.required, *tried}
        left = [s for s in np.argsort(found.worst, kind="stable").tolist() if s not in settled]
        if not left or budget < 0 or (len(loop.working) + 2) * buses > sizes.MOST_BUS_STATES:
            break
        state, began = left[0], effort.iterations
        tried.add(state)
        alone = effort.solve(problem, [state], unrestricted(problem), None)
        budget -= 2 * buses * (effort.iterations - began)
        if not is_optimal(alone.status):
            continue

        began, required = effort.iterations, sorted([*loop.required, state])
        wider = ConstraintGeneration(problem, effort, required, [*loop.working, state])
        together = wider.optimum()
        budget -= (1 + len(wider.working)) * buses * (effort.iterations - began)
        if together.is_optimal and together.holds:
            loop, found = wider, together
    return loop, found.covering(problem, loop.required)
