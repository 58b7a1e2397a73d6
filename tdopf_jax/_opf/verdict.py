"""Judge points by a fresh power flow in every state, and finish a search with the polish."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from tdopf_jax._opf.polish import Polisher
from tdopf_jax._opf.problem import VERDICT_TOLERANCE, Problem
from tdopf_jax._security.limits import FEASIBLE, describe

_JUDGED_AT_ONCE = 8
_MOST_POLISHED = 8
_DISTINCT = 1e-3
"""Of a control's range."""
_BINDING = -1e-5


@dataclass(frozen=True)
class LimitReport:
    """A limit that binds or is broken. `excess` is in p.u., and negative inside the limit."""

    state: str
    kind: str
    element: str
    value: float
    bound: float
    unit: str
    excess: float


class Trials(NamedTuple):
    """By trial."""

    x: np.ndarray
    cost: np.ndarray
    violation: np.ndarray
    polished: np.ndarray

    def ranking(self) -> np.ndarray:
        """The feasible by cost, then the rest by violation."""
        return np.lexsort((self.cost, np.where(self.violation <= FEASIBLE, 0.0, self.violation)))


def judge(problem: Problem, x: np.ndarray) -> Trials:
    batches = np.resize(x, (-(-len(x) // _JUDGED_AT_ONCE), _JUDGED_AT_ONCE, x.shape[1]))
    cost, violation = np.zeros((2, *batches.shape[:2]))
    for index, batch in enumerate(batches):
        _, cost[index], violation[index], _ = problem.evaluate(batch)
    return Trials(
        x.copy(), cost.ravel()[: len(x)], violation.ravel()[: len(x)], np.zeros(len(x), bool)
    )


def polish_best(problem: Problem, trials: Trials, working: Sequence[int]) -> Trials:
    """Polish the best few distinct trials. A polished point stays only if it is judged better."""
    span = np.asarray(problem.upper) - np.asarray(problem.lower)
    chosen: list[int] = []
    for trial in trials.ranking():
        if all(
            (np.abs(trials.x[trial] - trials.x[other]) > _DISTINCT * span).any() for other in chosen
        ):
            chosen.append(trial)
        if len(chosen) == _MOST_POLISHED:
            break
    outcomes = Polisher(problem, working).polish(list(trials.x[chosen]))
    new = judge(problem, np.array([outcome.x for outcome in outcomes]))
    old_cost, old_violation = trials.cost[chosen], trials.violation[chosen]
    cheaper = (new.violation <= FEASIBLE) & (new.cost < old_cost)
    better = np.where(old_violation <= FEASIBLE, cheaper, new.violation < old_violation)

    result = Trials(*(column.copy() for column in trials))
    for column, found in zip(result, new._replace(polished=better), strict=True):
        column[np.array(chosen)[better]] = found[better]
    return result


def state_names(problem: Problem) -> tuple[str, ...]:
    return ("intact", *problem.outages)


@jax.jit
def _nearest_bounds(problem: Problem, x: Array) -> dict[str, tuple[Array, Array, Array]]:
    def one(row: Array) -> dict[str, tuple[Array, Array, Array]]:
        limits = problem._solve_state(problem._on_steps(x), row, None, VERDICT_TOLERANCE)[1]
        return {kind: (*limit.nearest(), limit.excess()) for kind, limit in limits.items()}

    return jax.vmap(one)(problem._states)


def tight_limits(problem: Problem, x: np.ndarray) -> tuple[LimitReport, ...]:
    """The limits that bind or are broken, the largest excess first."""
    states, reports = state_names(problem), []
    for kind, (value, bound, excess) in jax.device_get(_nearest_bounds(problem, x)).items():
        for state, row in np.argwhere(excess > _BINDING):
            element, unit, scale = describe(problem.grid.topology, kind, row)
            measured = float(value[state, row] * scale), float(bound[state, row] * scale)
            reports.append(
                LimitReport(
                    states[state], kind, element, *measured, unit, float(excess[state, row])
                )
            )
    return tuple(sorted(reports, key=lambda report: -report.excess))
