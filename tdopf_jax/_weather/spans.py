"""Lines cut into spans: each is a straight part of a route that lies in one cell of the weather."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._topology import Topology
from tdopf_jax._weather import sphere
from tdopf_jax._weather.cells import OUTSIDE, Cells

_PRECISION = 10.0
"""The metres to within which the place where a route enters a cell is found."""
_LONGEST_IN_THE_SUN = 100e3
"""The longest span, in metres, where there is no weather grid to cut the routes."""


@dataclass(frozen=True, eq=False)
class Spans:
    """The spans of all lines, in the order of their branches. Each field has a row for each span.

    A line is a branch that has spans. These arrays are constants of the programs that JAX compiles.
    """

    row: np.ndarray
    """The row of the span's branch."""
    share: np.ndarray
    """The span's share of its line's length."""
    up: np.ndarray
    """The unit vector from the Earth's centre to the middle of the span."""
    axis: np.ndarray
    """The unit vector along the span. It is 0 for a span of no length."""
    bearing: np.ndarray
    """(span, 2): the parts of `axis` along the directions of the wind's two components."""
    grid_cell: np.ndarray
    """The number of the span's cell in the weather grid."""

    @cached_property
    def rows(self) -> np.ndarray:
        """The branch row of each line."""
        return np.unique(self.row)

    @cached_property
    def line(self) -> np.ndarray:
        """For each span, the index of its line in `rows`."""
        return np.searchsorted(self.rows, self.row)

    @cached_property
    def cells(self) -> np.ndarray:
        """The cells of the grid in which some span lies."""
        return np.unique(self.grid_cell)

    @cached_property
    def cell(self) -> np.ndarray:
        """For each span, the index of its cell in `cells`."""
        return np.searchsorted(self.cells, self.grid_cell)


class _Pieces(NamedTuple):
    """Parts of the routes' straight segments, in order."""

    segment: np.ndarray
    low: np.ndarray
    """Where the piece begins, as a share of the way along its segment."""
    high: np.ndarray
    """Where the piece ends, as a share of the way along its segment."""
    cell: np.ndarray


def _between(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The places that lie this share of the way from `start` to `end`."""
    return sphere.normalised(start + share[:, None] * (end - start))


def _even_pieces(metres: np.ndarray) -> _Pieces:
    """Segments of these lengths, each cut into equal pieces, for when there is no weather grid.

    A piece's number in its segment stands for its cell, so that `_merged` keeps the pieces apart.
    """
    count = np.maximum(np.ceil(metres / _LONGEST_IN_THE_SUN), 1).astype(int)
    segment = np.repeat(np.arange(len(metres)), count)
    number = np.arange(len(segment)) - (np.cumsum(count) - count)[segment]
    low = number / count[segment]
    high = (number + 1) / count[segment]
    return _Pieces(segment=segment, low=low, high=high, cell=number)


def _pieces_by_cell(
    start: np.ndarray, end: np.ndarray, metres: np.ndarray, cells: Cells
) -> _Pieces:
    """The segments, cut into pieces that each lie in one cell.

    A piece is halved until its ends share a cell, or it is no longer than `_PRECISION`. Cells are
    convex, so a piece whose ends are in one lies wholly in it.
    """
    count = len(metres)
    finished = []
    # Until a piece is finished, its `cell` is that of its first end.
    pieces = _Pieces(
        segment=np.arange(count), low=np.zeros(count), high=np.ones(count), cell=cells.at(start)
    )
    last_cell = cells.at(end)
    while True:
        segment, low, high, first_cell = pieces
        middle = (low + high) / 2
        middle_cell = cells.at(_between(start[segment], end[segment], middle))
        is_halved = (first_cell != last_cell) & ((high - low) * metres[segment] > _PRECISION)
        # A piece with both ends off the grid may still cross it.
        cell = np.where((first_cell == OUTSIDE) & (last_cell == OUTSIDE), OUTSIDE, middle_cell)
        finished.append(rows_at(pieces._replace(cell=cell), np.flatnonzero(~is_halved)))
        if not is_halved.any():
            break
        halved = np.flatnonzero(is_halved)
        first_halves = rows_at(pieces._replace(high=middle), halved)
        second_halves = rows_at(pieces._replace(low=middle, cell=middle_cell), halved)
        pieces = joined([first_halves, second_halves])
        last_cell = np.append(middle_cell[halved], last_cell[halved])
    pieces = joined(finished)
    return rows_at(pieces, np.lexsort((pieces.low, pieces.segment)))


def _merged(pieces: _Pieces) -> _Pieces:
    """The pieces, with each run that shares a segment and a cell joined into one."""
    is_first = (np.diff(pieces.segment, prepend=-1) != 0) | (np.diff(pieces.cell, prepend=-1) != 0)
    is_last = np.roll(is_first, -1)
    return rows_at(pieces, np.flatnonzero(is_first))._replace(high=pieces.high[is_last])


def spans_of(topology: Topology, cells: Cells | None, by_grid_axes: bool) -> Spans:
    """The spans of the branches whose routes lie wholly in the weather grid.

    With `by_grid_axes`, the wind's components are along the grid's axes and not east and north.
    """
    row, start, end = sphere.segments(topology)
    metres = sphere.metres_between(start, end)
    # Segments of no length are left out, except that a branch of no length keeps its first.
    branch_has_length = np.bincount(row, metres)[row] > 0
    is_first_of_branch = np.diff(row, prepend=-1) > 0
    kept = (metres > 0) | (~branch_has_length & is_first_of_branch)
    row = row[kept]
    start = start[kept]
    end = end[kept]
    metres = metres[kept]

    pieces = _even_pieces(metres) if cells is None else _pieces_by_cell(start, end, metres, cells)
    piece_row = row[pieces.segment]
    leaves_grid = np.isin(piece_row, piece_row[pieces.cell == OUTSIDE])
    segment, low, high, cell = _merged(rows_at(pieces, np.flatnonzero(~leaves_grid)))

    up = _between(start[segment], end[segment], (low + high) / 2)
    chord = (end - start)[segment]
    vertical_part = (chord * up).sum(-1, keepdims=True) * up
    axis = sphere.normalised(chord - vertical_part)

    east = sphere.eastward(up)
    if by_grid_axes and cells is not None:
        east = cells.x_axis(cell, east)
    north = np.cross(up, east)
    bearing = np.stack([(axis * east).sum(-1), (axis * north).sum(-1)], axis=-1)

    span_row = row[segment]
    # The floor gives the one span of a line of no length a share of 1.
    length = np.maximum((high - low) * metres[segment], 1e-9)
    share = length / np.bincount(span_row, length)[span_row]
    return Spans(row=span_row, share=share, up=up, axis=axis, bearing=bearing, grid_cell=cell)
