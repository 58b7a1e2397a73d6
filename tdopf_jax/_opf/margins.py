"""The limits that are nearly or wholly broken at some controls, in many states, and their slopes.

States go a batch at a time, so the memory does not grow with their number.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import each_batch, in_batches, joined, rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.roles import Roles
from tdopf_jax._security.assess import Assessment, Outcome, states_at_once
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.kinds import Limit, row_count
from tdopf_jax._security.tolerances import BINDING, FEASIBLE, VERDICT_MISMATCH

NOT_SCREENED = -1
"""In place of a power flow's status."""
_PUSHED = 1e-3
"""In p.u., the least by which an outage counts as moving a limit toward its bound."""
_SLOPES_AT_ONCE = 128
"""A round asks for a few hundred, so a larger batch would be mostly padding."""


class NearLimits(NamedTuple):
    """An entry for each limit that was found. `limit` counts through every kind's rows."""

    state: np.ndarray
    limit: np.ndarray
    value: np.ndarray
    bound: np.ndarray
    excess: np.ndarray
    face: np.ndarray
    """Which of `Limit.faces` the excess is."""


class FarLimits(NamedTuple):
    """Faces that have room to spare, but less than in the intact network."""

    state: np.ndarray
    limit: np.ndarray
    face: np.ndarray
    excess: np.ndarray


class Reach(NamedTuple):
    """Which limits a screen keeps."""

    within: float = BINDING
    """The p.u. that one may have to spare and be near."""
    tracked: np.ndarray = np.zeros(0, int)
    """The limits that are also kept where they are far."""


@dataclass(frozen=True, eq=False)
class Margins:
    """What fresh power flows make of one dispatch. No outage is ever solved for it twice."""

    problem: Formulation
    """With the voltages that they start from."""
    x: np.ndarray
    reach: Reach
    near: NearLimits
    far: FarLimits
    outcome: Outcome
    """For each of the problem's states. One that was not screened counts as breaking nothing."""
    intact: Flow

    @property
    def screened(self) -> np.ndarray:
        return np.flatnonzero(self.outcome.status != NOT_SCREENED)

    @property
    def unsolved(self) -> np.ndarray:
        return np.flatnonzero(self.outcome.status > 0)

    def covering(self, states: Sequence[int] | np.ndarray) -> "Margins":
        """For the intact network and just these states, solving those that it lacks."""
        wanted = np.isin(np.arange(len(self.outcome.status)), [0, *states])
        lacking = np.flatnonzero(wanted & (self.outcome.status == NOT_SCREENED))
        near, far, outcome = self.near, self.far, self.outcome
        if len(lacking):
            more = margins(self.problem, self.x, lacking, self.reach)
            near = joined([near, rows_at(more.near, np.flatnonzero(more.near.state))])
            far = joined([far, more.far])
            outcome = _placed(outcome, lacking, rows_at(more.outcome, lacking))
        kept = np.flatnonzero(wanted[near.state])
        kept = kept[np.argsort(near.state[kept], kind="stable")]
        far = rows_at(far, np.flatnonzero(wanted[far.state]))
        outcome = _placed(
            _unscreened(len(wanted)), wanted, rows_at(outcome, np.flatnonzero(wanted))
        )
        return replace(self, near=rows_at(near, kept), far=far, outcome=outcome)


def _unscreened(count: int) -> Outcome:
    return Outcome._make(
        [np.full(count, NOT_SCREENED), *np.zeros((len(Outcome._fields) - 1, count))]
    )


def _placed(outcome: Outcome, states: np.ndarray, new: Outcome) -> Outcome:
    columns = [np.array(column) for column in outcome]
    for column, values in zip(columns, new, strict=True):
        column[states] = values
    return Outcome._make(columns)


def first_limits(problem: Formulation) -> tuple[dict[str, int], int]:
    """The number of each kind's first limit, and how many limits there are."""
    kinds = problem.criteria.kinds
    counts = [row_count(problem.grid.topology, kind) for kind in kinds]
    *firsts, total = np.cumsum([0, *counts]).tolist()
    return dict(zip(kinds, firsts, strict=True)), total


