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
from tdopf_jax._runs.risk.margins import margins_for, shifted_for
from tdopf_jax._runs.risk.tails import Tails
from tdopf_jax._security.tariff import Tariff

log = logging.getLogger("tdopf_jax")

_MOST_SOLVES = 4
_ROUGHLY = 0.1
"""The relative error that will do before the last step, in a chance and in its cost."""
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

    @property
    def is_by_cuts(self) -> bool:
        """An optimum that holds its outages as whole networks has a stationarity of 0."""
        return bool(self.optimum.stationarity != 0)

    @property
    def loose(self) -> np.ndarray:
        """By limit, what it has to spare without the help of its margin."""
        return np.where(self.binds, 0.0, self.forecast.spare)


class Dispatcher:
    """It learns what each limit's margin costs, and how large it can be."""

    def __init__(self, asked: Formulation, convergence: Convergence) -> None:
        self._convergence = convergence
        # Any violation makes a scenario insecure, so none may be paid for.
        criteria = with_fields(asked.criteria, tariff=Tariff())
        asked = with_fields(asked, violation_price=None, criteria=criteria)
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

    def shared_anew(self, aim: float, dispatch: Dispatch, tails: Tails) -> Dispatch:
        """One with roughly this chance, if its errors are the `tails` of the given `dispatch`."""
        found = [dispatch]
        for turn in range(_MOST_SOLVES):
            earlier = found[-1]
            margins = margins_for(aim, tails, self._prices, earlier.loose, self._most)
            latest = self._solved(margins, earlier)
            found.append(latest)
            # Prices jump between limits that bind together, so their mean is used.
            self._note_prices(latest, weight=1 / (turn + 2))
            moved = abs(latest.objective - earlier.objective)
            price_of_safety = abs(latest.objective - float(self.cheapest.objective))
            # A solve by cuts is slow, and too rough for its cost to settle.
            if moved <= _ROUGHLY * price_of_safety or (latest.is_by_cuts and turn):
                break
        return self.shifted(aim, _best(found, aim * (1 + _ROUGHLY), tails), tails, within=_ROUGHLY)

    def shifted(self, aim: float, dispatch: Dispatch, tails: Tails, within: float) -> Dispatch:
        """One with this chance and the same shares of it. `within` is the error that will do."""
        near_enough = max(within * aim, 1.5 / tails.count)
        found = [dispatch]
        asked = aim
        for turn in range(_MOST_SOLVES):
            expected = tails.chance(found[-1].forecast.spare)
            log.info(f"Aimed at a chance of {aim:.3g}: {found[-1].objective:.4f}, {expected:.3g}.")
            if abs(expected - aim) <= near_enough:
                break
            if turn:  # the limits that do not bind have moved too
                asked *= np.clip(aim / max(expected, near_enough), 0.5, 2.0)
            margins = shifted_for(asked, tails, dispatch.margins, dispatch.loose, self._most)
            found.append(self._solved(margins, found[-1]))
            if found[-1].objective == found[-2].objective:
                break
        return _best(found, aim + near_enough, tails)

    def between(self, risky: Dispatch, safe: Dispatch) -> Dispatch:
        """One whose margins are halfway between theirs."""
        return self._solved((risky.margins + safe.margins) / 2, safe)

    def _within_widths(self, margins: np.ndarray, near: Dispatch) -> np.ndarray:
        taken = self._limits.sum_over_sides(margins)
        room = _OF_WIDTH * near.forecast.width
        return margins * np.divide(room, taken, out=np.ones(len(room)), where=taken > room)

    def _solved(self, margins: np.ndarray, last: Dispatch) -> Dispatch:
        """The dispatch with these margins, or with less where they cannot be kept."""
        margins = self._within_widths(margins, last)
        attainable = np.clip(last.forecast.spare, 0.0, margins)  # the last dispatch keeps these
        for turn in range(_RETREATS):
            problem = self._limits.narrowed(self.problem, margins)
            optimum = self._optimum(problem)
            if optimum.feasible or (optimum.has_dispatch and not self.cheapest.feasible):
                return self._dispatch(problem, optimum, margins)
            lacking = self._limits.of_elements(optimum.faults, np.maximum)
            is_at_fault = (lacking > FEASIBLE) & (margins > attainable)
            log.info(f"Some margins cannot be kept, and {is_at_fault.sum()} are to blame.")
            # A margin that is cut by just what it lacks may fail again, so each turn cuts more.
            less = np.maximum(margins - 1.1 * 2**turn * lacking - _BINDS, attainable)
            self._most = np.where(is_at_fault, less, self._most)
            margins = np.minimum(margins, self._most)
            if turn > 1 or not is_at_fault.any():
                margins = (margins + attainable) / 2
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


def _best(found: list[Dispatch], chance: float, tails: Tails) -> Dispatch:
    """The cheapest that is within the chance, or else the safest."""
    return min(
        found, key=lambda each: (max(tails.chance(each.forecast.spare), chance), each.objective)
    )


def _with_fixed_outages(problem: Formulation, cheapest: Optimum) -> Formulation:
    """The problem in which no outage is given up for the sake of a margin.

    Those that the cheapest dispatch gave up under `accept_unsecured` are left out, so the risk
    does not count them.
    """
    covered = np.asarray(cheapest.covered)
    if not cheapest.has_dispatch or not (covered | np.asarray(problem.states.excused)[1:]).all():
        return problem
    problem = problem.with_outages((np.flatnonzero(covered) + 1).tolist())
    return with_fields(problem, states=with_fields(problem.states, may_drop=False))
