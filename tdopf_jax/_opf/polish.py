"""The polish: a search's points are taken to local optima, across valve points and onto steps."""

from collections.abc import Sequence

import jax
import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate, best_of
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.formulation import Formulation, fresh_flows
from tdopf_jax._opf.full_space.local import Operating, pooled_output
from tdopf_jax._opf.full_space.restriction import Restriction
from tdopf_jax._opf.steps import on_nearest_steps, onto_steps
from tdopf_jax._opf.valve_search.model import unit_prices
from tdopf_jax._opf.valve_search.search import PieceSearch, Placed

_RESTARTS = 12


class Polisher:
    def __init__(self, problem: Formulation, working: Sequence[int]) -> None:
        self.problem, self.securer = problem, Securer(problem, working)
        self._search, self._intact = PieceSearch(self.securer), problem.with_outages(())

    def _operating(self, x: np.ndarray) -> Operating | None:
        flow = jax.device_get(fresh_flows(self._intact, x))
        point = Operating(x, flow.vm, flow.va, flow.gen_p, pooled_output(self.problem, flow.gen_q))
        return point if flow.converged[0] else None

    def _nearby(self, x: np.ndarray, on_steps: bool) -> Placed:
        near = self._operating(x)
        outputs = np.asarray(self.problem.grid.gen_p) if near is None else near.gen_p[0]
        piece = self._search.pieces.at(outputs)
        restriction = self._search.within(piece)
        if on_steps:
            restriction = on_nearest_steps(self.problem, restriction, x)
        return Placed(self.securer.optimum(restriction, near), piece)

    def nearest_optimum(self, x: np.ndarray) -> Candidate:
        """On the point's own pieces and steps."""
        return self._nearby(x, on_steps=True).found

    def polish(self, points: Sequence[np.ndarray]) -> list[Candidate]:
        """Take each point to its local optimum, and the best of them on to the best pieces."""
        placed = [self._nearby(x, on_steps=False) for x in points]
        found = [each.found for each in placed]
        lead = min(range(len(found)), key=lambda index: found[index].rank)
        has_valves = bool(self.problem.cost_shape.valve)
        best, piece = self._search.improve(placed[lead]) if has_valves else placed[lead]
        restriction = self._search.within(piece)
        if not best.holds:
            best = self.securer.least_violating(best, restriction)
        elif has_valves and unit_prices(self.problem, best)[self._search.pieces.units].min() < 0:
            best = self._with_more_loss(best, restriction)
        found[lead] = best
        if not self.problem.layout.steps.any():
            return found
        # Only the best is worth the many solves that stepping takes; the others keep their steps.
        found = [self.nearest_optimum(x) for x in points]
        found[lead] = best_of(found[lead], onto_steps(self.securer, restriction, best))
        return found

    def _with_more_loss(self, best: Candidate, restriction: Restriction) -> Candidate:
        """Where the cost falls toward a valve point, more loss is cheaper. Raising the loss has
        many local optima in the voltages, shunts and taps, so those start again at random.
        """
        rng, outputs = np.random.default_rng(0), len(self.problem.layout.units.movable)
        for _ in range(_RESTARTS):
            x = best.x.copy()
            x[outputs:] = rng.uniform(self.problem.lower, self.problem.upper)[outputs:]
            found = self.securer.optimum(restriction, self._operating(x))
            best = found if found.improves_on(best) else best
        return best