def kind_and_row(problem: Formulation, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    first_of = first_limits(problem)[0]
    firsts = np.array(list(first_of.values()))
    index = np.searchsorted(firsts, limit, side="right") - 1
    return np.array(list(first_of))[index], limit - firsts[index]


def by_limit(found: Assessment, read: Callable[[Limit], Array]) -> Array:
    return jnp.concatenate([read(limit) for limit in found.limits.values()])


class _Batch(NamedTuple):
    outcome: Outcome
    value: Array
    bound: Array
    excess: Array
    face: Array
    lesser: Array
    """The excess of the other face, if that is another bound."""
    flow: Flow
    """Of only the first state."""


def _greater_face(limit: Limit) -> Array:
    first, second = limit.at_ends or limit.faces()
    return second > first


def _lesser_face(limit: Limit) -> Array:
    return jnp.minimum(*limit._replace(at_ends=None).faces())


@jax.jit
def _measure(problem: Formulation, x: Array, outages: Contingency) -> _Batch:
    grid = problem.layout.apply(problem.grid, x)

    def one(outage: Contingency) -> _Batch:
        found = problem.assess(grid, outage, tolerance=VERDICT_MISMATCH)
        readers = Limit.nearest_bound, Limit.excess, _greater_face, _lesser_face
        figures = (by_limit(found, read) for read in (lambda limit: limit.value, *readers))
        return _Batch._make([found.outcome(), *figures, found.flow])

    batch = jax.vmap(one)(outages)
    return batch._replace(flow=jax.tree.map(lambda values: values[:1], batch.flow))


def _set_points(problem: Formulation, states: np.ndarray) -> np.ndarray:
    """(state, limit), or one row for all: those of a control, which no outage can change."""
    lost, units = problem.states.disconnected, problem.layout.units
    roles, rows = Roles.of_distinct(units, [lost[0], *(lost[state] for state in states)])
    first, count = first_limits(problem)
    held = {"gen_p": ~roles.balances, "vm": roles.holds_voltage, "gen_q": ~units.mask(units.pooled)}
    found = np.zeros((len(roles.live), count), bool)
    for kind, by_row in held.items():
        found[:, first[kind] : first[kind] + by_row.shape[-1]] = by_row
    return found[1:] if len(found) == 2 else found[rows[1:]]


def _tracked_faces(batch: _Batch, tracked: np.ndarray) -> np.ndarray:
    """(state, face, limit). A limit with one bound has the same excess for both."""
    greater, lesser, face = (each[:, tracked] for each in (batch.excess, batch.lesser, batch.face))
    is_greater = (face[:, None] == np.arange(2)[:, None]) | np.isneginf(lesser[:, None])
    return np.where(is_greater, greater[:, None], lesser[:, None])


def _far_limits(states: np.ndarray, batch: _Batch, intact: np.ndarray, reach: Reach) -> FarLimits:
    faces, own_face = _tracked_faces(batch, reach.tracked), batch.face[:, None, reach.tracked]
    is_far = (faces > intact + _PUSHED) & (faces <= -reach.within)
    is_far &= (faces[:, :1] != faces[:, 1:]) | (own_face == np.arange(2)[:, None])
    place, face, column = np.nonzero(is_far)
    return FarLimits(states[place], reach.tracked[column], face, faces[is_far])


def margins(
    problem: Formulation,
    x: np.ndarray,
    states: Sequence[int] | np.ndarray,
    reach: Reach = Reach(),  # noqa: B008
) -> Margins:
    """In the intact network and these states."""
    screened = np.union1d(0, np.array(states, int))
    # The size follows the problem alone, so that every screen of it is one compiled program.
    size = min(states_at_once(problem.grid.topology), 1 << (len(problem.states) - 1).bit_length())
    measure = partial(_measure, problem.without_states(), x)
    outages = rows_at(jax.device_get(problem.states.outages), screened)
    near, far, outcomes = [], [], []
    for first, batch in each_batch(measure, size, outages):
        own = screened[first : first + size]
        is_near = batch.excess > np.where(_set_points(problem, own), FEASIBLE, -reach.within)
        if not first:
            is_near[0] = batch.excess[0] > -reach.within
            intact, intact_faces = rows_at(batch.flow, 0), _tracked_faces(batch, reach.tracked)[0]
        found = np.flatnonzero(is_near)
        place, limit = np.divmod(found, is_near.shape[1])
        figures = batch.value, batch.bound, batch.excess, batch.face
        near.append(NearLimits(own[place], limit, *(np.ravel(each)[found] for each in figures)))
        far.append(_far_limits(own, batch, intact_faces, reach))
        outcomes.append(batch.outcome)
    outcome = _placed(_unscreened(len(problem.states)), screened, joined(outcomes))
    return Margins(problem, x, reach, joined(near), joined(far), outcome, intact)


@jax.jit
def _slopes(problem: Formulation, x: Array, outages: Contingency, limits: Array) -> Array:
    def chosen(x: Array, outage: Contingency, limit: Array) -> Array:
        grid = problem.layout.apply(problem.grid, x)
        excess = by_limit(problem.assess(grid, outage), Limit.excess)
        return jnp.sum(jnp.where(jnp.arange(len(excess)) == limit, excess, 0.0))

    return jax.vmap(jax.grad(chosen), (None, 0, 0))(x, outages, limits)


def slopes(at: Margins, states: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """(limit, control): of each limit's excess in its state, for a p.u. of each control."""
    problem = at.problem
    if not len(states):
        return np.zeros((0, len(at.x)))
    size = min(states_at_once(problem.grid.topology), _SLOPES_AT_ONCE)
    outages = rows_at(jax.device_get(problem.states.outages), states)
    found = in_batches(partial(_slopes, problem.without_states(), at.x), size, outages, limits)
    return np.nan_to_num(found) * problem.layout.base
