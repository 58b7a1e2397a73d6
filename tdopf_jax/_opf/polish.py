"""Local optimisation across all secured states, the valve-point pieces and the discrete steps."""

from collections.abc import Sequence

import numpy as np

from tdopf_jax._opf.pieces import Piece, SmoothCost
from tdopf_jax._opf.problem import Problem
from tdopf_jax._opf.sensitivities import excess_by_state, measure
from tdopf_jax._opf.sqp import WITHIN_LIMITS, Local, Outcome, minimise
from tdopf_jax._security import INTACT

_ADDED_AT_ONCE, _RESTARTS = 2, 12
_GAIN = 1e-8
"""The relative fall in cost that counts as an improvement."""

Box = tuple[np.ndarray, np.ndarray]


def best_of(*outcomes: Outcome) -> Outcome:
    return min(outcomes, key=lambda outcome: outcome.rank)


def _improves(new: Outcome, old: Outcome) -> bool:
    if new.feasible and old.feasible:
        return new.cost < old.cost - _GAIN * abs(old.cost)
    return new.feasible or (not old.feasible and new.excess < 0.99 * old.excess)


class Polisher:
    """Optimises against a working set of outages, which grows until all of the problem's hold."""

    def __init__(self, problem: Problem, working: Sequence[int] = ()) -> None:
        self.problem, self.working = problem, list(working)
        self.cost = SmoothCost(problem)
        self.box: Box = np.asarray(problem.lower), np.asarray(problem.upper)

    def against(
        self, rows: Sequence[int], x: np.ndarray, piece: Piece = None, box: Box | None = None
    ) -> Outcome:
        """Only the intact network and these outages."""
        return minimise(
            Local(self.problem, self.cost, [INTACT, *rows], piece), x, *(box or self.box)
        )

    def secure(self, x: np.ndarray, piece: Piece = None, box: Box | None = None) -> Outcome:
        """The outcome's excess covers every state, by a fresh power flow."""
        rows = np.array([INTACT, *self.problem._outage_rows])
        while True:
            found = self.against(self.working, x, piece, box)
            excess = np.asarray(excess_by_state(self.problem, found.x))
            unseen = ~np.isin(rows, [INTACT, *self.working]) & (
                excess > max(found.excess, WITHIN_LIMITS)
            )
            if not unseen.any():
                return found._replace(excess=max(found.excess, float(excess.max())))
            # A state with no solution has no gradient. It may have one where the search began.
            solved = unseen & np.isfinite(excess)
            worst = np.argsort(-np.where(solved if solved.any() else unseen, excess, -1.0))
            self.working += rows[worst[: min(_ADDED_AT_ONCE, solved.sum() or 1)]].tolist()
            x = found.x if solved.any() else x

    def piece_at(self, x: np.ndarray) -> tuple[int, ...]:
        return self.cost.piece_at(np.nan_to_num(measure(self.problem, x, INTACT, None).values))

    def polish(self, points: Sequence[np.ndarray]) -> list[Outcome]:
        """Take each point to its local optimum, and the best of them on to the pieces nearby."""
        pieces = [self.piece_at(x) for x in points]
        found = [self.secure(x, piece) for x, piece in zip(points, pieces, strict=True)]
        lead = min(range(len(found)), key=lambda index: found[index].rank)
        found[lead], pieces[lead] = self._across_pieces(found[lead], pieces[lead])
        if pieces[lead]:
            found[lead] = self._from_elsewhere(found[lead], pieces[lead])
        if not self.problem._layout.steps.any():
            return found
        # Only the best is worth the many solves that stepping takes; the others keep their steps.
        return [
            best_of(
                self._with_steps_fixed(x, self.piece_at(x)),
                *([self._onto_steps(found[lead], pieces[lead])] if index == lead else []),
            )
            for index, x in enumerate(points)
        ]

    def _across_pieces(
        self, best: Outcome, piece: tuple[int, ...]
    ) -> tuple[Outcome, tuple[int, ...]]:
        seen, centre = {piece}, None
        while centre != piece and np.isfinite(best.excess):
            centre = piece
            for other in self.cost.neighbours(centre):
                if other not in seen:
                    seen.add(other)
                    found = self.secure(best.x, other)
                    if found.feasible and _improves(found, best):
                        best, piece = found, other
        return best, piece

    def _from_elsewhere(self, best: Outcome, piece: Piece) -> Outcome:
        """Where the cost falls toward a valve point, more loss is cheaper. Raising the loss has
        many local optima in the voltages, shunts and taps, so those start again at random.
        """
        rng, outputs = np.random.default_rng(0), len(self.problem._layout.gens)
        for _ in range(_RESTARTS):
            x = best.x.copy()
            x[outputs:] = rng.uniform(*self.box)[outputs:]
            found = self.secure(x, piece)
            best = found if _improves(found, best) else best
        return best

    def _fixing(self, chosen: np.ndarray, values: np.ndarray) -> Box:
        return np.where(chosen, values, self.box[0]), np.where(chosen, values, self.box[1])

    def _nearest_steps(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.problem._on_steps(x))

    def _with_steps_fixed(self, x: np.ndarray, piece: Piece) -> Outcome:
        return self.secure(
            x, piece, self._fixing(self.problem._layout.steps > 0, self._nearest_steps(x))
        )

    def _onto_steps(self, found: Outcome, piece: Piece) -> Outcome:
        """Fix the controls nearest to a step first, optimising the rest again each time; then try
        each one a step up and a step down.
        """
        steps = self.problem._layout.steps
        fixed = np.zeros(len(steps), bool)
        while (loose := np.flatnonzero((steps > 0) & ~fixed)).size:
            nearest = self._nearest_steps(found.x)
            distance = np.abs(nearest - found.x)[loose] / steps[loose]
            fixed[loose[np.argsort(distance)[: 1 + len(loose) // 3]]] = True
            found = self.secure(found.x, piece, self._fixing(fixed, nearest))

        before = None
        while before is not found:
            before = found
            for index in np.flatnonzero(steps):
                for direction in (-1, 1):
                    x = found.x.copy()
                    x[index] += direction * steps[index]
                    if abs(self._nearest_steps(x)[index] - found.x[index]) > 0.5 * steps[index]:
                        tried = self._with_steps_fixed(x, piece)
                        found = tried if _improves(tried, found) else found
        return found
