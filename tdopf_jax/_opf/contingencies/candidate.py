"""A local optimum, with what fresh power flows make of it."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.full_space.local import Local, Operating
from tdopf_jax._opf.margins import Margins, margins

WITHIN_LIMITS = 2e-7
"""Tighter than the verdict, so that a power flow from another start agrees with it."""
CLEARLY_BROKEN = 10 * WITHIN_LIMITS
_STATES_A_LIMIT = 4
_GAIN = 1e-8
"""The relative fall in the objective that counts as an improvement."""


class Candidate(NamedTuple):
    local: Local
    states: tuple[int, ...]
    """The outage states that `local` has rows for, after the intact network."""
    margins: Margins
    objective: float
    forbidden: float
    """The largest excess over a limit that has no price."""
    unsolved: tuple[int, ...] = ()
    """Priced states that are left out, since no dispatch was found that gives them a power flow."""
    priced_states: tuple[int, ...] = ()
    """The states that were held by cuts, whose shadow prices follow the others'."""
    stationarity: float = 0.0

    @classmethod
    def of(
        cls,
        problem: Formulation,
        local: Local,
        states: tuple[int, ...],
        within: float = 0.0,
        watched: np.ndarray | None = None,
    ) -> "Candidate":
        found = margins(started_near(problem, local.point), local.point.x, within, watched)
        worst, objective = found.by_state(np.maximum), float(local.cost)
        if problem.violation_price is None:
            return cls(local, states, found, objective, worst.max())
        summed = found.by_state(np.add)[1:]
        objective += float(problem.violation_price) * summed[np.isfinite(summed)].sum()
        unsolved = tuple((np.flatnonzero(np.isinf(summed)) + 1).tolist())
        return cls(local, states, found, objective, worst[0], unsolved)

    @property
    def x(self) -> np.ndarray:
        return self.local.point.x

    @property
    def holds(self) -> bool:
        return self.forbidden <= WITHIN_LIMITS

    @property
    def rank(self) -> tuple[float, int, float]:
        """Those that keep the hard limits by their objective, then the rest by their excess."""
        return 0.0 if self.holds else self.forbidden, len(self.unsolved), self.objective

    def improves_on(self, other: "Candidate") -> bool:
        if self.holds and other.holds and len(self.unsolved) == len(other.unsolved):
            return self.objective < other.objective - _GAIN * abs(other.objective)
        return self.rank[:2] < (0.99 * other.rank[0], other.rank[1])

    def binding_states(self) -> list[int]:
        """The outage states in which a limit has a price, the dearest first.

        A limit that outages do not affect binds in every state, so only its dearest few count.
        """
        prices = np.hstack(list(self.local.shadow_prices.values()))
        among_dearest = (-prices).argsort(axis=0).argsort(axis=0) < _STATES_A_LIMIT
        totals = np.where(among_dearest, prices, 0.0).sum(axis=1)[1:]
        order = np.argsort(-totals, kind="stable")
        order = order[totals[order] > 1e-6 * abs(self.objective)]
        return list(dict.fromkeys(np.array(self.states + self.priced_states, int)[order].tolist()))

    def start_for(self, states: tuple[int, ...]) -> Operating:
        """A state that it has no row for starts as the intact network."""
        row_of = {state: row for row, state in enumerate(self.states, 1)}
        rows = [0, *(row_of.get(state, 0) for state in states)]
        return Operating(self.x, *(values[rows] for values in self.local.point[1:]))


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)


def started_near(problem: Formulation, point: Operating) -> Formulation:
    return problem.started_at(np.maximum(point.vm[0], 0.1), point.va[0])
