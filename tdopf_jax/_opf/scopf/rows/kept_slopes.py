"""Distribution factors that earlier rounds have found.

They change little with the dispatch, and on a large grid they are half of a round's work.
"""

from typing import NamedTuple

import numpy as np

from tdopf_jax._opf.matching import NOT_FOUND, find

_MOST_ROUNDS = 4
"""A slope serves in so many rounds after the one that found it."""
_FEWEST_STATES = 300
"""With fewer, it is quick enough to find them all again."""


class SlopeIds(NamedTuple):
    """Each is the slope of one value after an outage, in the load at one bus."""

    state: np.ndarray
    power: np.ndarray
    bus: np.ndarray
    stage: np.ndarray
    place: np.ndarray


class KeptSlopes(NamedTuple):
    ids: SlopeIds
    slopes: np.ndarray
    age: np.ndarray
    """In rounds. It is 0 where the slope is still to be found, or has just been."""


def recalled(wanted: SlopeIds, earlier: KeptSlopes | None) -> KeptSlopes:
    """The wanted slopes of the states that lack none. One solve gives all those of a state."""
    count = len(wanted.state)
    if earlier is None or len(np.unique(wanted.state)) < _FEWEST_STATES:
        return KeptSlopes(wanted, slopes=np.zeros(count), age=np.zeros(count, int))
    place = find(wanted, earlier.ids)
    age = np.append(earlier.age, 0)[place] + 1
    is_lacking = (place == NOT_FOUND) | (age > _MOST_ROUNDS)
    is_kept = ~np.isin(wanted.state, wanted.state[is_lacking])
    return KeptSlopes(wanted, np.append(earlier.slopes, 0.0)[place], np.where(is_kept, age, 0))
