"""A search's answers by trial: judged by fresh power flows, and the best of them polished."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate, best_of
from tdopf_jax._opf.formulation import Formulation, fresh_scores
from tdopf_jax._opf.interior.status import OpfStatus
from tdopf_jax._opf.polish import Polisher
from tdopf_jax._opf.states import states_at_once
from tdopf_jax._opf.verdict import Prices
from tdopf_jax._security.limits import FEASIBLE

_JUDGED_AT_ONCE = 8
_MOST_POLISHED = 8
_POLISHED_BUS_STATES = 20_000
_DISTINCT = 1e-3
"""Of a control's range."""
_SAME_POINT = 1e-5
"""Of the objective. A swarm's point can be a hair cheaper than the optimum, by the tolerance."""


class Trials(NamedTuple):
    """By trial."""

    x: np.ndarray
    cost: np.ndarray
    violation: np.ndarray
    polished: np.ndarray
    objective: np.ndarray
    forbidden: np.ndarray
    """The largest excess over a limit that has no price."""

    def ranking(self) -> np.ndarray:
        """Those that keep the hard limits by their objective, then the rest by their excess."""
        return np.lexsort(
            (self.objective, np.where(self.forbidden <= FEASIBLE, 0.0, self.forbidden))
        )


def judge(problem: Formulation, x: np.ndarray) -> Trials:
    at_once = np.clip(
        states_at_once(problem.grid.topology) // len(problem.states), 1, _JUDGED_AT_ONCE
    )
    scores = [
        fresh_scores(problem, batch)
        for batch in np.resize(x, (-(-len(x) // at_once), at_once, x.shape[1]))
    ]
    cost, violation, objective, forbidden = (
        np.concatenate([getattr(score, name) for score in scores])[: len(x)]
        for name in ("cost", "violation", "objective", "forbidden")
    )
    return Trials(x.copy(), cost, violation, np.zeros(len(x), bool), objective, forbidden)


def polish_best(
    problem: Formulation, trials: Trials, working: Sequence[int]
) -> tuple[Trials, Prices | None]:
    """Polish the best few distinct trials. A polished point stays only if it is judged better.

    The prices are those of the best trial, if that is at a local optimum.
    """
    span = np.asarray(problem.upper) - np.asarray(problem.lower)
    most = np.clip(
        _POLISHED_BUS_STATES // (len(problem.states) * problem.grid.topology.n_bus),
        1,
        _MOST_POLISHED,
    )
    chosen: list[int] = []
    for trial in trials.ranking():
        if all(
            (np.abs(trials.x[trial] - trials.x[other]) > _DISTINCT * span).any() for other in chosen
        ):
            chosen.append(trial)
        if len(chosen) == most:
            break
    candidates = Polisher(problem, working).polish(list(trials.x[chosen]))
    new = judge(problem, np.array([problem.on_steps(candidate.x) for candidate in candidates]))
    old_objective, old_excess = trials.objective[chosen], trials.forbidden[chosen]
    cheaper = (new.forbidden <= FEASIBLE) & (new.objective < old_objective)
    better = np.where(old_excess <= FEASIBLE, cheaper, new.forbidden < old_excess)

    result = Trials(*(column.copy() for column in trials))
    for column, found in zip(result, new._replace(polished=better), strict=True):
        column[np.array(chosen)[better]] = found[better]
    best = result.ranking()[0]
    return result, _prices(problem, best_of(*candidates), result.objective[best])


def _prices(problem: Formulation, found: Candidate, objective: float) -> Prices | None:
    local, live = found.local, problem.grid.topology._live_bus
    is_answer = found.holds and abs(found.objective - objective) <= _SAME_POINT * abs(objective)
    if local.status != OpfStatus.CONVERGED or not is_answer:
        return None
    price_p, price_q = (
        np.where(live, price.sum(axis=0), np.nan) for price in (local.price_p, local.price_q)
    )
    return Prices(
        price_p, price_q, local.shadow_prices, np.array([0, *found.states, *found.priced_states])
    )
