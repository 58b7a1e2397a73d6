"""The rounds of a linked dispatch whose values are known.

Each round solves the programme, and fresh power flows then judge every period. The next round
brings in the outages that are broken, and fits the carried temperatures again. If the limits cannot
all hold, the periods at fault are left with no dispatch, so that the others still get one.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdopf_jax._limits.tolerances import FEASIBLE, SURELY_FEASIBLE
from tdopf_jax._opf.driver import nearest_pieces_and_steps
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.linked import heat, ramps
from tdopf_jax._opf.linked.horizon import Horizon
from tdopf_jax._opf.linked.programme import LinkedProgramme, Period, Solved
from tdopf_jax._opf.nlp.assembly import Answer
from tdopf_jax._opf.nlp.restriction import unrestricted
from tdopf_jax._opf.nlp.transients import Fit
from tdopf_jax._opf.result import Optimum, optimum_of
from tdopf_jax._opf.revaluing import typical_objective
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.in_rounds import InRounds, answer_of
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields

log = logging.getLogger("tdopf_jax")

_MOST_ROUNDS = 60
"""This only guards against a loop that never settles."""
_GAP = 1e-3
"""A warm start's duality gap, as a share of the objective."""
_WARM_ITERATIONS = 25
_FEW_RAMPS = 12
"""If more are broken, the optimum will move so far that a flat start is quicker."""
_FITTED = 1e-2
"""In °C. Temperatures that move by less from one fit to the next have settled."""


class Outcome(NamedTuple):
    """Of one period."""

    optimum: Optimum
    solved: Solved


@dataclass
class _Plan:
    """What the programme holds. It changes from round to round."""

    periods: dict[int, Period]
    required: dict[int, tuple[int, ...]]
    """By period, the outages that it must survive."""
    ramps: np.ndarray
    remembered: np.ndarray
    """By branch, whether its temperature limit is tied to the period before."""


class _Judged(NamedTuple):
    solved: Solved
    candidate: Candidate
    fit: Fit | None


