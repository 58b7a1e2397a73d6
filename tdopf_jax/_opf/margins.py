"""The limits that are nearly or wholly broken at some controls, in every state, and their slopes.

States go a batch at a time, so the memory does not grow with their number.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._heap import release_freed_memory
from tdopf_jax._opf.formulation import VERDICT_TOLERANCE, Formulation
from tdopf_jax._opf.states import states_at_once
from tdopf_jax._pytree import with_fields
from tdopf_jax._security import Contingency
from tdopf_jax._security.limits import Limit

EVERY_VIOLATION = -1
"""In place of a limit: the sum of a state's violations."""
_BATCHES_BETWEEN_RELEASES = 8


class Margins(NamedTuple):
    """An entry for each limit that was found. `limit` counts through every kind's rows."""

    state: np.ndarray
    limit: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    excess: np.ndarray
    status: np.ndarray
    """By state. One that fails has no entries."""

    def by_state(self, combine: np.ufunc) -> np.ndarray:
        """The violations of each state, combined; infinite where its power flow fails."""
        total = np.where(self.status == 0, 0.0, np.inf)
        combine.at(total, self.state, np.maximum(self.excess, 0.0))
        return total


def limit_kinds(problem: Formulation) -> dict[str, int]:
    """Each kind's number of rows, in the order in which limits are counted."""
    topology, kinds = problem.grid.topology, problem.kinds
    by_branch = {
        "flow": kinds.flow != "none",
        "angle": kinds.angle,
        "temperature": kinds.temperature,
    }
    rows = {"gen_p": topology.n_gen, "gen_q": topology.n_gen, "vm": topology.n_bus}
    return rows | {kind: topology.n_branch for kind, applies in by_branch.items() if applies}


def kind_and_row(problem: Formulation, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kinds = limit_kinds(problem)
    firsts = np.cumsum([0, *kinds.values()])
    index = np.searchsorted(firsts, limit, side="right") - 1
    return np.array(list(kinds))[index], limit - firsts[index]


def _joined(
    problem: Formulation, limits: dict[str, Limit], read: Callable[[Limit], Array]
) -> Array:
    return jnp.concatenate([read(limits[kind]) for kind in limit_kinds(problem)])


@jax.jit
def _measure(
    problem: Formulation, x: Array, outages: Contingency, is_outage: Array
) -> tuple[Array, ...]:
    grid = problem.grid_at(x)

    def one(outage: Contingency, is_outage: Array) -> tuple[Array, ...]:
        flow, limits = problem.solve_state(grid, outage, is_outage, None, VERDICT_TOLERANCE)
        readers = lambda limit: limit.nearest()[0], lambda limit: limit.nearest()[1], Limit.excess
        return flow.status, *(_joined(problem, limits, read) for read in readers)

    return jax.vmap(one)(outages, is_outage)


@jax.jit
def _slopes(
    problem: Formulation, x: Array, outages: Contingency, is_outage: Array, limit: Array
) -> Array:
    def chosen(x: Array, outage: Contingency, is_outage: Array, limit: Array) -> Array:
        grid = problem.layout.apply(problem.grid, x)
        excess = _joined(
            problem, problem.solve_state(grid, outage, is_outage, None)[1], Limit.excess
        )
        counts = jnp.where(limit == EVERY_VIOLATION, excess > 0, jnp.arange(len(excess)) == limit)
        return jnp.sum(jnp.where(counts, excess, 0.0))

    return jax.vmap(jax.grad(chosen), (None, 0, 0, 0))(x, outages, is_outage, limit)


def _in_batches(
    function: Callable[..., Any],
    size: int,
    problem: Formulation,
    x: Any,
    states: np.ndarray,
    *rest: np.ndarray,
) -> Iterator[tuple[int, Any]]:
    """Each batch's first place and results. All have one shape, so they compile once."""
    outages, shared = jax.device_get(problem.states.outages), with_fields(problem, states=None)
    for count, first in enumerate(range(0, len(states), size), 1):
        if count % _BATCHES_BETWEEN_RELEASES == 0:
            release_freed_memory()
        places = np.minimum(np.arange(first, first + size), len(states) - 1)
        chosen = jax.tree.map(lambda rows: rows[states[places]], outages)  # noqa: B023
        found = function(shared, x, chosen, states[places] > 0, *(each[places] for each in rest))
        yield first, jax.tree.map(lambda values: np.asarray(values)[: len(states) - first], found)  # noqa: B023


def margins(
    problem: Formulation, x: Any, within: float, states: np.ndarray | None = None
) -> Margins:
    """By a fresh power flow in each state, the limits with less than `within` p.u. to spare.

    With `states`, the others are not solved, and count as far from any limit.
    """
    count, parts = len(problem.states), []
    size = min(states_at_once(problem.grid.topology), 1 << (count - 1).bit_length())
    states, statuses = np.arange(count) if states is None else states, np.zeros(count, np.int32)
    for first, (status, value, bound, excess) in _in_batches(_measure, size, problem, x, states):
        place, limit = near = np.nonzero(excess > -within)
        statuses[states[first : first + size]] = status
        parts.append((states[first + place], limit, value[near], bound[near], excess[near]))
    return Margins._make([*map(np.concatenate, zip(*parts, strict=True)), statuses])


def slopes(problem: Formulation, x: Any, states: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(limit, control): of each limit's excess in its state, for a p.u. of each control."""
    size = min(states_at_once(problem.grid.topology), 128)
    parts = [part for _, part in _in_batches(_slopes, size, problem, x, states, limits)]
    return np.nan_to_num(np.concatenate([np.zeros((0, len(x))), *parts])) * problem.layout.base
