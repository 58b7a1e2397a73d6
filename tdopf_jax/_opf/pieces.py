"""The cost as a smooth function, on the host.

A valve-point term has a kink at each valve point, and is concave between them. So each such
unit is held to one piece, from a valve point to a crest, and the pieces are searched apart.
"""

import itertools
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import polynomial

from tdopf_jax._opf.problem import Problem

Piece = tuple[int, ...] | None
"""For each unit with valve points, which quarter period it is in. None leaves the term out."""

_MOST_UNITS_FOR_ALL_PAIRS = 3


class SmoothCost:
    """Outputs are in p.u., and costs are in units of the problem's typical cost."""

    def __init__(self, problem: Problem) -> None:
        costs, grid = problem.costs, problem.grid
        self.base, self.scale = grid.topology.base_mva, float(problem._cost_scale)
        weight = grid.topology.gen_online / self.scale
        powers = self.base ** np.arange(costs.polynomial.shape[1])
        value = (np.asarray(costs.polynomial) * powers * weight[:, None]).T
        self._derivatives = [polynomial.polyder(value, order) for order in range(3)]

        slopes = np.asarray(costs.slopes) * self.base * weight[:, None]
        intercepts = np.asarray(costs.intercepts) * weight[:, None]
        self.piecewise = np.flatnonzero(slopes.any(axis=1) | intercepts.any(axis=1))
        self.slopes, self.intercepts = slopes[self.piecewise], intercepts[self.piecewise]

        height, rate = np.abs(costs.valve_e) * weight, np.abs(costs.valve_f) * self.base
        self.units = np.flatnonzero(height * rate)
        self._height, self._rate = height[self.units], rate[self.units]
        self._first = np.asarray(grid.p_min)[self.units] / self.base
        self._width = 0.5 * np.pi / self._rate
        self._counts = np.ceil(
            (np.asarray(grid.p_max)[self.units] / self.base - self._first) / self._width
        )

    def smooth(self, output: np.ndarray, piece: Piece) -> np.ndarray:
        """Each unit's cost, slope and curvature, without the piecewise-linear term."""
        terms = np.array([polynomial.polyval(output, c, tensor=False) for c in self._derivatives])
        if piece:
            height = self._height * (-1.0) ** (np.array(piece) // 2)
            phase = self._rate * (output[self.units] - self._first)
            wave = np.sin(phase), self._rate * np.cos(phase), -(self._rate**2) * np.sin(phase)
            terms[:, self.units] += height * np.array(wave)
        return terms

    def segments(self, output: np.ndarray) -> np.ndarray:
        """The piecewise-linear term is the largest of each row."""
        return self.slopes * output[self.piecewise, None] + self.intercepts

    def total(self, output: np.ndarray, piece: Piece) -> float:
        return float(self.smooth(output, piece)[0].sum() + self.segments(output).max(axis=1).sum())

    def piece_at(self, output: np.ndarray) -> tuple[int, ...]:
        index = np.floor((output[self.units] - self._first) / self._width)
        return tuple(np.clip(index, 0, np.maximum(self._counts - 1, 0)).astype(int).tolist())

    def extent(self, piece: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        low = self._first + np.array(piece) * self._width
        return low, low + self._width

    def neighbours(self, piece: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        """Pieces as far as the next valve point, for one unit; and for two, where units are few."""
        units, moves = range(len(piece)), (-1, 1, -2, 2)
        for together in (1, 2) if len(piece) <= _MOST_UNITS_FOR_ALL_PAIRS else (1,):
            for chosen in itertools.combinations(units, together):
                for shifts in itertools.product(moves, repeat=together):
                    other = np.array(piece)
                    other[list(chosen)] += shifts
                    if ((other >= 0) & (other < np.maximum(self._counts, 1))).all():
                        yield tuple(other.tolist())
