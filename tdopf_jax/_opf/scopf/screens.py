"""The screens of a descent: which outages are solved after each step, and what a full one shows."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.merit import Merit, worst_excess
from tdopf_jax._opf.scopf.position import Position
from tdopf_jax._opf.scopf.rows.selection import first_filter, wider_filter
from tdopf_jax._opf.scopf.short_list import ShortList, near_collapse
from tdopf_jax._opf.scopf.stopping import is_rough
from tdopf_jax._opf.scopf.subproblem import Step
from tdopf_jax._opf.scopf.whole_networks import Solvability

log = logging.getLogger("tdopf_jax")


class Tried(NamedTuple):
    """The end of a step, as the power flows find it."""

    position: Position
    candidate: Candidate
    screens_all: bool
    """Whether every outage was solved, unless one lost its power flow and the step is refused."""
    may_be_last: bool
    """Whether the time limit may leave no room for another round."""


@dataclass(frozen=True)
class Screens:
    """Solves the outages' power flows for a `Descent`, whose fields of the same names it has."""

    problem: Formulation
    effort: Effort
    required: Sequence[int]
    solvability: Solvability
    merit: Merit

    def first(self, first: Candidate) -> Candidate:
        """The first dispatch, screened in every required outage for the limits that need cuts."""
        keeping = first_filter(self.problem)
        if first.margins.keeping.near_margin < keeping.near_margin:
            again = Candidate.of(
                self.problem,
                first.local,
                first.whole_states,
                self.required,
                keeping=keeping,
                moves=first.margins.moves,
                deadline=self.effort.deadline_for_actions,
            )
            first = replace(again, learned=first.learned)
        return first.covering(self.problem, self.required)

    def after(self, now: Position, step: Step, seconds: float) -> Tried:
        """Screens the end of a step that took so many `seconds` to find."""
        centre = now.centre
        effects = centre.margins.keeping.effects
        short_list = self._short_list(now, step)
        may_be_last = self.effort.seconds_left() < 2 * (seconds + now.screen_seconds)
        screens_all = may_be_last or not short_list.is_enough_for(
            step.expected, self.merit.of(centre), is_bounded=effects is not None
        )
        # A step that loses a power flow is refused, and the short list most often shows the loss.
        # So it is solved first even in a full screen, unless the rest would take little time.
        skips_short_list = screens_all and not short_list.spares_a_round

        began = time.monotonic()
        tried = Candidate.of(
            self.problem,
            step.local,
            now.whole.states,
            self.required if skips_short_list else short_list.states,
            keeping=wider_filter(centre.margins),
            moves=step.linearisation.moves_at(step.local),
            earlier_moves=centre.margins.moves,
            deadline=self.effort.deadline_for_actions,
        )
        has_lost_a_flow = bool(tried.unsolved - centre.unsolved)
        if screens_all and not has_lost_a_flow:
            tried = tried.covering(self.problem, self.required)
        elif effects is not None and not has_lost_a_flow:
            # Unlisted outages are solved too if the bound on their effects allows a broken limit.
            suspects = np.intersect1d(
                effects.may_break(tried.x, tried.margins.intact), self.required
            )
            short_list = short_list._replace(states=np.union1d(short_list.states, suspects))
            tried = tried.covering(self.problem, short_list.states)
        self.effort.note_round(self.problem, len(tried.margins.screened) - 1)

        screen_seconds = max(now.screen_seconds, time.monotonic() - began)
        now = replace(now, short_list=short_list, screen_seconds=screen_seconds)
        return Tried(now, tried, screens_all=screens_all, may_be_last=may_be_last)

    def _short_list(self, now: Position, step: Step) -> ShortList:
        centre = now.centre
        # These are screened in every round, since they may lose their power flow or their load.
        fragile = [
            *now.whole.states,
            *now.whole.times_lost,
            *centre.unsolved,
            *centre.margins.unserved_moves.state,
            *near_collapse(now.last_fully_screened.margins.outcome),
        ]
        mattering = step.linearisation.states_that_matter(
            step.learned.multipliers, is_rough=is_rough(step.expected, self.merit.of(centre))
        )
        return now.short_list.following(mattering, fragile)

    def noting_full(self, now: Position) -> Position:
        """Notes that the centre has been solved in every outage, so that it can be an answer."""
        self.effort.offer(now.centre)
        margins = now.centre.margins
        unlisted = float(np.delete(margins.paid, now.short_list.states).sum())
        progress = now.progress.corrected(
            now.short_list.rounds_unscreened,
            # With a bound, those rounds also solved the unlisted states that pay.
            overlooked=unlisted if margins.keeping.effects is None else 0.0,
            latest=self.merit.of(now.centre),
        )
        short_list = now.short_list._replace(rounds_unscreened=0)
        if now.best is not None and not now.centre.improves_on(now.best, sizes.SETTLED):
            paying = margins.shortfall > SURELY_FEASIBLE
            short_list = short_list.after_setback(np.flatnonzero(paying))
        return replace(
            now,
            last_fully_screened=now.centre,
            best=min(now.centre, now.best or now.centre, key=self.merit.rank),
            short_list=short_list,
            progress=progress,
        )

    def the_rest(self, now: Position) -> tuple[Position, bool]:
        """Solves the states that the last screen left out, and says whether all is well in them."""
        if not now.short_list.rounds_unscreened:
            return now, True  # none was left out
        seen = now.centre.margins.screened
        centre = now.centre.covering(self.problem, self.required)
        if lost := centre.unsolved - now.last_fully_screened.unsolved:
            whole = now.whole.after_losing(lost, self.solvability)
            return retreat(replace(now, whole=whole)), False
        sheds = np.delete(centre.margins.unserved.cost, seen).any()
        all_hold = not sheds and worst_excess(centre, leaving_out=seen) <= SURELY_FEASIBLE
        return self.noting_full(replace(now, centre=centre)), all_hold


def retreat(now: Position) -> Position:
    """Goes back to the last centre that was solved in every outage."""
    log.info("An outage has lost its power flow. Going back to where it had one.")
    return replace(now, progress=now.progress.forgotten()).back_at(now.last_fully_screened)
