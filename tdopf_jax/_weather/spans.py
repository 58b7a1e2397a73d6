"""Lines cut into spans: each is a straight part of a route that lies in one cell of the weather."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tdopf_jax._topology import Topology
from tdopf_jax._weather import sphere
from tdopf_jax._weather.cells import OUTSIDE, Cells

_PIECES_A_CELL, _SHORTEST_PIECE = 32, 50.0
"""A route is sampled so many times in a cell's width, but at least so many metres apart."""
_LONGEST_IN_THE_SUN = 100e3
"""In metres, where there is no grid."""


@dataclass(frozen=True, eq=False)
class Spans:
    """In the order of their branches. It is a constant of the programs that take it."""

    row: np.ndarray
    share: np.ndarray
    """Of its line's length."""
    up: np.ndarray
    axis: np.ndarray
    """These two are unit vectors. A span of no length has no axis."""
    bearing: np.ndarray
    """(span, 2): the axis's parts along the wind's two components."""
    grid_cell: np.ndarray

    @cached_property
    def rows(self) -> np.ndarray:
        """By line, its branch."""
        return np.unique(self.row)

    @cached_property
    def line(self) -> np.ndarray:
        return np.searchsorted(self.rows, self.row)

    @cached_property
    def cells(self) -> np.ndarray:
        """Those of the grid that some span lies in."""
        return np.unique(self.grid_cell)

    @cached_property
    def cell(self) -> np.ndarray:
        """By span, the place of its own among `cells`."""
        return np.searchsorted(self.cells, self.grid_cell)


def spans_of(topology: Topology, cells: Cells | None, by_grid_axes: bool) -> Spans:
    """Of the branches that lie wholly in the grid. With `by_grid_axes`, so do the wind's parts."""
    row, start, end = sphere.segments(topology)
    metres = sphere.metres_between(start, end)
    has_length = np.bincount(row, metres)[row] > 0
    kept = (metres > 0) | (~has_length & (np.diff(row, prepend=-1) > 0))
    row, start, end, metres = row[kept], start[kept], end[kept], metres[kept]

    longest = _LONGEST_IN_THE_SUN
    if cells is not None and len(row):
        longest = max(cells.narrowest(start) / _PIECES_A_CELL, _SHORTEST_PIECE)
    count = np.maximum(np.ceil(metres / longest), 1).astype(int)
    segment = np.repeat(np.arange(len(row)), count)
    number = np.arange(len(segment)) - (np.cumsum(count) - count)[segment]
    along = ((number + 0.5) / count[segment])[:, None]
    middle = sphere.normalised((1 - along) * start[segment] + along * end[segment])
    cell = number if cells is None else cells.at(middle)

    inside = ~np.isin(row[segment], row[segment][cell == OUTSIDE])
    segment, middle, cell = segment[inside], middle[inside], cell[inside]
    first = np.flatnonzero((np.diff(segment, prepend=-1) != 0) | (np.diff(cell, prepend=-1) != 0))
    pieces, segment, cell = np.diff(first, append=len(cell)), segment[first], cell[first]
    up = sphere.normalised(np.add.reduceat(middle, first)) if len(first) else middle
    chord = (end - start)[segment]
    axis = sphere.normalised(chord - (chord * up).sum(-1, keepdims=True) * up)

    east = sphere.eastward(up)
    if by_grid_axes and cells is not None:
        east = cells.x_axis(cell, east)
    bearing = np.stack([(axis * each).sum(-1) for each in (east, np.cross(up, east))], -1)
    weight = np.maximum(pieces * (metres / count)[segment], 1e-9)
    share = weight / np.bincount(row[segment], weight)[row[segment]]
    return Spans(row[segment], share, up, axis, bearing, cell)
