"""The one loop over contingencies: optimise, screen every outage, bring in the broken, repeat."""

import logging
from collections.abc import Iterable

import numpy as np

from tdopf_jax._opf.contingencies.candidate import CLEARLY_BROKEN, WITHIN_LIMITS, Candidate, best_of
from tdopf_jax._opf.contingencies.cuts import MOST_BUS_STATES, descend
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.local import Local, Operating, local_optimum
from tdopf_jax._opf.full_space.restriction import Restriction, unrestricted
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields

log = logging.getLogger("tdopf_jax")

_FEW_BUS_STATES = 400
"""So few are quicker to hold from the start than to screen."""
_BUS_STATES_A_ROUND = 4_500
_BISECTIONS = 10


class Securer:
    """Optimises against a working set of outage states, which grows until all of them hold."""

    def __init__(
        self,
        problem: Formulation,
        working: Iterable[int] = (),
        convergence: Convergence = Convergence(),  # noqa: B008
    ) -> None:
        self.problem, self.working, self.convergence = problem, list(working), convergence
        self.iterations = 0
        self._buses, self._hopeless = problem.grid.topology.n_bus, set[int]()
        if len(problem.states) * self._buses <= _FEW_BUS_STATES:
            self.working = list(range(1, len(problem.states)))
        if problem.violation_price is not None:
            del self.working[MOST_BUS_STATES // self._buses :]

    def against(
        self, states: Iterable[int], restriction: Restriction, near: Candidate | Operating | None
    ) -> Candidate:
        """The intact network and these states alone. The candidate is judged in every state."""
        held = tuple(states)
        if self.problem.solver_path == "jax":  # each number of states compiles the method again
            held += held[-1:] * ((1 << len(held).bit_length()) - 1 - len(held))
        start = near.start_for(held) if isinstance(near, Candidate) else near
        problem = self.problem.with_outages(held)
        local = self._solved(problem, restriction, start)
        if start is not None and local.status in (OpfStatus.STALLED, OpfStatus.INVALID_INPUT):
            local = self._solved(problem, restriction, None)
        if local.status == OpfStatus.STALLED and problem.heat is not None:
            # Heating moves the optimum little, but it can lead the first steps astray.
            unlimited = np.full(np.shape(problem.max_temperature), np.inf)
            cold = with_fields(problem, heat=None, max_temperature=unlimited, duration=None)
            if (first := self._solved(cold, restriction, None)).status == OpfStatus.CONVERGED:
                local = self._solved(problem, restriction, first.point)
        return Candidate.of(self.problem, local, held)

    def _solved(
        self, problem: Formulation, restriction: Restriction, start: Operating | None
    ) -> Local:
        local = local_optimum(problem, restriction, start, self.convergence)
        self.iterations += int(local.iterations)
        return local

    def optimum(
        self,
        restriction: Restriction | None = None,
        near: Candidate | Operating | None = None,
        until_conflict: bool = False,
    ) -> Candidate:
        """With `until_conflict`, it ends as soon as a priced state that it holds is violated."""
        restriction = restriction or unrestricted(self.problem)
        priced = self.problem.violation_price is not None
        while True:
            found = self.against(self.working, restriction, near)
            if found.local.status != OpfStatus.CONVERGED:
                if not (priced and self._give_up_unsolvable(found)):
                    return found
                continue
            worst = found.margins.by_state(np.maximum) - restriction.allowance
            broken = np.setdiff1d(
                np.flatnonzero(worst > WITHIN_LIMITS), [0, *self.working, *self._hopeless]
            )
            if priced and len(worst) > 1 and not until_conflict:
                log.info(
                    f"Holding {len(self.working)} of {len(worst) - 1} outages: objective "
                    f"{found.objective:.2f} $/h, and {len(broken)} others break a limit."
                )
            if not len(broken):
                return found
            unsolved = broken[np.isinf(worst[broken])].tolist()
            if priced and (1 + len(self.working) + len(broken)) * self._buses > MOST_BUS_STATES:
                return self._by_cuts(restriction, found)
            if until_conflict and (worst[self.working] > CLEARLY_BROKEN).any():
                return found
            # Most limits that are broken are mended along with the worst, unless they have a price.
            count = len(broken) if priced else max(2, len(self.working))
            count = max(_BUS_STATES_A_ROUND // self._buses, 2) if until_conflict else count
            solved = np.setdiff1d(broken, unsolved)
            # A state with no power flow comes last: a more cautious dispatch may give it one.
            added = solved[np.argsort(-worst[solved], kind="stable")].tolist()
            added = (added + unsolved if priced else added or unsolved)[:count]
            # So many new violations move the optimum far, and a flat start is then quicker.
            near = None if priced and len(added) > len(self.working) else found
            self.working += added

    def _give_up_unsolvable(self, failed: Candidate) -> bool:
        """Leave out the states that are short of power at any dispatch. Returns whether any is."""
        excesses = failed.local.excesses
        short = (np.abs(excesses["short_p"]) + np.abs(excesses["short_q"])).sum(axis=1)[1:]
        if failed.local.status != OpfStatus.INFEASIBLE or not (short > WITHIN_LIMITS).any():
            lost = set(failed.unsolved) & set(self.working)
        else:
            lost = set(np.array(failed.states)[short > 0.1 * short.max()].tolist())
        self._hopeless |= lost
        self.working = [state for state in self.working if state not in lost]
        return bool(lost)

    def _by_cuts(self, restriction: Restriction, found: Candidate) -> Candidate:
        """Whole networks are then kept only for states that had no power flow, and so no slopes."""
        self.working, tried, descended = [], set(self._hopeless), False
        while True:
            room = max(MOST_BUS_STATES // self._buses - 1 - len(self.working), 0)
            unsolved = [state for state in found.unsolved if state not in tried][:room]
            tried.update(unsolved)
            rescued = self._rescue(restriction, found, unsolved)
            if descended and rescued is found:
                return found
            found, iterations = descend(
                self.problem, restriction, rescued, tuple(self.working), self.convergence
            )
            self.iterations, descended = self.iterations + iterations, True
            self.working = list(dict.fromkeys([*self.working, *found.states]))

    def _rescue(self, restriction: Restriction, found: Candidate, unsolved: list[int]) -> Candidate:
        """A dispatch that gives some of these states a power flow, or else `found` itself."""
        for state in unsolved:
            log.info(
                f"Looking for a dispatch at which {self.problem.state_names[state]} has a power "
                "flow."
            )
            tried = self.against([*self.working, state], restriction, None)
            if tried.holds and len(tried.unsolved) < len(found.unsolved):
                self.working.append(state)
                found = tried
        return found

    def least_violating(
        self, found: Candidate, restriction: Restriction | None = None
    ) -> Candidate:
        """For a problem with no solution: the least by which all its limits must be widened."""
        restriction = (restriction or unrestricted(self.problem))._replace(unit_firmness=1.0)
        best = best_of(found, self.optimum(restriction))
        low, high = 0.0, best.forbidden
        for _ in range(_BISECTIONS if np.isfinite(high) and not best.holds else 0):
            middle = 0.5 * (low + high)
            tried = self.optimum(restriction._replace(allowance=middle))
            best = best_of(best, tried)
            low, high = (
                (low, middle) if tried.local.status == OpfStatus.CONVERGED else (middle, high)
            )
        return best
