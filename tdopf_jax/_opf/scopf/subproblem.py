"""One round's programme: the intact network, any whole networks, and cuts for the other outages."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.ipm.status import is_optimal
from tdopf_jax._opf.nlp.optimum import LocalOptimum
from tdopf_jax._opf.nlp.outage_rows import OutageRows
from tdopf_jax._opf.nlp.programme import WarmStart
from tdopf_jax._opf.nlp.restriction import Restriction
from tdopf_jax._opf.scopf import sizes
from tdopf_jax._opf.scopf.effort import Effort
from tdopf_jax._opf.scopf.merit import Merit
from tdopf_jax._opf.scopf.position import MadeCuts, Position
from tdopf_jax._opf.scopf.rows.acting import acting_limits, columns_for
from tdopf_jax._opf.scopf.rows.kept_slopes import KeptSlopes
from tdopf_jax._opf.scopf.rows.linearisation import Learned, Linearisation
from tdopf_jax._opf.scopf.rows.selection import beside_outages, select
from tdopf_jax._opf.scopf.rows.sources import sources_of
from tdopf_jax._opf.scopf.stopping import FINE, is_rough
from tdopf_jax._opf.scopf.trust_region import weights_by_control
from tdopf_jax._opf.scopf.whole_networks import start_at_flows

_GAP_OVER_ERROR = 100.0
"""A warm start begins with a duality gap of so many times the last cuts' error. With less, it
crawls along the bounds that it must leave."""
_LONG_STEP = 0.1
"""After a step that expected to save this share of the objective, no slope is kept."""
_PROBE = 0.01
"""The share of each control's range within which stationarity is measured."""
_PROBE_TOLERANCE = 1e-5
_PROBE_ITERATIONS = 3 * sizes.MOST_ITERATIONS
"""These two are for a second try at that measure."""


class Step(NamedTuple):
    """The optimum of the cuts that were made at the centre."""

    linearisation: Linearisation
    rows: OutageRows
    local: LocalOptimum
    learned: Learned
    expected: float
    """By how much it should lower the merit. It is NaN if the solve failed."""


