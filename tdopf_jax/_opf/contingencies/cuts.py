"""Priced outages on a large network, by sequential linearisation of the limits that matter.

The intact network stays exact. Each control moves within its own reach, which shrinks when it turns
back and grows while it keeps going. Where few outages matter, the rest are screened now and then.
"""

import logging

import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate
from tdopf_jax._opf.contingencies.linearisation import NEAR, Linearisation, followed_variables
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.local import Local, local_optimum
from tdopf_jax._opf.full_space.restriction import Restriction
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.settings import Convergence

log = logging.getLogger("tdopf_jax")

MOST_BUS_STATES = 50_000
"""Past this, priced outages are held by the limits that matter, and not as whole networks."""
_FIRST_REACH, _PROBING_REACH, _LEAST_REACH = 0.25, 0.01, 1e-5
"""Shares of each control's range."""
_FIRST_SWING = 0.2
"""At first no one control may move a limit by more p.u., since flows are curved in the voltages."""
_MOST_ROUNDS, _ROUNDS_BETWEEN_SCREENS = 200, 6
_GOOD_FIT, _POOR_FIT = 0.5, 0.25
"""Shares of the predicted fall in the objective that came true."""
_GROWTH, _SHRINKING, _POOR_FIT_SHRINKING, _EXPLAINED_SHRINKING = 2.0, 0.5, 0.7, 0.9
_PATIENCE, _SETTLED = 5, 1e-4
"""It has converged when so many rounds together gain less than this share of the objective."""


