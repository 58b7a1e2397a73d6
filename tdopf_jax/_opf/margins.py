"""What fresh power flows make of one dispatch, in some or all of its states."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.corrective.recourse import Recourse
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.near_limits import FarLimits, Filter, NearLimits, screen_states
from tdopf_jax._opf.objectives import Valuation
from tdopf_jax._opf.remedies import NO_MOVES, Moves
from tdopf_jax._opf.verdict import (
    NOT_SCREENED,
    Unserved,
    Unsolved,
    Verdict,
    paid_by_state,
    verdict_on,
)
from tdopf_jax._security.assess import Outcome

_SHARE_FOR_ACTIONS = 0.15
"""Under a time limit, each search for actions may take this share of the time that is left."""
ONLY_BINDING = Filter()


@dataclass(frozen=True, eq=False)
class Margins:
    """It keeps what it has found, so no outage is solved twice at one dispatch."""

    problem: Formulation
    """Its grid has the voltages that the power flows start from."""
    x: np.ndarray
    keeping: Filter
    near: NearLimits
    far: FarLimits
    outcome: Outcome
    """For each of the problem's states. One that was not screened counts as breaking nothing."""
    intact: Flow
    moves: Moves
    """The actions. For a state that was not screened, they are only where a search may start."""
    seconds_a_state: float
    """How long the screen took."""
    deadline: float = np.inf
    """For the searches for actions, by `time.monotonic`."""

    @property
    def screened(self) -> np.ndarray:
        return np.flatnonzero(self.outcome.status != NOT_SCREENED)

    @property
    def unsolved(self) -> np.ndarray:
        """The states that have no power flow."""
        return np.flatnonzero(self.outcome.status > 0)

    @cached_property
    def unserved_moves(self) -> Moves:
        """The power that buses go without, in the states that have a power flow."""
        if self.problem.remedies is None:
            return NO_MOVES
        is_unserved = self.problem.levers.is_unserved[self.moves.lever]
        is_solved = self.outcome.status[self.moves.state] == 0
        return rows_at(self.moves, np.flatnonzero(is_unserved & is_solved))

    @cached_property
    def unserved(self) -> Unserved:
        state, _, amount = self.unserved_moves
        largest = np.zeros(len(self.outcome.status))
        np.maximum.at(largest, state, np.abs(amount))
        remedies = self.problem.remedies
        cost = amount if remedies is None else remedies.unserved_cost(amount)
        return Unserved(largest=largest, cost=np.bincount(state, cost, len(largest)))

    @cached_property
    def shortfall(self) -> np.ndarray:
        """By state, the largest excess or unserved power."""
        return np.maximum(self.outcome.worst, self.unserved.largest)

    @cached_property
    def paid(self) -> np.ndarray:
        """By state, the price of its violations and its unserved power."""
        return np.asarray(paid_by_state(self.problem, self.outcome, self.unserved))

    def verdict(self, valuation: Valuation, unsolved: Unsolved | None = None) -> Verdict:
        return verdict_on(self.problem, self.x, valuation, self.outcome, self.unserved, unsolved)

    def covering(self, states: Sequence[int] | np.ndarray) -> "Margins":
        """For the intact network and just these states. It solves those that it lacks."""
        wanted = np.isin(np.arange(len(self.outcome.status)), [0, *states])
        found = self._only(wanted)
        lacking = np.flatnonzero(wanted & (self.outcome.status == NOT_SCREENED))
        if not len(lacking):
            return found
        more = margins(self.problem, self.x, lacking, self.keeping, self.moves, self.deadline)
        return found._with(more.remedied())

    def with_intact(self, flow: Flow, outcome: Outcome) -> "Margins":
        """With another power flow of the intact network, and none of its near limits."""
        placed = _placed(self.outcome, np.zeros(1, int), outcome)
        near = rows_at(self.near, np.flatnonzero(self.near.limits.state))
        return replace(self, intact=flow, outcome=placed, near=near)

    def remedied(
        self, earlier: Moves = NO_MOVES, tidies: bool = False, seconds: float | None = None
    ) -> "Margins":
        """With better actions in the states that fall short. `earlier` actions are tried too.

        If it `tidies`, every action is also made as small as will do, and put on its steps.
        """
        if self.problem.remedies is None or 0 in self.unsolved:
            return self
        states = np.flatnonzero(self.shortfall[1:] > SURELY_FEASIBLE) + 1
        if tidies:
            states = np.union1d(states, np.intersect1d(self.moves.state, self.screened))
        if not len(states):
            return self
        worst_first = self.near.limits.at(np.lexsort((-self.near.excess, self.near.limits.state)))
        recourse = Recourse(self.problem, self.x, self.intact, tidies)
        if seconds is None:
            seconds = _SHARE_FOR_ACTIONS * (self.deadline - time.monotonic())
        harm = self.paid if self.problem.is_priced else self.shortfall
        moves = recourse.best_moves(
            states,
            paid=np.where(self.outcome.status > 0, np.inf, harm)[states],
            start=self.moves,
            earlier=earlier,
            near=worst_first,
            seconds=seconds,
        )
        changed = moves.differing_states(self.moves)
        if not len(changed):
            return self
        return self._with(margins(self.problem, self.x, changed, self.keeping, moves))

    def _only(self, wanted: np.ndarray) -> "Margins":
        """As if just the states of this mask had been screened."""
        states = np.flatnonzero(wanted)
        return replace(
            self,
            near=rows_at(self.near, np.flatnonzero(wanted[self.near.limits.state])),
            far=rows_at(self.far, np.flatnonzero(wanted[self.far.limits.state])),
            outcome=_placed(_unscreened(len(wanted)), states, rows_at(self.outcome, states)),
        )

    def _with(self, more: "Margins") -> "Margins":
        """With the outage states of other margins at the same dispatch, in place of its own."""
        states = more.screened[1:]
        kept = self._only(~np.isin(np.arange(len(self.outcome.status)), states))
        near = joined([kept.near, rows_at(more.near, np.flatnonzero(more.near.limits.state))])
        return replace(
            self,
            near=rows_at(near, np.argsort(near.limits.state, kind="stable")),
            far=joined([kept.far, more.far]),
            outcome=_placed(kept.outcome, states, rows_at(more.outcome, states)),
            moves=more.moves,
        )


def _unscreened(count: int) -> Outcome:
    zeros = np.zeros(count)
    return Outcome(
        status=np.full(count, NOT_SCREENED),
        worst=zeros,
        summed=zeros,
        lost_load=zeros,
        lowest_vm=np.full(count, np.inf),
    )


def _placed(outcome: Outcome, states: np.ndarray, new: Outcome) -> Outcome:
    """A copy of the outcome, with new values for some states."""
    columns = [np.array(column) for column in outcome]
    for column, values in zip(columns, new, strict=True):
        column[states] = values
    return Outcome._make(columns)


def margins(
    problem: Formulation,
    x: np.ndarray,
    states: Sequence[int] | np.ndarray,
    keeping: Filter = ONLY_BINDING,
    moves: Moves = NO_MOVES,
    deadline: float = np.inf,
) -> Margins:
    """Screens the intact network and these states at the controls `x`, with just these moves."""
    found = screen_states(problem, x, np.union1d(0, np.array(states, int)), keeping, moves)
    return Margins(
        problem=problem,
        x=x,
        keeping=keeping,
        near=found.near,
        far=found.far,
        outcome=_placed(_unscreened(len(problem.states)), found.states, found.outcome),
        intact=found.intact,
        moves=moves,
        seconds_a_state=found.seconds_a_state,
        deadline=deadline,
    )
