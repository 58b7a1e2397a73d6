"""Sequential linearisation of the limits after outages, with a trust region.

A state is the intact network (state 0) or one outage. Most outages enter the programme only as
cuts, which are linear models of their limits and are made afresh in each round. A few that are near
voltage collapse enter whole, which means with their full AC equations.

Each round makes the cuts at the present dispatch, the centre. It solves the programme with them,
and then screens the outages at the optimum, which means that it solves their power flows. That
optimum becomes the next centre. A trust region keeps the steps as short as the cuts need. The best
point is never lost.

`Position` is all that changes from round to round. Each method takes one and returns the next.
"""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tdopf_jax._limits.tolerances import FEASIBLE, SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf import sizes, trust_region
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.merit import Merit, worst_excess
from tdopf_jax._opf.scopf.position import Position
from tdopf_jax._opf.scopf.pricing import with_prices
from tdopf_jax._opf.scopf.screens import Screens, retreat
from tdopf_jax._opf.scopf.stopping import Goal, Tolerances
from tdopf_jax._opf.scopf.subproblem import Step, Subproblem
from tdopf_jax._opf.scopf.trust_region import Decision
from tdopf_jax._opf.scopf.whole_networks import Solvability

log = logging.getLogger("tdopf_jax")

_FEW_UNSOLVED = 4
"""More states with no power flow wait, for as long as each step gives some of them one. To try
them alone takes a whole solve each."""
_WORTH_WAITING = 0.01
"""They also wait only for a step that expects to save this share of the objective."""
_CONFLICT = 0.1
"""Limits conflict once no step would save this share of what the worst state pays."""
_NEARLY_HOLDS = 1e-2
"""In p.u., a violation that a few short steps can repair."""
_CUTS_HOLD = 1e-4
"""In p.u., so little violation of the cuts that they promise such a repair."""


class _Round(NamedTuple):
    """Where a round leaves the search, and the answer if it has ended."""

    position: Position
    answer: Candidate | None = None


