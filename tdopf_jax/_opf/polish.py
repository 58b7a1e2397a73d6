"""The polish: a search's points are taken to local optima, across valve points and onto steps."""

from collections.abc import Sequence

import jax
import numpy as np

from tdopf_jax._opf.contingencies.candidate import Candidate, best_of
from tdopf_jax._opf.contingencies.loop import Securer
from tdopf_jax._opf.formulation import Formulation, fresh_flows
from tdopf_jax._opf.full_space.local import Operating, pooled_output
from tdopf_jax._opf.full_space.restriction import Restriction, unrestricted
from tdopf_jax._opf.steps import on_nearest_steps, onto_steps
from tdopf_jax._opf.valve_points import Piece, Pieces

_RESTARTS = 12


class Polisher:
    def __init__(self, problem: Formulation, working: Sequence[int]) -> None:
        self.problem, self.securer = problem, Securer(problem, working)
        self._pieces, self._intact = Pieces(problem), problem.with_outages(())

    def _operating(self, x: np.ndarray) -> Operating | None:
        flow = jax.device_get(fresh_flows(self._intact, x))
        point = Operating(x, flow.vm, flow.va, flow.gen_p, pooled_output(self.problem, flow.gen_q))
        return point if flow.converged[0] else None

    def _within(self, piece: Piece) -> Restriction:
        return self._pieces.restrict(unrestricted(self.problem), piece)

    def _nearby(self, x: np.ndarray, on_steps: bool) -> tuple[Candidate, Piece]:
        near = self._operating(x)
        piece = tuple(
            self._pieces.at(np.asarray(self.problem.grid.gen_p) if near is None else near.gen_p[0])
            .astype(int)
            .tolist()
        )
        restriction = self._within(piece)
        if on_steps:
            restriction = on_nearest_steps(self.problem, restriction, x)
        return self.securer.optimum(restriction, near), piece

    def nearest_optimum(self, x: np.ndarray) -> Candidate:
        """On the point's own pieces and steps."""
        return self._nearby(x, on_steps=True)[0]

    def polish(self, points: Sequence[np.ndarray]) -> list[Candidate]:
        """Take each point to its local optimum, and the best of them on to the pieces nearby."""
        found, pieces = map(
            list, zip(*(self._nearby(x, on_steps=False) for x in points), strict=True)
        )
        lead = min(range(len(found)), key=lambda index: found[index].rank)
        best, piece = self._across_pieces(found[lead], pieces[lead])
        if not best.holds:
            best = self.securer.least_violating(best, self._within(piece))
        elif piece:
            best = self._from_elsewhere(best, piece)
        found[lead] = best
        if not self.problem.layout.steps.any():
            return found
        # Only the best is worth the many solves that stepping takes; the others keep their steps.
        found = [self.nearest_optimum(x) for x in points]
        found[lead] = best_of(found[lead], onto_steps(self.securer, self._within(piece), best))
        return found

    def _across_pieces(self, best: Candidate, piece: Piece) -> tuple[Candidate, Piece]:
        seen, centre = {piece}, None
        while centre != piece:
            centre = piece
            for other in self._pieces.neighbours(centre):
                if other not in seen:
                    seen.add(other)
                    found = self.securer.optimum(self._within(other))
                    if found.holds and found.improves_on(best):
                        best, piece = found, other
        return best, piece

    def _from_elsewhere(self, best: Candidate, piece: Piece) -> Candidate:
        """Where the cost falls toward a valve point, more loss is cheaper. Raising the loss has
        many local optima in the voltages, shunts and taps, so those start again at random.
        """
        rng, outputs = np.random.default_rng(0), len(self.problem.layout.units.movable)
        for _ in range(_RESTARTS):
            x = best.x.copy()
            x[outputs:] = rng.uniform(self.problem.lower, self.problem.upper)[outputs:]
            found = self.securer.optimum(self._within(piece), self._operating(x))
            best = found if found.improves_on(best) else best
        return best
