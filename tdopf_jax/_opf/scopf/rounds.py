"""The one loop over outages: optimise, screen them all, bring in the broken, and repeat."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch, is_optimal
from tdopf_jax._opf.nlp.programme import LocalOptimum, OperatingPoint
from tdopf_jax._opf.nlp.restriction import Restriction, unrestricted
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate, Effort, best_of
from tdopf_jax._opf.scopf.descent import descend
from tdopf_jax._opf.scopf.linearisation import NEAR
from tdopf_jax._security.tolerances import BINDING, SURELY_FEASIBLE

log = logging.getLogger("tdopf_jax")

Start = Candidate | OperatingPoint | None


def _unless_worse(last: Candidate, best: Candidate) -> Candidate:
    """The best checked dispatch is never thrown away. One that is not the last is no optimum."""
    if has_dispatch(last.status) and not best.improves_on(last, sizes.SETTLED):
        return last
    at_limit = last.status == OpfStatus.ROUND_LIMIT
    status = OpfStatus.ROUND_LIMIT if at_limit else OpfStatus.ROUND_FAILED
    return replace(best, status=status, linearised=best.linearised or (), stationarity=np.nan)


class ConstraintGeneration:
    """Optimises against a working set of outage states, which grows until all the required hold."""

    def __init__(
        self,
        problem: Formulation,
        effort: Effort,
        required: Iterable[int] | None = None,
        working: Iterable[int] = (),
    ) -> None:
        """By default every outage is required."""
        self.problem, self.effort = problem, effort
        self._buses = problem.grid.topology.n_bus
        self._has_flow_alone: dict[int, bool] = {}
        self._one_at_a_time, self._given_up = set[int](), set[int]()
        """These two are priced states that had no power flow, and spoilt a round."""
        self.require(problem.states.after_outages if required is None else required, working)

    def require(self, states: Iterable[int], working: Iterable[int]) -> None:
        self.required, self.working = list(states), list(working)
        if (1 + len(self.required)) * self._buses <= sizes.FEW_BUS_STATES:
            self.working = list(self.required)
        if self.problem.is_priced:
            del self.working[sizes.MOST_BUS_STATES // self._buses :]

    def _is_too_large(self, outages: int) -> bool:
        return self.problem.is_priced and (1 + outages) * self._buses > sizes.MOST_BUS_STATES

    def against(self, held: Sequence[int], restriction: Restriction, near: Start) -> Candidate:
        """With these states alone in the programme. It is judged in all that are required."""
        start = near.start_for(held) if isinstance(near, Candidate) else near
        return self.judged(self.effort.solve(self.problem, held, restriction, start), held)

    def judged(self, local: LocalOptimum, held: Sequence[int]) -> Candidate:
        within = NEAR if self._is_too_large(len(self.required)) else BINDING
        return Candidate.of(self.problem, local, held, self.required, within)

    def optimum(self, restriction: Restriction | None = None, near: Start = None) -> Candidate:
        """With a price, every round gives a dispatch, and the best of them is never lost."""
        best = None
        for found in self.rounds(restriction or unrestricted(self.problem), near):
            if not (self.problem.is_priced and has_dispatch(found.status) and found.holds):
                continue
            best = found if best is None or found.improves_on(best) else best
            if self.required and found.linearised is None:
                broken = np.count_nonzero(
                    np.delete(found.worst, [0, *found.held]) > SURELY_FEASIBLE
                )
                log.info(
                    f"Holding {len(found.held)} of {len(self.required)} outages: objective "
                    f"{found.objective:.2f} $/h, and {broken} others break a limit."
                )
        return found if best is None else _unless_worse(found, best)

    def rounds(
        self,
        restriction: Restriction,
        near: Start = None,
        most_added: int | None = None,
        checked: Candidate | None = None,
    ) -> Iterator[Candidate]:
        """Each round's candidate, of which the last is the answer. `checked` is an earlier one."""
        for _ in range(sizes.MOST_ROUNDS):
            if checked is None or set(checked.held) != set(self.working):
                found = self.against(self.working, restriction, near)
            else:
                found = checked
            if not found.is_optimal and self.problem.is_priced and self.working:
                # Whatever keeps the intact network's limits is an answer to a priced problem.
                found = checked = checked or self.against((), restriction, None)
                if checked.is_optimal and self._set_aside_unsolved(checked):
                    continue
                if checked.is_optimal:
                    found = self._by_cuts(restriction, checked)
            if not found.is_optimal or found.linearised is not None:
                yield found
                return

            checked, broken = found, self._broken(found, restriction)
            if broken and self._is_too_large(len(self.working) + len(broken)):
                yield self._by_cuts(restriction, found)
                return
            yield found
            if not (added := self._next_states(found, broken)[:most_added]):
                return
            # So many priced violations move the optimum far, and a flat start is then quicker.
            near = None if self.problem.is_priced and len(added) > len(self.working) else found
            self.working += added
        yield replace(found, status=OpfStatus.ROUND_LIMIT)

    def _broken(self, found: Candidate, restriction: Restriction) -> list[int]:
        """The states outside the working set that break a limit, the worst first."""
        excess = found.worst - restriction.allowance
        excess[[0, *self.working, *(self._given_up & found.unsolved)]] = 0.0
        order = np.argsort(-excess, kind="stable")
        return order[excess[order] > SURELY_FEASIBLE].tolist()

    def _next_states(self, found: Candidate, broken: list[int]) -> list[int]:
        """A state with no power flow comes last: a more cautious dispatch may give it one."""
        lost = found.unsolved
        solved = [state for state in broken if state not in lost]
        unsolved = [state for state in broken if state in lost]
        if not self.problem.is_priced:
            # Most limits that are broken are mended along with the worst.
            return (solved or unsolved)[: max(2, len(self.working))]
        unsolved = [state for state in unsolved if self._can_have_flow(state)]
        together = [state for state in unsolved if state not in self._one_at_a_time]
        return solved + together or unsolved[:1]

    def _can_have_flow(self, state: int) -> bool:
        if state not in self._has_flow_alone:
            self._announce_rescue(state)
            alone = self.effort.solve(self.problem, [state], unrestricted(self.problem), None)
            self._has_flow_alone[state] = bool(is_optimal(alone.status))
        if not self._has_flow_alone[state]:
            self._given_up.add(state)
        return self._has_flow_alone[state]

    def _announce_rescue(self, state: int) -> None:
        name = self.problem.state_names[state]
        log.info(f"Looking for a dispatch at which {name} has a power flow.")

    def _set_aside_unsolved(self, checked: Candidate) -> bool:
        """After a round has failed. Only a state with no power flow at the last dispatch can have
        left it without a solution. Returns whether any is held.
        """
        lost = checked.unsolved
        suspects = [state for state in self.working if state in lost]
        removed = [state for state in suspects if not self._can_have_flow(state)] or suspects
        (self._given_up if len(removed) == 1 else self._one_at_a_time).update(removed)
        self.working = [state for state in self.working if state not in removed]
        return bool(removed)

    def _by_cuts(self, restriction: Restriction, found: Candidate) -> Candidate:
        """Whole networks are then kept only for states that had no power flow, and so no slopes."""
        self.working, tried, best = [], set(self._given_up), found
        while True:
            room = max(sizes.MOST_BUS_STATES // self._buses - 1 - len(self.working), 0)
            unsolved = sorted(found.unsolved - tried)[:room]
            tried.update(unsolved)
            rescued = self._rescue(restriction, found, unsolved)
            if found.linearised is not None and rescued is found:
                return _unless_worse(found, best)
            found, checked = descend(
                self.problem, self.effort, restriction, rescued, self.required, self.working
            )
            best = best_of(checked, best)
            self.working = list(dict.fromkeys([*self.working, *found.held]))

    def _rescue(self, restriction: Restriction, found: Candidate, unsolved: list[int]) -> Candidate:
        """A dispatch that gives some of these states a power flow, or else `found` itself."""
        for state in unsolved:
            self._announce_rescue(state)
            held = [*self.working, state]
            local = self.effort.solve(self.problem, held, restriction, None)
            if not is_optimal(local.status):
                continue
            tried = self.judged(local, held)
            if tried.holds and len(tried.unsolved) < len(found.unsolved):
                self.working, found = held, tried
        return found
