"""Which worker takes which branch, and when each end may add to its bus: see branch_rounds.cuh."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tdopf_jax._flow.plan import Plan
from tdopf_jax._flow.sums import terms_by_row

_TASK = np.dtype(
    [("branch", "i4"), ("from_bus", "i4"), ("to_bus", "i4"), ("from_turn", "u2"), ("to_turn", "u2")]
)
_NEIGHBOURS = 4
"""So many branches in a row stay together, since the card reads 32 bytes at a time."""


class BranchRounds(NamedTuple):
    tasks: np.ndarray
    """(round, worker, word), in the layout of `Task`."""
    turns: np.ndarray
    """By round."""


@lru_cache(maxsize=16)
def branch_rounds(plan: Plan, workers: int) -> BranchRounds:
    """A file lists a bus's branches together. Dealing them out over the rounds saves turns."""
    branches = np.arange(len(plan.from_bus))
    rounds = max(1, -(-len(branches) // workers))
    together = min(_NEIGHBOURS, workers)
    group, place_in_group = np.divmod(branches, together)
    group_in_round, round_of = np.divmod(group, rounds)

    buses = len(plan.order)
    ends = np.concatenate([round_of * buses + plan.from_bus, round_of * buses + plan.to_bus])
    from_turn, to_turn = np.split(terms_by_row(ends)[2], 2)
    turns = np.zeros(rounds, np.int32)
    np.maximum.at(turns, round_of, np.maximum(from_turn, to_turn) + 1)

    tasks = np.zeros((rounds, workers), _TASK)
    tasks["branch"] = -1
    tasks[round_of, group_in_round * together + place_in_group] = np.rec.fromarrays(
        [branches, plan.from_bus, plan.to_bus, from_turn, to_turn], dtype=_TASK
    )
    return BranchRounds(tasks.view(np.int32).reshape(rounds, workers, -1), turns)