class Subproblem:
    def __init__(
        self, problem: Formulation, effort: Effort, restriction: Restriction, merit: Merit
    ) -> None:
        self._problem = problem
        self._effort = effort
        self._restriction = restriction
        self._merit = merit
        self._sources = sources_of(problem)
        self._beside = beside_outages(problem, self._sources)

    def step_from(self, now: Position) -> tuple[Position, Step]:
        """Makes the cuts at the centre, and solves the programme within the trust region."""
        self._effort.require_time()
        cuts = now.cuts
        if cuts is None or cuts.centre is not now.centre or cuts.whole != now.whole.states:
            now, cuts = self._with_new_cuts(now)
        weights = weights_by_control(now.region, self._problem.layout)
        rows = replace(cuts.rows, proximal_weights=weights)
        now, local, expected = self._solved(now, cuts.linearisation, rows, self._restriction)
        learned = cuts.linearisation.learned(local, self._merit.price, now.learned)
        return replace(now, last_expected=expected), Step(
            cuts.linearisation, rows, local, learned, expected
        )

    def paid_after_free_step(self, now: Position, step: Step) -> tuple[Position, float]:
        """What the cuts' violations would still pay after a step with no proximal cost."""
        free = replace(step.rows, proximal_weights=np.zeros(len(now.centre.x)))
        now, local, _ = self._solved(now, step.linearisation, free, self._restriction)
        return now, self._merit.price * free.violation(local.readings)

    def stationarity(self, now: Position, step: Step) -> tuple[Position, float]:
        """The share of the merit that the cuts expect to save by any small move of the controls."""
        x = now.centre.x
        radius = _PROBE * np.asarray(self._problem.upper - self._problem.lower)
        nearby = self._restriction._replace(
            lower=np.maximum(self._restriction.lower, x - radius),
            upper=np.minimum(self._restriction.upper, x + radius),
        )
        free = replace(step.rows, proximal_weights=np.zeros(len(x)), column_radius=_PROBE)
        now, _, expected = self._solved(now, step.linearisation, free, nearby)
        if np.isnan(expected):
            # With no proximal cost the programme is degenerate, so the last digits come slowly.
            whole = now.whole.states
            local = self._effort.solve(
                self._problem,
                whole,
                nearby,
                start_at_flows(now.centre, whole),
                further=(free,),
                most_iterations=_PROBE_ITERATIONS,
                least_tolerance=_PROBE_TOLERANCE,
            )
            expected = self._saving(now, step.linearisation, free, local)
        return now, np.maximum(expected, 0.0) / max(abs(self._merit.of(now.centre)), 1.0)

    def _with_new_cuts(self, now: Position) -> tuple[Position, MadeCuts]:
        centre = now.centre
        at = centre.margins
        has_cuts = np.zeros(len(self._problem.states), bool)
        has_cuts[at.screened] = True
        has_cuts[[0, *now.whole.states, *centre.unsolved]] = False
        fell_short = now.fell_short
        if self._problem.remedies is not None:
            # A limit that is near says little of a state that can still act on it.
            fell_short = np.union1d(fell_short, np.flatnonzero(at.shortfall > SURELY_FEASIBLE))
            has_cuts &= np.isin(np.arange(len(has_cuts)), fell_short)

        kept = now.learned.kept()
        acting = acting_limits(at, has_cuts, kept)
        selection = select(at, has_cuts, kept.union(acting), self._beside)
        linearisation = Linearisation(
            at, self._sources, selection, columns_for(at, selection, acting), self._kept_slopes(now)
        )
        last_was_rough = is_rough(now.last_expected, self._merit.of(centre))
        rows = linearisation.rows(now.learned.multipliers, is_rough=last_was_rough)
        cuts = MadeCuts(centre, now.whole.states, linearisation, rows)
        return replace(now, fell_short=fell_short, cuts=cuts), cuts

    def _kept_slopes(self, now: Position) -> KeptSlopes | None:
        """The last round's, unless they may have changed much."""
        has_kinks = self._problem.needs_cuts or self._problem.remedies is not None
        if now.cuts is None or has_kinks:
            return None
        has_moved = now.cuts.centre is not now.centre
        if has_moved and now.last_expected > _LONG_STEP * abs(self._merit.of(now.centre)):
            return None
        return now.cuts.linearisation.kept_slopes

    def _solved(
        self, now: Position, linearisation: Linearisation, rows: OutageRows, within: Restriction
    ) -> tuple[Position, LocalOptimum, float]:
        """The optimum with these cuts, and the saving that they expect there."""
        centre = now.centre
        whole = now.whole.states
        merit = self._merit.of(centre)
        solve = partial(
            self._effort.solve,
            self._problem,
            whole,
            within,
            further=(rows,),
            most_iterations=sizes.MOST_ITERATIONS,
        )
        local = None
        if centre.whole_states == whole and centre.local.iterate and now.region.error < np.inf:
            gap = np.clip(
                _GAP_OVER_ERROR * now.region.error, FINE.step * abs(merit), 10 * abs(merit)
            )
            warm_start = WarmStart(centre.local.iterate, gap + 1e-9)
            local = solve(centre.start_for(whole), warm_start=warm_start)
        elif now.flat_start_fails:
            local = solve(start_at_flows(centre, whole))
        elif set(whole) - {*centre.whole_states, *centre.unsolved} and not now.nearby_start_fails:
            # From the edge of collapse the method may only crawl, where a flat start has room.
            tried = solve(start_at_flows(centre, whole), most_iterations=sizes.NEARBY_ITERATIONS)
            local = tried if is_optimal(tried.status) else None
            now = replace(now, nearby_start_fails=local is None)
        if local is None:
            local = solve(None)
            now = replace(now, flat_start_fails=not is_optimal(local.status))
        return now, local, self._saving(now, linearisation, rows, local)

    def _saving(
        self, now: Position, linearisation: Linearisation, rows: OutageRows, local: LocalOptimum
    ) -> float:
        """What the cuts expect to save at their optimum. It is NaN if the solve failed."""
        if not is_optimal(local.status):
            return np.nan
        moves = linearisation.moves_at(local)
        promised = self._merit.promised(now.centre, rows, local, now.whole.states, moves)
        return self._merit.of(now.centre) - promised
