"""Which outages to give up where not all can be secured, and no price is put on violations."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdopf_jax._limits.tolerances import FEASIBLE, SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration, with_high_price

log = logging.getLogger("tdopf_jax")

_DROPPED_WITH_THE_WORST = 0.2
"""States whose violations are at least this share of the worst state's are dropped with it."""
_DROPPED_BY_CUTS = 0.5
"""The same under cuts. They stop short of the optimum, where lesser violations might be mended."""
_SECOND_CHANCES = 1_500_000
"""Buses times states times iterations, to spend on trying dropped outages again, one at a time.
That is some seconds of work."""
_FIRST_HELD = 24
"""If so many fit, the last optimum starts with its dearest outages as whole networks."""

LoopAndOptimum = tuple[ConstraintGeneration, Candidate]
"""The loop, which requires the outages that are kept, and its optimum."""


def most_securable(
    problem: Formulation, effort: Effort, likely: Sequence[int] | None, working: Sequence[int]
) -> LoopAndOptimum:
    """The cheapest dispatch against as many outages as it can secure.

    A similar problem may have secured the `likely` outages, with `working` as its working set.
    """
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
) -> LoopAndOptimum:
    """The priced problem is solved, the states that it leaves most violated are dropped, and so on
    until none is. A harsh outage goes first, so it does not shut out many mild ones.
    """
    priced = with_high_price(problem, intact)
    loop = ConstraintGeneration(priced, effort, kept, working, any_will_do=True)
    checked = None if loop.working else loop.judged(intact, ())
    while True:
        for found in loop.rounds(unrestricted(problem), None, checked):
            if (found.worst[list(found.whole_states)] > FEASIBLE).any():
                break
        working = found.binding_states()
        broken = np.flatnonzero(found.worst[1:] > FEASIBLE) + 1
        if not len(broken):
            break
        if found.learned is None and len(
            whole_states := np.intersect1d(broken, found.whole_states)
        ):
            broken = whole_states
        summed = found.margins.outcome.summed[broken]
        most = summed[np.isfinite(summed)].max(initial=0.0)
        share = _DROPPED_WITH_THE_WORST if found.learned is None else _DROPPED_BY_CUTS
        dropped = broken[summed >= share * most]
        kept = np.setdiff1d(loop.required, dropped).tolist()
        loop.require(kept, np.intersect1d(working, kept).astype(int).tolist())
        # If only outages that it did not hold are dropped, it is still the optimum of the rest.
        is_same = found.is_optimal and set(found.whole_states) <= set(kept)
        checked = found.covering(priced, kept) if is_same or found.learned else None
        log.info(f"{len(problem.states) - 1 - len(kept)} outages are dropped so far.")

    hard = ConstraintGeneration(problem, effort, loop.required, working)
    found = found.covering(problem, hard.required)
    # A priced optimum that breaks nothing is the hard one too, with the same multipliers.
    is_answer = found.is_optimal and found.holds
    return hard, found if is_answer else hard.optimum(near=found if found.learned else None)


def _take_back(loop: ConstraintGeneration, found: Candidate) -> LoopAndOptimum:
    """Tries dropped outages again, beginning with those that are nearest to secure.

    One may have been violated only because of a harsher outage, which has since been dropped too.
    """
    problem = loop.problem
    effort = loop.effort
    tried = {0}
    most_work = effort.work + _SECOND_CHANCES
    while found.is_optimal:
        found = found.covering(problem, problem.states.after_outages)
        effort.offer(found)
        secure = np.flatnonzero(found.worst[1:] <= SURELY_FEASIBLE) + 1
        loop.required = sorted({*loop.required, *secure.tolist()})
        settled = {*loop.required, *tried}
        left = [s for s in np.argsort(found.worst, kind="stable").tolist() if s not in settled]
        if not left or effort.work > most_work:
            break
        tried.add(state := left[0])
        if not _may_hold_alone(problem, effort, state):
            continue

        required = sorted([*loop.required, state])
        working = [state, *loop.working]
        wider = ConstraintGeneration(problem, effort, required, working, any_will_do=True)
        together = wider.optimum(near=found if found.learned else None)
        if together.is_optimal and together.holds:
            loop = wider
            found = together
    return _cheapest(loop, found.covering(problem, loop.required))


def _may_hold_alone(problem: Formulation, effort: Effort, state: int) -> bool:
    if problem.needs_cuts:
        return True
    return bool(is_optimal(effort.solve(problem, [state], unrestricted(problem), None).status))


def _cheapest(loop: ConstraintGeneration, found: Candidate) -> LoopAndOptimum:
    """Optimises a dispatch that holds, if the cuts stopped at the first such that they found."""
    loop = ConstraintGeneration(loop.problem, loop.effort, loop.required, loop.working)
    if not found.is_optimal or not np.isnan(found.stationarity):
        return loop, found
    binding = found.binding_states()[:_FIRST_HELD]
    is_large = loop.is_too_large(len(binding))
    loop.require(loop.required, () if is_large else binding)
    cheapest = loop.optimum(near=found if is_large else None)
    if cheapest.is_optimal and cheapest.holds:
        return loop, cheapest
    return loop, replace(found, status=OpfStatus.ROUND_FAILED)
