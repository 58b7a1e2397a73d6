"""The columns by which outages' actions move in the rows, along with the dispatch."""

import numpy as np

from tdopf_jax._batches import joined
from tdopf_jax._opf.corrective.room import Room
from tdopf_jax._opf.corrective.trials import Sums, Trials
from tdopf_jax._opf.limits import Charges, first_limits
from tdopf_jax._opf.margins import Margins
from tdopf_jax._opf.nlp.outage_rows import Columns
from tdopf_jax._opf.scopf.selection import Selection, entries_of, place_among

_MOST_STATES, _ROWS_A_STATE = 400, 12
"""In any other state, the action stays as it is for the round."""
_COLUMNS_IN_ALL, _FEWEST_A_ROW, _MOST_A_ROW = 8_000, 8, 64
"""A column ties its limits to its unit, and so fills in the factors of the programme."""
_LEAST_SLOPE = 1e-6


def acting_keys(at: Margins, by_rows: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The limits that get terms in their states' levers: those `kept`, and each state's worst."""
    if at.problem.remedies is None:
        return np.zeros(0, int)
    faces, (key, _, excess) = 2 * first_limits(at.problem)[1], entries_of(at, at.near)
    keys = np.union1d(kept, key[place_among(key // faces, -excess) < _ROWS_A_STATE])
    paid = float(np.asarray(at.problem.violation_price)) * at.outcome.summed + at.unserved_cost
    states = np.flatnonzero(by_rows)
    states = states[np.lexsort((-paid[states], ~np.isin(states, kept // faces)))[:_MOST_STATES]]
    return keys[np.isin(keys // faces, states)]


def columns_for(at: Margins, selection: Selection, keys: np.ndarray) -> Columns:
    """Each of the `keys` has a bundle of its own."""
    if not len(keys):
        return Columns()
    problem, entries, room = at.problem, selection.entries, Room.of(at.problem, at.x)
    limits, price = first_limits(problem)[1], float(np.asarray(problem.violation_price))
    state, limit, acts = (
        entries.key // (2 * limits),
        entries.key % limits,
        np.isin(entries.key, keys),
    )
    excess = np.nan_to_num(entries.excess, nan=-at.reach.within)
    states, asked, rows = np.unique(state[acts]), [], []
    for own in states.tolist():
        places = np.arange(*np.searchsorted(state, [own, own + 1]))
        rest = places[~acts[places] & (excess[places] > 0)]
        weight = price * Charges.of(problem, limit[rest]).marginal(excess[rest])
        rows.append(places[acts[places]])
        moves = at.moves.table([own], len(room.low))[0]
        asked.append(Sums.of(own, moves, limit[rows[-1]], limit[rest], weight))

    most = int(np.clip(_COLUMNS_IN_ALL // len(keys), _FEWEST_A_ROW, _MOST_A_ROW))
    found, count = [], 0
    for each, own, slopes in zip(asked, rows, Trials(problem, at.x).slopes(asked), strict=True):
        slopes, of_rest = slopes[: len(own)], slopes[len(own) :].sum(axis=0)
        levers = room.useful(each.moves, slopes, excess[own], max(most // 2, _FEWEST_A_ROW), most)
        row, column = np.nonzero(np.abs(slopes[:, levers]) > _LEAST_SLOPE)
        by_column = np.full(len(levers), each.state), levers, each.moves[levers], of_rest[levers]
        by_term = selection.bundle[own[row]], count + column, slopes[row, levers[column]]
        found.append(Columns(*by_column, *by_term))
        count += len(levers)
    return joined(found)
