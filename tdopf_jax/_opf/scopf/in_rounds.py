"""The method for known values: screen the outages, and hold only those that matter."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._batches import rows_at
from tdopf_jax._flow import Flow, Status
from tdopf_jax._opf.answer import Answer
from tdopf_jax._opf.corrective.actions import actions_of
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import OpfStatus, has_dispatch
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.dropping import most_securable
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration
from tdopf_jax._pytree import with_fields


class Guess(NamedTuple):
    """What a problem like this one has found of the outage states."""

    covered: tuple[int, ...]
    working: tuple[int, ...]


class Secured(NamedTuple):
    """An optimum, and the loop that requires the outages which were not given up."""

    loop: ConstraintGeneration
    candidate: Candidate

    @property
    def local(self) -> LocalOptimum:
        return self.candidate.local

    @property
    def covered(self) -> tuple[int, ...]:
        """The outage states that the dispatch answers for."""
        required = tuple(self.loop.required)
        if self.loop.problem.is_priced and has_dispatch(self.candidate.status):
            unsolved = self.candidate.unsolved
            return tuple(state for state in required if state not in unsolved)
        return required

    def guess(self) -> Guess | None:
        found = self.candidate
        if not has_dispatch(found.status):
            return None
        # A priced problem holds every state that it violates, and not only the dearest.
        whole_states = found.whole_states if self.loop.problem.is_priced else found.binding_states()
        return Guess(covered=self.covered, working=tuple(whole_states))


@dataclass(frozen=True)
class InRounds:
    problem: Formulation
    effort: Effort
    guess: Guess | None = None

    def smooth_optimum(self) -> Secured:
        problem = self.problem
        likely, working = self.guess or (None, ())
        if problem.states.may_drop and not problem.is_priced:
            return Secured(*most_securable(problem, self.effort, likely, working))
        loop = ConstraintGeneration(problem, self.effort, working=working)
        return Secured(loop, loop.optimum())

    def within(self, restriction: Restriction, smooth: Secured) -> Secured:
        if not has_dispatch(smooth.candidate.status):
            return smooth
        return Secured(smooth.loop, smooth.loop.optimum(restriction))

    def answer(self, found: Secured) -> Answer:
        return answer_of(self.problem, found.candidate, found.covered, self.effort)


def answer_of(
    problem: Formulation, found: Candidate, covered: Sequence[int], effort: Effort
) -> Answer:
    flow = found.margins.intact
    actions = None
    if not has_dispatch(found.status):
        flow = _no_flow(like=flow)
    elif problem.remedies is not None:
        is_hurried = found.status in (OpfStatus.TIME_LIMIT, OpfStatus.INTERRUPTED)
        has_steps = problem.remedies.switches_shunts and problem.layout.steps.any()
        if has_steps or not is_hurried:
            found = found.tidied()
        moves = found.margins.moves
        actions = actions_of(problem, rows_at(moves, np.flatnonzero(np.isin(moves.state, covered))))
    return Answer(
        local=found.local._replace(
            status=np.int32(found.status), iterations=np.int32(effort.iterations)
        ),
        verdict=found.verdict,
        covered=np.isin(problem.states.after_outages, covered),
        flow=flow,
        priced_states=np.array(found.priced_states),
        stationarity=found.stationarity,
        actions=actions,
        # A result would otherwise keep the table of effects alive, which is large.
        margins=replace(found.margins, keeping=found.margins.keeping._replace(effects=None)),
    )


def _no_flow(like: Flow) -> Flow:
    """A failure must not look like data."""
    blank = jax.tree.map(lambda x: np.full_like(x, np.nan if x.dtype.kind == "f" else 0), like)
    return with_fields(blank, status=np.int32(Status.INVALID_INPUT))
