"""How far each lever can move from a dispatch, and which levers belong in a linear programme."""

from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.remedies import NO_MOVES, Moves

_LEAST_SLOPE = 1e-5
_LEAST_ROOM = 1e-9
_SPARE_RELIEF = 3e-3
"""The levers chosen for a limit should be able to relieve it by this many p.u. beyond its need."""
_MOST_UNSERVED = 32
"""At most this many buses may begin to go without power, for one limit in one step. Further buses
would relieve it much less."""


class Room(NamedTuple):
    """By lever, the p.u. by which it can move down (`low`, 0 or less) and up (`high`)."""

    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    """The size of the lever's discrete steps, or 0."""
    is_unserved: np.ndarray
    first_step: float
    """How much unserved power a bus may have at the lowest step of its price."""

    @classmethod
    def of(cls, problem: Formulation, x: np.ndarray) -> "Room":
        assert problem.remedies is not None
        layout = problem.layout
        levers = problem.levers
        largest = problem.remedies.largest_moves(layout)
        prices = problem.remedies.unserved

        def by_lever(by_control: np.ndarray, without_control: float) -> np.ndarray:
            return np.append(by_control / layout.base, without_control)[levers.control]

        lower, upper = layout.limits(problem.grid)
        low = by_lever(np.asarray(lower) - x, without_control=-np.inf)
        high = by_lever(np.asarray(upper) - x, without_control=np.inf)
        step = by_lever(layout.steps, without_control=0.0)
        first_step = prices[1][0] if len(prices) > 1 else np.inf
        return cls(
            low=np.clip(low, -largest, 0.0),
            high=np.clip(high, 0.0, largest),
            step=step,
            is_unserved=levers.is_unserved,
            first_step=first_step,
        )

    def useful(
        self, moves: np.ndarray, slopes: np.ndarray, excess: np.ndarray, fewest: int, most: int
    ) -> np.ndarray:
        """The levers that have moved, and for each limit the unmoved ones that relieve it most.

        A limit takes from `fewest` to `most` of them: enough to cover twice its excess and to
        double the relief that it has so far. One that needs hundreds therefore soon has them.
        """
        moved = np.flatnonzero(moves)
        found = [moved]
        for slope, over in zip(slopes, excess, strict=True):
            room = np.where(slope > 0, -self.low, self.high)
            steepness = np.where((room > _LEAST_ROOM) & (moves == 0), np.abs(slope), 0.0)
            need = 2 * max(over, 0.0) + np.abs(slope[moved] * moves[moved]).sum() + _SPARE_RELIEF
            for is_unserved, cap in ((False, most), (True, min(most, _MOST_UNSERVED))):
                helps = (self.is_unserved == is_unserved) & (steepness > _LEAST_SLOPE)
                idle = _steepest_first(np.flatnonzero(helps), steepness, cap)
                relief = steepness[idle] * (self.first_step if is_unserved else room[idle])
                count = np.searchsorted(np.cumsum(relief), need) + 1
                found.append(idle[: max(count, fewest)])
        return np.unique(np.concatenate(found))


def within_room(problem: Formulation, x: np.ndarray, moves: Moves) -> Moves:
    """The moves of another dispatch, cut back so that each control stays within its limits."""
    if not len(moves.state):
        return moves
    room = Room.of(problem, x)
    change = np.clip(moves.change, room.low[moves.lever], room.high[moves.lever])
    return NO_MOVES.updated((), moves._replace(change=change))


def _steepest_first(levers: np.ndarray, steepness: np.ndarray, most: int) -> np.ndarray:
    if len(levers) > most:
        levers = levers[np.argpartition(-steepness[levers], most)[:most]]
    return levers[np.argsort(-steepness[levers])]
