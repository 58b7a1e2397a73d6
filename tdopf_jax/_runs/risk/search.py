"""The search: solve with margins, sample the dispatch, and choose the margins again.

The chance that it aims at falls step by step, so each step's samples describe the next dispatch
well. The dispatches on the way give the curve of cost against risk.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdopf_jax._grid import Grid
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._opf.driver import optimise
from tdopf_jax._opf.findings import solved_grid
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.result import Optimum
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.in_rounds import Guess, InRounds
from tdopf_jax._opf.settings import Convergence
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.estimates.statistics import chance
from tdopf_jax._runs.risk.counts import chance_to_aim_at
from tdopf_jax._runs.risk.limits import Forecast, Limits
from tdopf_jax._runs.risk.margins import margins_for
from tdopf_jax._runs.risk.sampling import FIRST_FOR_SEARCH, Samples
from tdopf_jax._runs.risk.tails import Tails

log = logging.getLogger("tdopf_jax")

_FIRST_AIM = 0.25
_FALL = 5.0
"""The factor by which the aim falls from one step to the next, at most."""
_EVENTS_ON_THE_WAY = 200
_FEWEST_KEPT = 64
_SOLVES_ON_THE_WAY = 2
_MOST_SOLVES_AT_THE_END = 8
_VERDICTS = 3
"""If one fails, its samples guide another try, and the next verdict has fresh ones."""
_RETREATS = 4
_BINDS = 1e-5
"""In p.u., how near to its margin a limit is when it binds."""
_OF_WIDTH = 0.98
"""The share of a limit's range that its margins may take."""


class Dispatch(NamedTuple):
    problem: Formulation
    """With its margins."""
    optimum: Optimum
    margins: np.ndarray
    grid: Grid
    """At its set-points."""
    forecast: Forecast


class Tested(NamedTuple):
    """A dispatch, and samples that played no part in choosing it."""

    dispatch: Dispatch
    tails: Tails

    @property
    def chance(self) -> np.ndarray:
        """That of being insecure, with the two ends of its 95% interval."""
        return chance(np.array(self.tails.insecure), np.array(self.tails.count))


class Found(NamedTuple):
    cheapest: Optimum
    verdict: Tested | None = None
    """It is None if there is no dispatch even without margins."""
    on_the_way: tuple[Tested, ...] = ()


