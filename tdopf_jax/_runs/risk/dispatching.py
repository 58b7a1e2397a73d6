"""Dispatches with margins: the cheapest whose chance, by some earlier samples, is a given one."""

import logging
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
from tdopf_jax._runs.risk.limits import Forecast, Limits
from tdopf_jax._runs.risk.margins import margins_for
from tdopf_jax._runs.risk.tails import Tails

log = logging.getLogger("tdopf_jax")

_MOST_SOLVES = 6
"""For one aim. They stop once the chance and the price of safety have both settled."""
_RETREATS = 6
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

    @property
    def objective(self) -> float:
        return float(self.optimum.objective)

    @property
    def binds(self) -> np.ndarray:
        """By limit."""
        return self.forecast.spare < self.margins + _BINDS


class Dispatcher:
    """It learns what each limit's margin costs, and how large it can be."""

    def __init__(self, asked: Formulation, convergence: Convergence) -> None:
        self._convergence = convergence
        self._guess: Guess | None = None
        self.cheapest = self._optimum(asked)
        self.problem = _with_fixed_outages(asked, self.cheapest)
        if len(self.problem.states) < len(asked.states):
            self._guess = None
            self.cheapest = self._optimum(self.problem)
        self._limits = Limits.of(self.problem)
        self._most = np.full(len(self._limits.row), np.inf)
        self._prices = np.zeros(len(self._most))

    def without_margins(self) -> Dispatch:
        dispatch = self._dispatch(self.problem, self.cheapest, np.zeros(len(self._most)))
        self._note_prices(dispatch, weight=1.0)
        return dispatch

    def aimed_at(self, aim: float, dispatch: Dispatch, tails: Tails, within: float) -> Dispatch:
        """The `tails` are those of this `dispatch`. `within` is the relative error that will do."""
        near_enough = max(within * aim, 1.5 / tails.count)
        found = [dispatch]
        for turn in range(_MOST_SOLVES):
            earlier = found[-1]
            loose = np.where(earlier.binds, 0.0, earlier.forecast.spare)
            margins = margins_for(aim, tails, self._prices, loose, self._most)
            latest = self._solved(self._within_widths(margins, earlier), earlier)
            found.append(latest)
            # Prices jump between limits that bind together, so their mean is used.
            self._note_prices(latest, weight=1 / (turn + 2))
            expected = tails.chance(latest.forecast.spare)
            log.info(f"Aimed at a chance of {aim:.3g}: {latest.objective:.4f} for {expected:.3g}.")
            moved = abs(latest.objective - earlier.objective)
            enough = within * abs(latest.objective - float(self.cheapest.objective))
            is_at_aim = abs(expected - aim) <= near_enough
            # A solve by cuts is slow, and too rough for its cost to settle.
            is_by_cuts = latest.optimum.stationarity != 0
            if moved <= within * enough or (is_at_aim and (moved <= enough or is_by_cuts)):
                break

        def safest_then_cheapest(each: Dispatch) -> tuple[float, float]:
            return max(tails.chance(each.forecast.spare), aim + near_enough), each.objective

        return min(found, key=safest_then_cheapest)

    def _within_widths(self, margins: np.ndarray, near: Dispatch) -> np.ndarray:
        taken = self._limits.sum_over_sides(margins)
        room = _OF_WIDTH * near.forecast.width
        return margins * np.divide(room, taken, out=np.ones(len(room)), where=taken > room)

    def _solved(self, margins: np.ndarray, last: Dispatch) -> Dispatch:
        """The dispatch with these margins, or with less where they cannot be kept."""
        is_kept = np.clip(last.forecast.spare, 0.0, margins)
        for turn in range(_RETREATS):
            problem = self._limits.narrowed(self.problem, margins)
            optimum = self._optimum(problem)
            if optimum.feasible or (optimum.has_dispatch and not self.cheapest.feasible):
                return self._dispatch(problem, optimum, margins)
            lacking = self._limits.of_elements(optimum.faults, np.maximum)
            is_at_fault = (lacking > FEASIBLE) & (margins > is_kept)
            log.info(f"Some margins cannot be kept, and {is_at_fault.sum()} are to blame.")
            less = np.maximum(margins - 1.1 * 2**turn * lacking - _BINDS, is_kept)
            self._most = np.where(is_at_fault, less, self._most)
            margins = np.minimum(margins, self._most)
            if turn > 1 or not is_at_fault.any():
                margins = (margins + is_kept) / 2
        return last

    def _optimum(self, problem: Formulation) -> Optimum:
        method = InRounds(problem, Effort(self._convergence), self._guess)
        smooth = method.smooth_optimum()
        self._guess = smooth.guess() or self._guess
        return optimise(method, smooth)

    def _dispatch(self, problem: Formulation, optimum: Optimum, margins: np.ndarray) -> Dispatch:
        grid = solved_grid(problem, optimum.x, optimum.flow)
        return Dispatch(problem, optimum, margins, grid, Forecast.of(self.problem, grid))

    def _note_prices(self, dispatch: Dispatch, weight: float) -> None:
        """An element's shadow price goes to those of its sides and views that bind."""
        if not dispatch.optimum.converged:
            return
        limits = self._limits
        sharing = np.maximum(np.bincount(limits.element, dispatch.binds)[limits.element], 1)
        by_element = limits.of_elements(dispatch.optimum.shadow_prices, np.add)
        self._prices += weight * (by_element * dispatch.binds / sharing - self._prices)


def _with_fixed_outages(problem: Formulation, cheapest: Optimum) -> Formulation:
    """The problem in which no outage is given up for the sake of a margin.

    It lacks those that the cheapest dispatch gave up, if that is accepted.
    """
    covered = np.asarray(cheapest.covered)
    if not cheapest.has_dispatch or not (covered | np.asarray(problem.states.excused)[1:]).all():
        return problem
    problem = problem.with_outages((np.flatnonzero(covered) + 1).tolist())
    return with_fields(problem, states=with_fields(problem.states, may_drop=False))