class _Descent:
    """`whole` states are held as networks."""

    def __init__(
        self,
        problem: Formulation,
        restriction: Restriction,
        first: Candidate,
        whole: tuple[int, ...],
        convergence: Convergence,
    ) -> None:
        self.problem, self.restriction, self.whole = problem, restriction, whole
        self.price, self.base = float(problem.violation_price), problem.layout.base
        self.convergence, self.iterations = convergence, 0
        self.most_whole = MOST_BUS_STATES // problem.grid.topology.n_bus - 1
        centre = Candidate.of(problem, first.local, first.states, NEAR)
        self.kept = np.zeros(0, int)
        self.at = Linearisation(
            problem, centre._replace(priced_states=first.priced_states), whole, self.kept
        )
        self.span = np.asarray(problem.upper - problem.lower)
        self.steepest = np.abs(self.at.slopes(self.at.chosen)).max(axis=0, initial=1e-9)
        self.reach = np.minimum(_FIRST_REACH * self.span, _FIRST_SWING * self.base / self.steepest)
        self.last_move, self.history = np.zeros(len(self.span)), list[float]()
        self.watched: np.ndarray | None = None
        """The states that are solved in every round; None for all."""
        self._remember_screened()

    def _remember_screened(self) -> None:
        self.screened = self.at.centre, self.reach.copy()
        """The last point at which every state was solved, and the reach there."""

    def _step(self, reach: np.ndarray) -> tuple[Local, float]:
        """The model's optimum within reach, and the objective that it promises there."""
        centre, held, cuts = self.at.centre, self.problem.with_outages(self.whole), self.at.cuts()
        within = self.restriction._replace(
            lower=np.maximum(self.restriction.lower, centre.x - reach),
            upper=np.minimum(self.restriction.upper, centre.x + reach),
            cuts=cuts,
        )
        local = local_optimum(held, within, centre.start_for(self.whole), self.convergence)
        self.iterations += int(local.iterations)
        in_whole = Candidate.of(held, local, self.whole).objective if self.whole else local.cost
        return local, in_whole + self.price * cuts.violation(
            local.point.x / self.base, followed_variables(self.problem, local.point)
        )

    def advance(self) -> bool:
        """One round. Returns whether there is no more to gain in the states that are watched."""
        at, (local, promised) = self.at, self._step(self.reach)
        centre, tried = at.centre, Candidate.of(self.problem, local, self.whole, NEAR, self.watched)
        predicted, actual = centre.objective - promised, centre.objective - tried.objective
        sound = local.status == OpfStatus.CONVERGED and tried.holds
        lost = sorted({*tried.unsolved} - {*centre.unsolved})
        if sound and self._hold_whole(lost, centre):
            return False
        sound = sound and not lost
        if sound and tried.rank < centre.rank:
            move = tried.x - centre.x
            at_edge, turned = np.abs(move) > 0.9 * self.reach, move * self.last_move < 0
            keeps_going = _GROWTH if actual > _GOOD_FIT * predicted else 1.0
            self.reach *= np.where(at_edge, np.where(turned, _SHRINKING, keeps_going), 1.0)
            self.reach *= _POOR_FIT_SHRINKING if actual < _POOR_FIT * predicted else 1.0
            self.last_move, self.kept = move, at.binding(local)
            self.at = Linearisation(self.problem, at.with_prices(tried), self.whole, self.kept)
        else:
            unforeseen = self.price * at.learn_from(tried, at.binding(local))
            explained = sound and unforeseen > _GOOD_FIT * (predicted - actual)
            self.reach *= _EXPLAINED_SHRINKING if explained else _SHRINKING
        self.history.append(objective := self.at.centre.objective)
        if not sound:
            return bool(np.all(self.reach <= _LEAST_REACH * self.span))
        least = _SETTLED * abs(objective)
        flat = len(self.history) > _PATIENCE and self.history[-1 - _PATIENCE] - objective < least
        return (flat and actual > 0) or predicted < least / 100

    def _hold_whole(self, lost: list[int], centre: Candidate) -> bool:
        """No slope warns that a state is about to lose its power flow, but its own network does."""
        if not lost or set(lost) & set(self.whole) or len(self.whole) + len(lost) > self.most_whole:
            return False
        self.whole += tuple(lost)
        self.at = Linearisation(self.problem, centre, self.whole, self.kept)
        return True

    def screen(self) -> bool:
        """Solve every state again. Returns whether those that were not watched add nothing."""
        seen = self.at.centre
        if self.watched is None:
            return True
        found = Candidate.of(self.problem, seen.local, seen.states, NEAR)
        found = found._replace(priced_states=seen.priced_states)
        before, reach = self.screened
        if self._hold_whole(sorted({*found.unsolved} - {*before.unsolved}), before):
            log.info("An outage has lost its power flow. Going back to where it had one.")
            self.reach, settled = reach, False
        else:
            self.at = Linearisation(self.problem, found, self.whole, self.kept)
            settled = found.objective - seen.objective < _SETTLED * abs(seen.objective)
        self.watched = np.union1d(self.watched, self.at.states)
        self._remember_screened()
        if not settled:
            self.history.clear()
        return settled

    def narrow(self) -> None:
        if self.watched is None and len(self.at.states) < len(self.problem.states) / 3:
            self.watched = self.at.states
            self._remember_screened()

    def stationarity(self) -> float:
        reach = _PROBING_REACH * np.minimum(self.span, self.base / self.steepest)
        objective = self.at.centre.objective
        return max(objective - self._step(reach)[1], 0.0) / max(abs(objective), 1.0)


def descend(
    problem: Formulation,
    restriction: Restriction,
    first: Candidate,
    whole: tuple[int, ...],
    convergence: Convergence,
) -> tuple[Candidate, int]:
    """The point at which it ends, and the method's iterations."""
    descent = _Descent(problem, restriction, first, whole, convergence)
    for count in range(1, _MOST_ROUNDS + 1):
        descent.narrow()
        ended = descent.advance() or count == _MOST_ROUNDS
        if ended or count % _ROUNDS_BETWEEN_SCREENS == 0:
            ended &= descent.screen()
        at = descent.at
        log.info(
            f"Round {count}: objective {at.centre.objective:.2f} $/h, with "
            f"{len(at.chosen) + len(at.shared)} limits held and {np.count_nonzero(at.excess > 0)} "
            "broken."
        )
        if ended:
            break
    return descent.at.centre._replace(stationarity=descent.stationarity()), descent.iterations
