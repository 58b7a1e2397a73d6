"""Priced outages on a large network, by sequential linearisation of the limits that matter.

The intact network stays exact. Each control moves within its own trust radius, which shrinks when
it turns back and grows while it keeps going. Where few outages matter, the rest are screened now
and then.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate, Effort, best_of
from tdopf_jax._opf.scopf.linearisation import NEAR, Linearisation

log = logging.getLogger("tdopf_jax")

_FIRST_RADIUS, _PROBING_RADIUS, _LEAST_RADIUS = 0.25, 0.01, 1e-5
"""Shares of each control's range: to begin with, to measure stationarity, and to give up at."""
_FIRST_SWING = 0.2
"""At first no one control may move a limit by more p.u., since flows are curved in the voltages."""
_ROUNDS_BETWEEN_SCREENS = 6
"""A screen of every outage costs several rounds, and seldom finds anything new."""
_GOOD_FIT, _POOR_FIT = 0.5, 0.25
"""Shares of the predicted fall in the objective that came true."""
_GROWTH, _SHRINKING, _POOR_FIT_SHRINKING, _EXPLAINED_SHRINKING = 2.0, 0.5, 0.7, 0.9
"""Of the radius. A miss that new cuts explain is no fault of the radius, so it hardly shrinks."""
_PATIENCE = 5
"""It has converged when so many rounds together gain next to nothing. One alone may be refused."""


class _Descent:
    def __init__(
        self,
        problem: Formulation,
        effort: Effort,
        restriction: Restriction,
        centre: Candidate,
        required: Sequence[int],
        whole: tuple[int, ...],
    ) -> None:
        """`whole` states are held as networks."""
        self.problem, self.effort, self.restriction = problem, effort, restriction
        self.required, self.whole = required, whole
        self.price, self.base = float(np.asarray(problem.violation_price)), problem.layout.base
        self.kept = np.zeros(0, int)
        self._linearise_at(centre)
        self.span = np.asarray(problem.upper - problem.lower)
        self.steepest = np.abs(self.at.slopes(self.at.chosen)).max(axis=0, initial=1e-9)
        self.radius = np.minimum(
            _FIRST_RADIUS * self.span, _FIRST_SWING * self.base / self.steepest
        )
        self.last_move, self.history = np.zeros(len(self.span)), list[float]()
        self.watched: np.ndarray | None = None
        """The states that are solved in every round; None for all."""

    def _linearise_at(self, centre: Candidate) -> None:
        self.at = Linearisation(self.problem, centre, self.whole, self.kept)

    def _remember_screened(self) -> None:
        self.screened = self.at.centre, self.radius.copy()
        """The last point at which every state was solved, and the radius there."""

    def _step(
        self, radius: np.ndarray, screened: Sequence[int] | np.ndarray
    ) -> tuple[Candidate, float]:
        """The model's optimum within the radius, and the objective that it promises there."""
        centre, cuts = self.at.centre, self.at.cuts()
        within = self.restriction._replace(
            lower=np.maximum(self.restriction.lower, centre.x - radius),
            upper=np.minimum(self.restriction.upper, centre.x + radius),
        )
        start = centre.start_for(self.whole)
        local = self.effort.solve(self.problem, self.whole, within, start, (cuts,))
        tried = Candidate.of(self.problem, local, self.whole, screened, NEAR)
        in_whole = tried.margins.outcome.summed[list(self.whole)]
        violation = in_whole[np.isfinite(in_whole)].sum()
        violation += cuts.violation(self.problem, local.point)
        return tried, float(local.cost) + self.price * violation

    def advance(self) -> OpfStatus | None:
        """One round. If there is no more to gain in the states that are watched, it says why."""
        at, centre = self.at, self.at.centre
        screened = self.required if self.watched is None else self.watched
        tried, promised = self._step(self.radius, screened)
        predicted, actual = centre.objective - promised, centre.objective - tried.objective
        sound = tried.is_optimal and tried.holds
        lost = sorted(tried.unsolved - centre.unsolved)
        if sound and self._hold_whole(lost, centre):
            return None
        sound = sound and not lost
        if sound and tried.rank < centre.rank:
            self._adapt_radius(tried.x - centre.x, actual, predicted)
            self.kept = at.binding(tried.local)
            self._linearise_at(at.with_prices(tried))
        else:
            unforeseen = self.price * at.learn_from(tried, at.binding(tried.local))
            explained = sound and unforeseen > _GOOD_FIT * (predicted - actual)
            self.radius *= _EXPLAINED_SHRINKING if explained else _SHRINKING

        objective = self.at.centre.objective
        self.history.append(objective)
        if not sound:
            has_collapsed = np.all(self.radius <= _LEAST_RADIUS * self.span)
            return OpfStatus.ROUND_FAILED if has_collapsed else None
        least = sizes.SETTLED * abs(objective)
        flat = len(self.history) > _PATIENCE and self.history[-1 - _PATIENCE] - objective < least
        return OpfStatus.CONVERGED if (flat and actual > 0) or predicted < least / 100 else None

    def _adapt_radius(self, move: np.ndarray, actual: float, predicted: float) -> None:
        at_edge, turned = np.abs(move) > 0.9 * self.radius, move * self.last_move < 0
        keeps_going = _GROWTH if actual > _GOOD_FIT * predicted else 1.0
        self.radius *= np.where(at_edge, np.where(turned, _SHRINKING, keeps_going), 1.0)
        self.radius *= _POOR_FIT_SHRINKING if actual < _POOR_FIT * predicted else 1.0
        self.last_move = move

    def _hold_whole(self, lost: list[int], centre: Candidate) -> bool:
        """No slope warns that a state is about to lose its power flow, but its own network does."""
        room = sizes.MOST_BUS_STATES // self.problem.grid.topology.n_bus - 1 - len(self.whole)
        if not lost or set(lost) & set(self.whole) or len(lost) > room:
            return False
        self.whole += tuple(lost)
        self._linearise_at(centre)
        return True

    def screen(self) -> bool:
        """Solve the states that are not watched. Returns whether they add nothing."""
        if self.watched is None:
            return True
        seen, (before, radius) = self.at.centre, self.screened
        found = seen.covering(self.problem, self.required)
        if self._hold_whole(sorted(found.unsolved - before.unsolved), before):
            log.info("An outage has lost its power flow. Going back to where it had one.")
            self.radius, settled = radius, False
        else:
            self._linearise_at(found)
            settled = found.objective - seen.objective < sizes.SETTLED * abs(seen.objective)
        self.watched = np.union1d(self.watched, self.at.states)
        self._remember_screened()
        if not settled:
            self.history.clear()
        return settled

    def narrow(self) -> None:
        if self.watched is None and len(self.at.states) < (1 + len(self.required)) / 3:
            self.watched = self.at.states
            self._remember_screened()

    def stationarity(self) -> float:
        radius = _PROBING_RADIUS * np.minimum(self.span, self.base / self.steepest)
        objective, promised = self.at.centre.objective, self._step(radius, self.whole)[1]
        return max(objective - promised, 0.0) / max(abs(objective), 1.0)