@dataclass
class RiskSearch:
    asked: Formulation
    samples: Samples
    risk: float
    count: int
    """The samples of a verdict."""
    convergence: Convergence
    progress: Callable[[int, int], None] | None = None

    def found(self) -> Found:
        self._guess: Guess | None = None
        cheapest = self._optimum(self.asked)
        if not cheapest.has_dispatch:
            return Found(cheapest)
        self._problem = self._with_fixed_outages(cheapest)
        if len(self._problem.states) < len(self.asked.states):
            self._guess = None
            cheapest = self._optimum(self._problem)
        self._limits = Limits.of(self._problem)
        self._most = np.full(len(self._limits.row), np.inf)
        self._prices = np.zeros(len(self._most))
        self._drawn = FIRST_FOR_SEARCH
        dispatch = self._dispatch(self._problem, cheapest, margins=np.zeros(len(self._most)))
        self._note_prices(dispatch, weight=1.0)

        aim = chance_to_aim_at(self.risk, self.count)
        if not cheapest.covered.all():  # no margin secures an outage that had to be given up
            return Found(cheapest, self._tested(dispatch, self._for_verdict(0), aim))
        aims = _aims_down_to(aim)
        on_the_way: list[Tested] = []
        for step in aims:
            self._report(len(on_the_way), len(aims))
            on_the_way.append(self._sampled(dispatch, round(_EVENTS_ON_THE_WAY / step), step))
            dispatch = self._aimed_at(step, on_the_way[-1], _SOLVES_ON_THE_WAY)
        self._report(len(aims), len(aims))
        guide = self._sampled(dispatch, max(self.count, round(_EVENTS_ON_THE_WAY / aim)), aim)
        self._report(len(aims) + 1, len(aims))
        verdict = self._verdict(aim, guide, on_the_way)
        self._report(len(aims) + 2, len(aims))
        return Found(cheapest, verdict, tuple(on_the_way))

    def _report(self, done: int, aims: int) -> None:
        if self.progress is not None:
            self.progress(done, aims + 2)

    def _verdict(self, aim: float, guide: Tested, on_the_way: list[Tested]) -> Tested:
        for attempt in range(_VERDICTS if self.samples.draws.is_random else 1):
            dispatch = self._aimed_at(aim, guide, _MOST_SOLVES_AT_THE_END)
            tested = self._tested(dispatch, self._for_verdict(attempt), aim)
            is_stuck = guide.tails.chance(dispatch.forecast.spare) > self.risk
            if tested.chance[2] <= self.risk or is_stuck:
                break
            guide = tested
        # A risk that is out of reach gives the safest dispatch, which need not be the last.
        safest = min(on_the_way, key=lambda each: each.chance[2])
        if tested.chance[2] > self.risk and safest.chance[2] < tested.chance[1]:
            return self._tested(safest.dispatch, self._for_verdict(_VERDICTS), aim)
        return tested

    def _with_fixed_outages(self, cheapest: Optimum) -> Formulation:
        """The problem in which no outage is given up for the sake of a margin.

        It lacks those that the cheapest dispatch gave up, if that is accepted.
        """
        problem = self.asked
        covered = np.asarray(cheapest.covered)
        if not (covered | np.asarray(problem.states.excused)[1:]).all():
            return problem
        problem = problem.with_outages((np.flatnonzero(covered) + 1).tolist())
        return with_fields(problem, states=with_fields(problem.states, may_drop=False))

    def _for_verdict(self, attempt: int) -> range:
        """Without draws, the verdict has a file's odd rows, and the search its even ones."""
        if not self.samples.draws.is_random:
            return range(1, 2 * self.count, 2)
        return range(attempt * self.count, (attempt + 1) * self.count)

    def _sampled(self, dispatch: Dispatch, count: int, next_aim: float) -> Tested:
        if not self.samples.draws.is_random:
            return self._tested(dispatch, range(0, 2 * self.count, 2), next_aim)
        self._drawn += count
        return self._tested(dispatch, range(self._drawn - count, self._drawn), next_aim)

    def _tested(self, dispatch: Dispatch, numbers: range, next_aim: float) -> Tested:
        kept = max(round(1.5 * next_aim * len(numbers)), _FEWEST_KEPT)
        kept = max(min(kept, round(0.7 * len(numbers))), 1)
        tails = self.samples.tails(self._problem, dispatch.grid, dispatch.forecast, numbers, kept)
        log.info(
            f"At {dispatch.optimum.objective:.4f}, {tails.insecure:,} of {tails.count:,} samples "
            "are insecure."
        )
        return Tested(dispatch, tails)

    def _aimed_at(self, aim: float, guide: Tested, solves: int) -> Dispatch:
        """The cheapest dispatch with this chance, if its errors are like those of the `guide`."""
        dispatch = guide.dispatch
        tails = guide.tails
        if not dispatch.margins.any() and guide.chance[0] <= aim:
            return dispatch
        for turn in range(solves):
            spare = dispatch.forecast.spare
            loose = np.where(spare < dispatch.margins + _BINDS, 0.0, spare)
            margins = margins_for(aim, tails, self._prices, loose, self._most)
            dispatch = self._solved(self._within_widths(margins, dispatch), dispatch)
            # Prices jump between limits that bind together, so their mean is used.
            self._note_prices(dispatch, weight=1 / (turn + 2))
            expected = tails.chance(dispatch.forecast.spare)
            log.info(f"Aimed at {aim:.3g}: {dispatch.optimum.objective:.4f} and {expected:.3g}.")
            if turn >= solves // 2 and abs(expected / aim - 1) < 0.01:
                break
        return dispatch

    def _within_widths(self, margins: np.ndarray, near: Dispatch) -> np.ndarray:
        taken = self._limits.sum_over_sides(margins)
        room = _OF_WIDTH * near.forecast.width
        return margins * np.divide(room, taken, out=np.ones(len(room)), where=taken > room)

    def _solved(self, margins: np.ndarray, last: Dispatch) -> Dispatch:
        """The dispatch with these margins, or with less where they cannot be kept."""
        is_kept = np.maximum(last.margins, np.minimum(last.forecast.spare, margins))
        for _ in range(_RETREATS):
            problem = self._limits.narrowed(self._problem, margins)
            optimum = self._optimum(problem)
            if optimum.has_dispatch:
                return self._dispatch(problem, optimum, margins)
            lacking = self._limits.of_elements(optimum.faults, np.maximum)
            is_at_fault = (lacking > FEASIBLE) & (margins > is_kept)
            log.info(f"{is_at_fault.sum()} margins cannot be kept.")
            if is_at_fault.any():
                less = np.maximum(margins - 1.1 * lacking - _BINDS, is_kept)
                self._most = np.where(is_at_fault, less, self._most)
                margins = np.minimum(margins, self._most)
            else:
                margins = np.minimum(margins, (margins + is_kept) / 2)
        return last

    def _optimum(self, problem: Formulation) -> Optimum:
        method = InRounds(problem, Effort(self.convergence), self._guess)
        smooth = method.smooth_optimum()
        self._guess = smooth.guess() or self._guess
        return optimise(method, smooth)

    def _dispatch(self, problem: Formulation, optimum: Optimum, margins: np.ndarray) -> Dispatch:
        grid = solved_grid(problem, optimum.x, optimum.flow)
        return Dispatch(problem, optimum, margins, grid, Forecast.of(self._problem, grid))

    def _note_prices(self, dispatch: Dispatch, weight: float) -> None:
        """An element's shadow price goes to those of its sides and views that bind."""
        if not dispatch.optimum.converged:
            return
        limits = self._limits
        binds = dispatch.forecast.spare < dispatch.margins + _BINDS
        sharing = np.maximum(np.bincount(limits.element, binds)[limits.element], 1)
        prices = limits.of_elements(dispatch.optimum.shadow_prices, np.add) * binds / sharing
        self._prices += weight * (prices - self._prices)


def _aims_down_to(aim: float) -> list[float]:
    steps = int(np.ceil(np.log(_FIRST_AIM / aim) / np.log(_FALL)))
    return np.geomspace(_FIRST_AIM, aim, steps + 1).tolist() if steps > 0 else [aim]