@dataclass(frozen=True)
class Descent:
    problem: Formulation
    """It has a violation price, even if its limits must hold."""
    effort: Effort
    """The solver's tolerances, its deadline and its count of iterations."""
    restriction: Restriction
    """Narrower bounds on the controls, such as fixed tap positions."""
    required: Sequence[int]
    """The outage states that the dispatch must survive."""
    solvability: Solvability
    goal: Goal
    merit: Merit

    def run(self, first: Candidate, whole: Sequence[int]) -> Candidate:
        """The `first` dispatch may lie outside the restriction. The `whole` states begin whole.

        The status is `CONVERGED` also if the limits conflict. The answer's verdict then says so.
        """
        subproblem = Subproblem(self.problem, self.effort, self.restriction, self.merit)
        now = Position.first(self.problem, self._screens.first(first), whole, self.merit)
        for count in range(1, sizes.MOST_ROUNDS + 1):
            now, answer = self._round(subproblem, now, count)
            if answer is not None:
                return answer
        return self._cut_short(now, OpfStatus.ROUND_LIMIT)

    @property
    def _screens(self) -> Screens:
        return Screens(
            problem=self.problem,
            effort=self.effort,
            required=self.required,
            solvability=self.solvability,
            merit=self.merit,
        )

    @property
    def _tolerances(self) -> Tolerances:
        return Tolerances.for_size(self.problem.grid.topology.n_bus * len(self.required))

    @property
    def _is_large(self) -> bool:
        return len(self.required) > sizes.STATES_LIKE_A_ROUND

    @property
    def _must_hold(self) -> bool:
        return self.goal != Goal.LEAST_OBJECTIVE

    def _round(self, subproblem: Subproblem, now: Position, count: int) -> _Round:
        began = time.monotonic()
        waits = now.unsolved_may_wait and len(now.centre.unsolved) > _FEW_UNSOLVED
        if not waits:
            now = self._holding_unsolved(now)
        now, step = subproblem.step_from(now)
        if not is_optimal(step.local.status):
            return self._after_failure(now)
        if waits and step.expected < _WORTH_WAITING * abs(self.merit.of(now.centre)):
            return _Round(replace(now, unsolved_may_wait=False))
        self._report(count, now, step)
        if misleading := self._misleading_networks(now, step):
            # The centre may be at the edge of collapse, so the search leaves it too.
            whole = now.whole.giving_up(misleading, self.solvability)
            return _Round(replace(now, whole=whole).back_at(now.last_fully_screened))
        if count > 1 and not waits and self._may_end_here(now):
            if self._must_hold and worst_excess(now.centre) > SURELY_FEASIBLE:
                now, has_ended = self._limits_conflict(subproblem, now, step)
            else:
                has_ended = self._has_converged(now, step)
            if has_ended:
                return self._confirmed(subproblem, now, step)
        return _Round(self._after_trying(now, step, seconds=time.monotonic() - began))

    def _holding_unsolved(self, now: Position) -> Position:
        whole = now.whole.with_unsolved(self.problem, now.centre.unsolved, self.solvability)
        if whole.states == now.whole.states:
            return now
        return replace(now, whole=whole, progress=now.progress.forgotten())

    def _after_failure(self, now: Position) -> _Round:
        """A whole network is the first suspect, and else the step's length."""
        whole = now.whole.after_failure(now.centre, self.solvability)
        trial = trust_region.SolveFailed(
            objective=self.merit.of(now.centre), has_other_cause=whole.states != now.whole.states
        )
        region, decision = trust_region.step(now.region, trial)
        now = replace(now, whole=whole, region=region)
        if decision == Decision.GIVE_UP:
            return _Round(now, self._cut_short(now, OpfStatus.ROUND_FAILED))
        return _Round(now)

    def _report(self, count: int, now: Position, step: Step) -> None:
        broken = np.count_nonzero(now.centre.margins.near.excess > FEASIBLE)
        amount = partial(self.problem.objective.unit.amount, decimals=2)
        log.info(
            f"Round {count}: objective {amount(now.centre.objective)}, with {broken} limits "
            f"broken and about {amount(max(step.expected, 0.0))} left to save."
        )

    def _misleading_networks(self, now: Position, step: Step) -> set[int]:
        """The states that have just become whole, if the optimum is now worse than the centre.

        The centre has a power flow in each, so it is a point of the programme. A worse optimum
        means that the solver has gone to their other, low-voltage solutions.
        """
        centre = now.centre
        new = set(now.whole.states) - set(centre.whole_states)
        is_worse = step.expected < -sizes.SETTLED * abs(self.merit.of(centre))
        centre_is_a_point = self.merit.admits(centre) and not new & centre.unsolved
        return new if is_worse and centre_is_a_point else set()

    def _may_end_here(self, now: Position) -> bool:
        """Whether the centre is from this programme, and keeps the intact network's limits."""
        return now.centre.whole_states == now.whole.states and self.merit.admits(now.centre)

    def _has_converged(self, now: Position, step: Step) -> bool:
        if self.goal == Goal.ANY_THAT_HOLDS:
            return True
        return now.progress.is_not_worth(step.expected, self.merit.of(now.centre), self._tolerances)

    def _limits_conflict(
        self, subproblem: Subproblem, now: Position, step: Step
    ) -> tuple[Position, bool]:
        """Whether no step can repair what the centre breaks.

        A short step saves little in any case, so one with no proximal cost is tried too. If that
        would repair the limits, the search restarts with longer steps.
        """
        least_repair = _CONFLICT * now.centre.margins.paid.max()
        if abs(step.expected) >= least_repair:
            return now, False
        if not now.progress.may_restart:
            return now, True
        now, still_paid = subproblem.paid_after_free_step(now, step)
        if still_paid < least_repair:
            return now.restarted(), False
        return now, True

    def _confirmed(self, subproblem: Subproblem, now: Position, step: Step) -> _Round:
        """Ends the rounds, unless one of three checks shows that there is more to do.

        They are a screen of every outage, the best earlier point, and a small step that has no
        proximal cost.
        """
        now, adds_nothing = self._screens.the_rest(now)
        if not adds_nothing:
            return _Round(now)
        if now.best is not None and self._should_go_back(now, now.best):
            whole = now.whole.giving_up(
                set(now.whole.states) - set(now.best.whole_states), self.solvability
            )
            return _Round(replace(now, whole=whole).back_at(now.best))

        found = with_prices(now.centre, step.linearisation, step.local, step.learned)
        stationarity = np.nan
        if self.goal != Goal.ANY_THAT_HOLDS:
            now, stationarity = subproblem.stationarity(now, step)
        if stationarity > self._tolerances.stationarity and now.progress.may_restart:
            return _Round(now.restarted())
        return _Round(now, replace(found, status=OpfStatus.CONVERGED, stationarity=stationarity))

    def _should_go_back(self, now: Position, best: Candidate) -> bool:
        """Whether the best point is clearly better than the centre, and could be the answer."""
        if self._must_hold or not set(best.whole_states) <= set(now.whole.states):
            return False
        unsolved, merit = self.merit.rank(now.centre)
        least_unsolved, least = self.merit.rank(best)
        close = self._tolerances.step if best.whole_states == now.whole.states else sizes.SETTLED
        return not (unsolved == least_unsolved and merit <= least + close * abs(least))

    def _after_trying(self, now: Position, step: Step, seconds: float) -> Position:
        """Screens the end of the step, and moves there if the trust region agrees."""
        now, tried, screens_all, may_be_last = self._screens.after(now, step, seconds)
        trial = self._trial(now, step, tried)
        region, decision = trust_region.step(now.region, trial)
        now = replace(now, region=region)
        if decision == Decision.STAY:
            lost = tried.unsolved - now.centre.unsolved - {0}
            now = replace(now, whole=now.whole.after_losing(lost, self.solvability))
            must_retreat = isinstance(trial, trust_region.FlowLost) and trial.was_lost_earlier
            if must_retreat:
                return retreat(now)
            # The steps since the last full screen are lost unless there is another in time.
            return self._screens.the_rest(now)[0] if may_be_last else now

        now = now.moved_to(tried, step.learned, self.merit.of(tried))
        now = replace(now, whole=now.whole.after_step(tried.unsolved, self.solvability))
        return self._screens.noting_full(now) if screens_all else now

    def _trial(self, now: Position, step: Step, tried: Candidate) -> trust_region.Trial:
        """What the power flows at the end of a step say of the cuts."""
        centre = now.centre
        merit = self.merit
        length = trust_region.squared_length(
            self.problem.layout,
            tried.x - centre.x,
            step.rows.columns,
            np.asarray(step.local.readings["columns"]),
        )
        lost = tried.unsolved - centre.unsolved
        if lost or not merit.admits(tried):
            # The centre itself may never have been screened in the states that are lost.
            lost_at_centre = centre.covering(self.problem, sorted(lost)).unsolved - centre.unsolved
            return trust_region.FlowLost(
                length, step.expected, was_lost_earlier=bool(lost_at_centre)
            )

        # The first cuts have no multipliers, and so lack the correction to their slopes.
        has_multipliers = bool(now.learned.on_bounds)
        tells_of_fit = (
            has_multipliers and merit.admits(centre) and centre.unsolved == tried.unsolved
        )
        unforeseen = (
            step.linearisation.unforeseen(tried.margins, tried.whole_states)
            if tells_of_fit
            else None
        )
        if tells_of_fit and self._is_large and now.progress.is_cycling(merit.of(tried)):
            unforeseen = 0.0  # limits that come and go as cuts call for shorter steps after all
        worst = worst_excess(tried)
        nearly_holds = (
            worst < _NEARLY_HOLDS and step.rows.violation(step.local.readings) < _CUTS_HOLD
        )
        only_repairs = self.goal == Goal.ANY_THAT_HOLDS and nearly_holds
        return trust_region.Measured(
            squared_length=length,
            expected=step.expected,
            error=step.expected - merit.of(centre) + merit.of(tried, leaving_out=centre.unsolved),
            gain=now.progress.least - merit.of(tried),
            unforeseen=unforeseen,
            repair=trust_region.Repair(merit.price, worst) if only_repairs else None,
        )

    def _cut_short(self, now: Position, status: OpfStatus) -> Candidate:
        now, _ = self._screens.the_rest(now)
        if now.best is None:
            return replace(now.centre, status=OpfStatus.STALLED, learned=now.learned)
        return replace(now.best, status=status, learned=now.learned, stationarity=np.nan)
