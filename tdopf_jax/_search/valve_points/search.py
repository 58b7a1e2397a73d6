"""The search over the pieces of valve-point costs.

Each round makes a linear model of the network at the best optimum so far, and solves the OPF on the
pieces that the model favours.
"""

from typing import NamedTuple

import jax
import numpy as np

from tdopf_jax._opf.nlp.optimum import OperatingPoint
from tdopf_jax._opf.nlp.restriction import Restriction, unrestricted
from tdopf_jax._opf.scopf.candidate import Candidate
from tdopf_jax._opf.scopf.rounds import ConstraintGeneration
from tdopf_jax._opf.valve_points import Pieces
from tdopf_jax._search.valve_points.dynamic import cheapest_balances
from tdopf_jax._search.valve_points.integer import cheapest_within_limits
from tdopf_jax._search.valve_points.model import (
    LinearModel,
    linear_models,
    unit_prices,
)

_SOLVED_IN_ROUND = 4
"""How many of the model's best choices are solved in a round. The model leaves out the curvature of
the losses, so its favourite is not always the best."""
_MOST_ROUNDS = 12
"""This and the next two constants bound the work. The standard systems reach their optima within
those bounds."""
_IDLE_ROUNDS = 3
"""The search ends after this many rounds in a row that find nothing better."""
_MOST_CROSSINGS = 8
"""How many times in a row units may cross from the ends of their pieces into the next ones."""
_SAVING = 1e-6
"""A saving counts if it is more than this share of the objective."""
_NUDGE = 1e-2
"""A small move, in MW. A unit that is nearer than this to the end of its piece is at the end."""


class Placed(NamedTuple):
    """An optimum, and the piece that each unit with valve points was held to."""

    found: Candidate
    piece: np.ndarray


class _Round(NamedTuple):
    best: Placed | None
    promised: bool
    """Whether the model expected a saving."""
    curvature: float
    """By how much the model's favourite choice cost more than foreseen, for each MW² moved."""


class PieceSearch:
    """Searches for the best pieces of one problem, and remembers the choices that it has tried."""

    def __init__(self, loop: ConstraintGeneration) -> None:
        self._loop = loop
        self._problem = loop.problem
        self.pieces = Pieces(self._problem)
        self._tried = set[bytes]()
        self._on_host = jax.device_get(self._problem)

    def within(self, piece: np.ndarray) -> Restriction:
        """The restriction that holds each unit with valve points to this piece."""
        return self.pieces.restrict(unrestricted(self._problem), piece)

    def improve(self, best: Placed) -> Placed:
        """The best optimum found, which is no worse than `best`.

        The first model is made at the optimum without the ripple, since the best valve points lie
        around it.
        """
        centre = self._loop.optimum()
        if not _has_prices(centre):
            centre = best.found
        else:
            best = _better(best, self._solve(centre, _outputs_of(centre)))
        curvature = 0.0
        idle = 0
        best = self._across_piece_ends(best)
        for _ in range(_MOST_ROUNDS):
            if idle == _IDLE_ROUNDS or not _has_prices(centre):
                break
            models = linear_models(self._problem, centre)
            rounds = [self._round(centre, model, curvature) for model in models]
            for each in rounds:
                best = _better(best, each.best or best)
            idle = idle + 1 if centre is best.found else 0
            if idle and not any(each.promised for each in rounds):
                break
            # If the model promised a saving that did not come, long moves are charged more.
            least_curvature = 2 * curvature if idle else 0.0
            curvature = max([least_curvature, *(each.curvature for each in rounds)])
            centre = best.found
        return best

    def _round(self, centre: Candidate, model: LinearModel, curvature: float) -> _Round:
        """Solves the OPF for the model's few best choices that have not been tried."""
        damped = model.damped(curvature)
        moves = cheapest_balances(damped, 2 * _SOLVED_IN_ROUND)
        if not len(moves) or np.abs(model.limit_costs(moves)).max() > 1e-6:
            moves = np.concatenate([moves, cheapest_within_limits(damped)])
        tried = list[Placed]()
        unforeseen = 0.0
        rises = damped.rise(moves)
        for place, move in enumerate(moves[np.argsort(rises, kind="stable")]):
            outputs = _outputs_of(centre)
            outputs[model.gens] += move
            sides = np.array([self.pieces.at(outputs + nudge) for nudge in (-_NUDGE, _NUDGE)])
            if sides.tobytes() in self._tried:
                continue
            self._tried.add(sides.tobytes())
            tried.append(self._solve(centre, outputs))
            if place == 0 and tried[0].found.holds and move @ move > 1.0:
                expected = centre.objective + model.rise(move[None])[0]
                unforeseen = (tried[0].found.objective - expected) / (move @ move)
            if len(tried) == _SOLVED_IN_ROUND:
                break
        best = None
        if tried:
            best = self._across_piece_ends(min(tried, key=lambda each: each.found.rank))
        promised = rises.min(initial=0.0) < -_SAVING * abs(centre.objective)
        return _Round(best=best, promised=promised, curvature=unforeseen)

    def _nudge_costs(self, priced: Candidate, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a nudge down and a nudge up add to each unit's cost, net of its price."""
        gens = np.arange(len(outputs))
        prices = unit_prices(self._problem, priced)

        def net_cost(gen_p: np.ndarray) -> np.ndarray:
            return self._on_host.objective_of_units(gens, gen_p) - prices * gen_p

        here = net_cost(outputs)
        return net_cost(outputs - _NUDGE) - here, net_cost(outputs + _NUDGE) - here

    def _solve(self, centre: Candidate, outputs: np.ndarray) -> Placed:
        """The optimum on the pieces that these `outputs` are on.

        A unit between two pieces gets the one into which it would move more cheaply.
        """
        down, up = self._nudge_costs(centre, outputs)
        piece = np.asarray(self.pieces.at(outputs + np.where(up < down, _NUDGE, -_NUDGE)))
        near = centre.local.point
        movable = self._problem.layout.rows["gen_p"]
        x = np.concatenate([outputs[movable], near.x[len(movable) :]])
        start = OperatingPoint(x, near.vm[:1], near.va[:1], outputs[None], near.pooled_q[:1])
        return Placed(self._loop.optimum(self.within(piece), start), piece)

    def _across_piece_ends(self, best: Placed) -> Placed:
        """Moves each unit that presses on the end of its piece into the next, while that saves."""
        for _ in range(_MOST_CROSSINGS):
            if not _has_prices(best.found):
                break
            outputs = _outputs_of(best.found)
            down, up = self._nudge_costs(best.found, outputs)
            wanted = self.pieces.at(outputs + np.where(up < down, _NUDGE, -_NUDGE))
            would_save = np.minimum(down, up)[self.pieces.units] < 0
            piece = np.where(would_save, wanted, best.piece)
            if (piece == best.piece).all():
                break
            found = self._loop.optimum(self.within(piece), best.found)
            if not found.improves_on(best.found):
                break
            best = Placed(found, piece)
        return best


def _outputs_of(found: Candidate) -> np.ndarray:
    """A copy of the units' MW in the intact network."""
    return np.array(found.local.point.gen_p[0])


def _has_prices(found: Candidate) -> bool:
    return found.holds and found.is_optimal


def _better(best: Placed, other: Placed) -> Placed:
    return other if other.found.improves_on(best.found) else best
