"""The loop over outages: optimise, screen them all, bring in those that are broken, and repeat.

The working set is the outages that the programme holds as whole networks. Once that would be too
large, `Descent` takes over and holds them by cuts.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch
from tdopf_jax._opf.margins import ONLY_BINDING
from tdopf_jax._opf.near_limits import Filter
from tdopf_jax._opf.nlp.optimum import LocalOptimum, OperatingPoint
from tdopf_jax._opf.nlp.restriction import Restriction, unrestricted
from tdopf_jax._opf.remedies import NO_MOVES, Moves
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.descent import Descent
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.merit import Merit
from tdopf_jax._opf.scopf.pricing import with_faults
from tdopf_jax._opf.scopf.rows.selection import first_filter
from tdopf_jax._opf.scopf.stopping import Goal
from tdopf_jax._opf.scopf.whole_networks import Solvability

log = logging.getLogger("tdopf_jax")

Start = Candidate | OperatingPoint | None

_PRICE_IN_NODAL_PRICES = 300.0
"""Cuts hold a hard limit by a price of so many times the median nodal price. That is above nearly
every shadow price, so a limit is broken only where it must be."""
_PRICE_IN_UNSERVED = 100.0
"""It is also so many times the price of unserved power, of which a p.u. may raise a voltage by
only a hundredth."""
_PRICE_FACTORS = 1.0, 30.0, 900.0
"""That price is raised by each of these in turn, before hard limits are said to conflict."""
_OVER_DEAREST = 2.0
"""Once the limits hold, the price is lowered to so many times the highest shadow price."""


def with_high_price(problem: Formulation, intact: LocalOptimum, times: float = 1.0) -> Formulation:
    """A priced problem whose optimum is nearly always that of these hard limits, if any is."""
    nodal = max(float(np.median(np.abs(intact.price_p.sum(axis=0)))), 1e-3)
    price = times * _PRICE_IN_NODAL_PRICES * nodal * problem.grid.topology.base_mva
    if problem.remedies is not None and problem.remedies.unserved:
        price = max(price, times * _PRICE_IN_UNSERVED * problem.remedies.unserved[0][1])
    return replace(problem, violation_price=np.float64(price))


def _with_least_price(priced: Formulation, found: Candidate) -> Formulation:
    """With a price that is just high enough for the limits of this optimum to hold."""
    dearest = max(float(each[1:].max(initial=0.0)) for each in found.local.shadow_prices.values())
    given = float(np.asarray(priced.violation_price))
    price = np.clip(_OVER_DEAREST * dearest, given / _PRICE_IN_NODAL_PRICES, given)
    return replace(priced, violation_price=price)


def _unless_worse(last: Candidate, best: Candidate) -> Candidate:
    """The last candidate, or the best if that is clearly better. The best is then no optimum."""
    if has_dispatch(last.status) and not best.improves_on(last, sizes.SETTLED):
        return last
    at_limit = last.status == OpfStatus.ROUND_LIMIT
    status = OpfStatus.ROUND_LIMIT if at_limit else OpfStatus.ROUND_FAILED
    return replace(best, status=status, stationarity=np.nan)


def _all_hold(found: Candidate) -> bool:
    return bool(found.worst.max() <= SURELY_FEASIBLE)


class ConstraintGeneration:
    """Optimises against a working set of outage states, which grows until all the required hold."""

    def __init__(
        self,
        problem: Formulation,
        effort: Effort,
        required: Iterable[int] | None = None,
        working: Iterable[int] = (),
        any_will_do: bool = False,
    ) -> None:
        """By default every outage is required.

        If `any_will_do`, cuts stop at the first dispatch that holds, or once they show none does.
        """
        self.problem = problem
        self.effort = effort
        self._any_will_do = any_will_do
        most_bus_states = sizes.ROUGH_BUS_STATES if any_will_do else sizes.WHOLE_BUS_STATES
        if problem.needs_cuts:
            most_bus_states = 0
        self._most_working = max(most_bus_states // problem.grid.topology.n_bus - 1, 0)
        self._solvability = Solvability(effort)
        self._one_at_a_time: set[int] = set()
        """Priced states that had no power flow, and together made a solve fail."""
        self._last_by_cuts: Candidate | None = None
        self.required = list(problem.states.after_outages if required is None else required)
        self.working = self._first_working(working)

    @cached_property
    def _for_cuts(self) -> Filter:
        """All the screens share it, since it may hold a large table."""
        return first_filter(self.problem)

    def require(self, states: Iterable[int], working: Iterable[int]) -> None:
        self.required = list(states)
        self.working = self._first_working(working)

    def _first_working(self, working: Iterable[int]) -> list[int]:
        bus_states = (1 + len(self.required)) * self.problem.grid.topology.n_bus
        chosen = self.required if bus_states <= sizes.FEW_BUS_STATES else list(working)
        return chosen[: self._most_working]

    def is_too_large(self, outages: int) -> bool:
        """Whether so many outages are too many to hold as whole networks."""
        return outages > self._most_working

    def against(
        self, whole_states: Sequence[int], restriction: Restriction, near: Start
    ) -> Candidate:
        """The optimum with only these states in the programme, judged in all that are required."""
        start = near.start_for(whole_states) if isinstance(near, Candidate) else near
        moves = near.margins.moves if isinstance(near, Candidate) else NO_MOVES
        return self.judged(
            self.effort.solve(self.problem, whole_states, restriction, start), whole_states, moves
        )

    def judged(
        self, local: LocalOptimum, whole_states: Sequence[int], moves: Moves = NO_MOVES
    ) -> Candidate:
        may_need_cuts = self.is_too_large(len(self.required))
        found = Candidate.of(
            self.problem,
            local,
            whole_states,
            self.required,
            keeping=self._for_cuts if may_need_cuts else ONLY_BINDING,
            moves=moves,
            deadline=self.effort.deadline_for_actions,
        )
        self.effort.offer(found)
        return found

    def optimum(self, restriction: Restriction | None = None, near: Start = None) -> Candidate:
        """Runs the rounds to their end. With a price, the best round's dispatch is never lost."""
        best = None
        for found in self.rounds(restriction or unrestricted(self.problem), near):
            if not (self.problem.is_priced and has_dispatch(found.status) and found.holds):
                continue
            if best is None or found.improves_on(best):
                best = found
            if self.required and found.learned is None:
                self._report(found)
        return found if best is None else _unless_worse(found, best)

    def _report(self, found: Candidate) -> None:
        broken = np.count_nonzero(
            np.delete(found.worst, [0, *found.whole_states]) > SURELY_FEASIBLE
        )
        objective = self.problem.objective.unit.amount(found.objective, decimals=2)
        log.info(
            f"Holding {len(found.whole_states)} of {len(self.required)} outages: objective "
            f"{objective}, and {broken} others break a limit."
        )

    def rounds(
        self, restriction: Restriction, near: Start = None, checked: Candidate | None = None
    ) -> Iterator[Candidate]:
        """Each round's candidate, of which the last is the answer.

        `checked` is an optimum that has been screened already, which can spare the first solve.
        """
        for earlier in (near, checked, self._last_by_cuts):
            if isinstance(earlier, Candidate) and earlier.learned is not None:
                yield self._by_cuts(restriction, earlier)
                return
        for _ in range(sizes.MOST_ROUNDS):
            if checked is None or set(checked.whole_states) != set(self.working):
                found = self.against(self.working, restriction, near)
            else:
                found = checked
            if not found.is_optimal and self.problem.is_priced and self.working:
                # Whatever keeps the intact network's limits is an answer to a priced problem.
                checked = checked or self.against((), restriction, None)
                if checked.is_optimal and self._set_aside_unsolved(checked):
                    continue
                found = self._by_cuts(restriction, checked) if checked.is_optimal else checked
            if not found.is_optimal or found.learned is not None:
                yield found
                return

            checked = found
            broken = self._broken(found)
            # Most hard limits that are broken are mended along with the worst, so few are added.
            most = len(broken) if self.problem.is_priced else max(2, len(self.working))
            if broken and self.is_too_large(len(self.working) + len(broken[:most])):
                yield self._by_cuts(restriction, found)
                return
            yield found
            if not (added := self._next_states(found, broken)[:most]):
                return
            # Many new priced violations move the optimum far, and a flat start is then quicker.
            moves_far = self.problem.is_priced and len(added) > len(self.working)
            near = None if moves_far else found
            self.working += added
        yield replace(checked or found, status=OpfStatus.ROUND_LIMIT)

    def _broken(self, found: Candidate) -> list[int]:
        """The states outside the working set that break a limit, the worst first."""
        excess = found.margins.shortfall.copy()
        excess[[0, *self.working, *(self._solvability.given_up & found.unsolved)]] = 0.0
        order = np.argsort(-excess, kind="stable")
        return order[excess[order] > SURELY_FEASIBLE].tolist()

    def _next_states(self, found: Candidate, broken: list[int]) -> list[int]:
        """Those to add. One with no power flow comes last: a more cautious dispatch may mend it."""
        lost = found.unsolved
        solved = [state for state in broken if state not in lost]
        unsolved = [state for state in broken if state in lost]
        if not self.problem.is_priced:
            return solved or unsolved
        unsolved = [state for state in unsolved if self._can_have_flow(state)]
        together = [state for state in unsolved if state not in self._one_at_a_time]
        return solved + together or unsolved[:1]

    def _can_have_flow(self, state: int) -> bool:
        return self._solvability.is_possible(self.problem, state)

    def _set_aside_unsolved(self, checked: Candidate) -> bool:
        """After a priced solve has failed, takes the states to blame out of the working set.

        Only one that had no power flow at the last dispatch can be. Returns whether there was any.
        """
        lost = checked.unsolved
        suspects = [state for state in self.working if state in lost]
        removed = [state for state in suspects if not self._can_have_flow(state)] or suspects
        if len(removed) == 1:
            self._solvability.given_up.update(removed)
        else:
            self._one_at_a_time.update(removed)
        self.working = [state for state in self.working if state not in removed]
        return bool(removed)

    def _by_cuts(self, restriction: Restriction, found: Candidate) -> Candidate:
        if self.problem.is_priced:
            found = self._descend(self.problem, restriction, found, Goal.LEAST_OBJECTIVE)
        else:
            found = self._hard_limits_by_cuts(restriction, found)
            if found.is_optimal and not _all_hold(found):
                return self._at_fault(restriction, found)
        if found.is_optimal:
            self._last_by_cuts = found
        return found

    def _hard_limits_by_cuts(self, restriction: Restriction, found: Candidate) -> Candidate:
        first = found.local
        goal = Goal.CHEAPEST_THAT_HOLDS
        for times in _PRICE_FACTORS[:1] if self._any_will_do else _PRICE_FACTORS:
            priced = with_high_price(self.problem, first, times)
            found = self._descend(priced, restriction, found, goal)
            if not found.is_optimal or found.unsolved or _all_hold(found):
                break
        if found.is_optimal and _all_hold(found) and not self._any_will_do:
            # A high price magnifies the cuts' errors, which has kept the last steps short.
            finer = self._descend(_with_least_price(priced, found), restriction, found, goal)
            if finer.is_optimal and _all_hold(finer):
                found = finer
        return found.covering(self.problem, self.required)

    def _descend(
        self, priced: Formulation, restriction: Restriction, first: Candidate, goal: Goal
    ) -> Candidate:
        descent = Descent(
            problem=priced,
            effort=self.effort,
            restriction=restriction,
            required=self.required,
            solvability=self._solvability,
            goal=Goal.ANY_THAT_HOLDS if self._any_will_do else goal,
            merit=Merit(priced, restriction),
        )
        # Networks that an earlier descent held were near collapse. A working set's were not.
        near_collapse = first.whole_states if first.learned else ()
        return descent.run(first, [state for state in near_collapse if state in self.required])

    def _at_fault(self, restriction: Restriction, found: Candidate) -> Candidate:
        """Says why the limits cannot hold. A state with no power flow needs its network."""
        if found.unsolved and not self._any_will_do:
            alone = self.against([min(found.unsolved)], restriction, None)
            if not alone.is_optimal:
                return alone
        return with_faults(found)
