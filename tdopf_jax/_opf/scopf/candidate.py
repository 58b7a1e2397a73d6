"""A local optimum, with what fresh power flows make of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.corrective.room import within_room
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, is_optimal
from tdopf_jax._opf.margins import ONLY_BINDING, Margins, margins
from tdopf_jax._opf.near_limits import Filter
from tdopf_jax._opf.nlp.optimum import LocalOptimum, OperatingPoint
from tdopf_jax._opf.remedies import NO_MOVES, Moves
from tdopf_jax._opf.scopf.rows.linearisation import Learned
from tdopf_jax._opf.verdict import Verdict
from tdopf_jax._pytree import with_fields

_STATES_A_LIMIT = 4
"""A limit that outages do not affect binds in every state, so only its dearest few states count."""
_NEGLIGIBLE_PRICE = 1e-6
"""As a share of the objective. The barrier leaves about a hundredth of this on every limit."""
_GAIN = 1e-8
"""The relative fall in the objective that counts as an improvement: the method's tolerance."""
_LEAST_STARTING_VOLTAGE = 0.1
"""A solve that failed may have ended at voltages from which no power flow can start."""


@dataclass(frozen=True, eq=False)
class Candidate:
    local: LocalOptimum
    whole_states: tuple[int, ...]
    """The outage states that were whole networks in the programme, in the order of its rows."""
    margins: Margins
    status: OpfStatus
    learned: Learned | None = None
    """If other outages were held by cuts, their multipliers, which later cuts can start from."""
    by_rows: tuple[int, ...] = ()
    """The states held by cuts that have shadow prices or faults. Their rows come last."""
    stationarity: float = 0.0

    @classmethod
    def of(
        cls,
        problem: Formulation,
        local: LocalOptimum,
        whole_states: Sequence[int],
        screened: Sequence[int] | np.ndarray,
        *,
        keeping: Filter = ONLY_BINDING,
        moves: Moves = NO_MOVES,
        earlier_moves: Moves = NO_MOVES,
        deadline: float = np.inf,
        seeks_actions: bool = True,
    ) -> "Candidate":
        """Screens an optimum in some states, and finds the actions that they need.

        The search for those starts from the optimum's own in the `whole_states`, and in the others
        from `moves`, or from `earlier_moves` if they are better.
        """
        point = local.point
        started = problem.started_at(np.maximum(point.vm[0], _LEAST_STARTING_VOLTAGE), point.va[0])
        x = np.asarray(point.x)
        moves = within_room(problem, x, with_own_moves(moves, local, whole_states))
        found = margins(started, x, screened, keeping, moves, deadline)
        if seeks_actions:
            found = found.remedied(earlier_moves)
        return cls(
            local=local,
            whole_states=tuple(whole_states),
            margins=found,
            status=OpfStatus(int(local.status)),
        )

    def covering(self, problem: Formulation, states: Sequence[int] | np.ndarray) -> "Candidate":
        """Judged in just these states, at this problem's violation price."""
        priced = with_fields(self.margins.problem, violation_price=problem.violation_price)
        return replace(self, margins=replace(self.margins, problem=priced).covering(states))

    def tidied(self) -> "Candidate":
        """With actions that are as few and as small as will do, and on their steps."""
        return replace(self, margins=self.margins.remedied(tidies=True))

    @cached_property
    def verdict(self) -> Verdict:
        return self.margins.verdict(self.local.valuation)

    @property
    def x(self) -> np.ndarray:
        return self.margins.x

    @property
    def objective(self) -> float:
        return float(self.verdict.objective)

    @property
    def worst(self) -> np.ndarray:
        """By state, the largest excess. It is infinite where there is no power flow."""
        return np.asarray(self.margins.outcome.worst)

    @property
    def unsolved(self) -> set[int]:
        return set(self.margins.unsolved.tolist())

    @property
    def priced_states(self) -> tuple[int, ...]:
        """The state of each row of the shadow prices."""
        return (0, *self.whole_states, *self.by_rows)

    @property
    def is_optimal(self) -> bool:
        return bool(is_optimal(self.status))

    @property
    def holds(self) -> bool:
        """Whether it keeps every limit that has no price."""
        return bool(self.verdict.hard_violation <= SURELY_FEASIBLE)

    @property
    def rank(self) -> tuple[float, int, float]:
        return self.verdict.rank(SURELY_FEASIBLE)

    def improves_on(self, other: "Candidate", gain: float = _GAIN) -> bool:
        """Whether it is better by more than this share of the objective, or 1% of a violation."""
        excess, unsolved, objective = self.rank
        other_excess, other_unsolved, other_objective = other.rank
        if self.holds and other.holds and unsolved == other_unsolved:
            return bool(objective < other_objective - gain * abs(other_objective))
        return (excess, unsolved) < (0.99 * other_excess, other_unsolved)

    def binding_states(self) -> list[int]:
        """The outage states in which a limit has a price, the dearest first."""
        prices = np.hstack(list(self.local.shadow_prices.values()))
        among_dearest = (-prices).argsort(axis=0).argsort(axis=0) < _STATES_A_LIMIT
        totals = np.where(among_dearest, prices, 0.0).sum(axis=1)[1:]
        order = np.argsort(-totals, kind="stable")
        order = order[totals[order] > _NEGLIGIBLE_PRICE * abs(self.objective)]
        return list(dict.fromkeys(np.array(self.priced_states[1:], int)[order].tolist()))

    def start_for(self, states: Sequence[int]) -> OperatingPoint:
        """A start for a programme with these states. A new one starts as the intact network."""
        row_of = {state: row for row, state in enumerate(self.whole_states, 1)}
        return self.local.point.rows([0, *(row_of.get(state, 0) for state in states)])


def with_own_moves(moves: Moves, local: LocalOptimum, whole_states: Sequence[int]) -> Moves:
    """With the optimum's own moves in the states that it held as whole networks."""
    return (
        moves
        if local.moves is None
        else moves.updated(whole_states, Moves.of(whole_states, local.moves[1:]))
    )


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.rank)