def descend(
    problem: Formulation,
    effort: Effort,
    restriction: Restriction,
    first: Candidate,
    required: Sequence[int],
    whole: Sequence[int],
) -> tuple[Candidate, Candidate]:
    """Its last point, with the reason for stopping, and the best that was checked in every
    `required` state. They differ only if a screen found what the rounds before it had missed.
    """
    if first.margins.within < NEAR:
        first = Candidate.of(problem, first.local, first.held, required, NEAR)
    best = first
    descent = _Descent(problem, effort, restriction, first, required, tuple(whole))
    for count in range(1, sizes.MOST_ROUNDS + 1):
        descent.narrow()
        ending = descent.advance()
        is_due = count % _ROUNDS_BETWEEN_SCREENS == 0 or count == sizes.MOST_ROUNDS
        if ending is not None or is_due or descent.watched is None:
            ending = ending if descent.screen() else None
            best = best_of(descent.at.centre, best)
        at = descent.at
        log.info(
            f"Round {count}: objective {at.centre.objective:.2f} $/h, with "
            f"{len(at.chosen) + len(at.shared)} limits held and {np.count_nonzero(at.excess > 0)} "
            "broken."
        )
        if ending is not None:
            break
    last = replace(
        descent.at.centre,
        status=OpfStatus.ROUND_LIMIT if ending is None else ending,
        linearised=descent.at.centre.linearised or (),
        stationarity=descent.stationarity(),
    )
    return last, best