class LinkedRounds:
    def __init__(self, horizon: Horizon, convergence: Convergence) -> None:
        self._horizon = horizon
        self._effort = Effort(convergence)
        self._at_fault: dict[int, Solved] = {}
        self._whole_at_fault: dict[int, tuple[int, ...]] = {}
        """These two are by period, for those that are left with no dispatch."""
        self._plan = self._first_plan()

    def outcomes(self, count: int) -> list[Outcome]:
        """Those of the first `count` periods. Any others only look ahead."""
        solved = self._optimum()
        restrictions = {
            number: nearest_pieces_and_steps(self._horizon.periods[number], each.local)
            for number, each in solved.items()
            if is_optimal(each.local.status)
        }
        if any(restrictions.values()):
            for number, restriction in restrictions.items():
                period = self._plan.periods[number]
                self._plan.periods[number] = period._replace(
                    restriction=restriction or period.restriction, near=None
                )
            solved = self._optimum()
        judged = self._judged({k: v for k, v in (solved | self._at_fault).items() if k < count})
        return [self._outcome(number, judged[number]) for number in range(count)]

    def _first_plan(self) -> _Plan:
        horizon = self._horizon
        topology = horizon.periods[0].grid.topology
        plan = _Plan(
            periods={},
            required={},
            ramps=np.zeros(horizon.running.shape, bool),
            remembered=np.zeros(topology.n_branch, bool),
        )
        temperature = horizon.before.temperature
        for number, problem in enumerate(horizon.periods):
            plan.required[number], whole_states = self._first_outages(problem)
            fit = None
            if horizon.carries_heat:
                unknown = np.full(len(problem.layout.base), np.nan)
                fit = heat.follow(problem, unknown, np.asarray(temperature), horizon.hours).fit
                temperature = fit.temperature
            plan.periods[number] = Period(whole_states, unrestricted(problem), fit)
        return plan

    def _first_outages(self, problem: Formulation) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Those that a period must survive, and those to hold from the start."""
        if len(problem.states) == 1 or not problem.states.may_drop or problem.is_priced:
            return problem.states.after_outages, ()
        alone = InRounds(problem, self._effort).smooth_optimum()
        if not alone.candidate.is_optimal:  # it may need the stores
            return problem.states.after_outages, ()
        return alone.covered, tuple(alone.candidate.binding_states())

    def _optimum(self) -> dict[int, Solved]:
        """By period. Those at fault are not among them."""
        plan = self._plan
        needs_judging = self._horizon.carries_heat or any(plan.required.values())
        solved: dict[int, Solved] = {}
        for _ in range(_MOST_ROUNDS):
            if not plan.periods:
                return {}
            solved = self._solve()
            statuses = [int(each.local.status) for each in solved.values()]
            if OpfStatus.INFEASIBLE in statuses and self._leave_out_faults(solved):
                continue
            if not is_optimal(statuses[0]) or not needs_judging:
                return solved
            if not self._take_in(self._judged(solved)):
                return solved
        status = np.int32(OpfStatus.ROUND_LIMIT)
        return {
            number: each._replace(local=each.local._replace(status=status))
            for number, each in solved.items()
            if number in plan.periods
        }

    def _solve(self) -> dict[int, Solved]:
        """An optimum of the plan at which every ramp holds, and no store burns energy."""
        horizon = self._horizon
        plan = self._plan
        base = horizon.periods[0].grid.topology.base_mva
        is_held = np.isin(np.arange(len(horizon.periods)), list(plan.periods))
        limits = np.asarray(ramps.ramp_limits(horizon, is_held))
        programme = LinkedProgramme(
            horizon, plan.periods, np.flatnonzero(plan.remembered), is_traced=False
        )
        programme.add_ramps(
            (plan.ramps & np.isfinite(limits)) | ramps.held_at_first(limits), limits
        )
        is_directed = False
        answer = self._solved(programme, earlier=None)
        while is_optimal(answer.status):
            moved = np.asarray(ramps.moves(horizon, programme.gen_p(answer)))
            broken = ramps.are_broken(limits, moved, base) & ~programme.held_ramps
            moves_far = False
            if broken.any():
                likely = ramps.likely_to_bind(limits, moved, programme.cost_to_leave_bound(answer))
                more = likely & ~programme.held_ramps
                moves_far = int(broken.sum()) > _FEW_RAMPS
                plan.ramps |= more
                programme.add_ramps(more, limits)
                programme.direct_stores(None)
                is_directed = False
            elif not is_directed and programme.burnt(answer) > 0.1 * FEASIBLE:
                programme.direct_stores(answer)
                is_directed = True
            else:
                break
            answer = self._solved(programme, earlier=None if moves_far else answer)
        return programme.read(answer)

    def _solved(self, programme: LinkedProgramme, earlier: Answer | None) -> Answer:
        """A start from an `earlier` optimum is given up if it only crawls."""
        convergence = self._effort.convergence
        if earlier is not None:
            typical = float(typical_objective(self._horizon.periods[0])) * len(self._plan.periods)
            most = min(convergence.max_iterations, _WARM_ITERATIONS)
            answer = programme.solve(
                replace(convergence, max_iterations=most), earlier, _GAP * typical
            )
            self._effort.iterations += int(answer.iterations)
        if earlier is None or not is_optimal(answer.status):
            answer = programme.solve(convergence)
            self._effort.iterations += int(answer.iterations)
        log.info(
            f"Linked {len(self._plan.periods)} periods with {programme.held_ramps.sum():,} ramps: "
            f"{OpfStatus(int(answer.status)).label} after {int(answer.iterations)} iterations."
        )
        return answer

    def _leave_out_faults(self, solved: dict[int, Solved]) -> bool:
        """Gives up the outages at fault where that is allowed, and else the periods.

        Returns whether anything was at fault.
        """
        plan = self._plan
        # A period that cannot hold by itself also strains the ramps of its neighbours, so those are
        # to blame only if nothing else is.
        alone = {number: _without_ramps(each) for number, each in solved.items()}
        if any(_worst_by_state(each).max() > FEASIBLE for each in alone.values()):
            solved = alone
        by_state = {number: _worst_by_state(each) for number, each in solved.items()}
        least = 0.1 * min(max(each.max() for each in by_state.values()), FEASIBLE)
        at_fault = [number for number, excess in by_state.items() if excess.max() > least]
        for number in at_fault:
            period = plan.periods.pop(number)
            state = (0, *period.whole_states)[by_state[number].argmax()]
            if state and self._horizon.periods[number].states.may_drop:
                plan.required[number] = _without(plan.required[number], state)
                whole_states = _without(period.whole_states, state)
                plan.periods[number] = period._replace(whole_states=whole_states, near=None)
                continue
            local = solved[number].local._replace(status=np.int32(OpfStatus.INFEASIBLE))
            self._at_fault[number] = solved[number]._replace(local=local)
            self._whole_at_fault[number] = period.whole_states
        return bool(at_fault)

    def _judged(self, solved: dict[int, Solved]) -> dict[int, _Judged]:
        """By fresh power flows, with the stores at their outputs."""
        horizon = self._horizon
        judged = {}
        temperature = np.asarray(horizon.before.temperature)
        for number in range(max(solved) + 1):
            if number not in solved or number in self._at_fault:
                temperature = np.full_like(temperature, np.nan)
            if number not in solved:
                continue
            own = solved[number]
            problem = horizon.periods[number]
            problem = with_fields(
                problem, grid=horizon.stores.injecting(problem.grid, own.p, own.q)
            )
            whole_states = self._whole_states(number)
            found = Candidate.of(problem, own.local, whole_states, self._plan.required[number])
            fit = None
            if horizon.carries_heat and number not in self._at_fault:
                flow, outcome, fit = heat.follow(
                    found.margins.problem, found.x, temperature, horizon.hours
                )
                found = replace(found, margins=found.margins.with_intact(flow, outcome))
                temperature = np.asarray(fit.temperature)
            judged[number] = _Judged(own, found, fit)
        return judged

    def _whole_states(self, number: int) -> tuple[int, ...]:
        return (
            self._plan.periods[number].whole_states
            if number in self._plan.periods
            else self._whole_at_fault[number]
        )

    def _take_in(self, judged: dict[int, _Judged]) -> bool:
        """Changes the plan to mend what the power flows have found. Returns whether it had to."""
        plan = self._plan
        periods = {}
        has_changed = False
        for number, (_, found, fit) in judged.items():
            period = plan.periods[number]
            whole_states = (*period.whole_states, *_worth_adding(found))
            has_changed |= whole_states != period.whole_states
            if fit is not None and period.fit is not None:
                plan.remembered |= heat.near_limits(self._horizon.periods[number], fit)
                error = np.abs(fit.temperature - period.fit.temperature).max()
                has_changed |= bool(error > _FITTED or found.worst[0] > SURELY_FEASIBLE)
            periods[number] = Period(
                whole_states, period.restriction, fit, found.start_for(whole_states)
            )
        if has_changed:
            plan.periods = periods
        return has_changed

    def _outcome(self, number: int, judged: _Judged) -> Outcome:
        found = judged.candidate
        problem = found.margins.problem
        covered = self._plan.required[number]
        if found.is_optimal and problem.is_priced:
            covered = tuple(state for state in covered if state not in found.unsolved)
        elif found.is_optimal and len(covered) < len(problem.states) - 1:
            # An outage that was given up may hold after all, as with the help of a store.
            worst = found.covering(problem, problem.states.after_outages).worst
            covered = tuple(sorted({*covered, *(np.flatnonzero(worst[1:] <= SURELY_FEASIBLE) + 1)}))
            found = found.covering(problem, covered)
        optimum = optimum_of(problem, answer_of(problem, found, covered, self._effort))
        return Outcome(optimum, judged.solved)


def _worst_by_state(solved: Solved) -> np.ndarray:
    return np.abs(np.hstack(list(solved.local.excesses.values()))).max(axis=1)


def _without_ramps(solved: Solved) -> Solved:
    """With no excess on them."""
    excesses = solved.local.excesses
    excesses = excesses | {"ramp": np.zeros_like(excesses["ramp"])}
    return solved._replace(local=solved.local._replace(excesses=excesses))


def _without(states: tuple[int, ...], state: int) -> tuple[int, ...]:
    return tuple(each for each in states if each != state)


def _worth_adding(found: Candidate) -> list[int]:
    """The outages that break a limit and are not held, the worst first."""
    excess = found.margins.shortfall.copy()
    excess[[0, *found.whole_states]] = 0.0
    order = np.argsort(-excess, kind="stable")
    broken = order[excess[order] > SURELY_FEASIBLE].tolist()
    solved = [state for state in broken if state not in found.unsolved]
    if found.margins.problem.is_priced:
        return solved
    # Most hard limits that are broken are mended along with the worst, so few are added.
    return (solved or broken)[: max(2, len(found.whole_states))]
