"""Solving many states at one dispatch, and keeping only the limits that are near their bounds.

States go a batch at a time, so the memory does not grow with their number.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import each_batch, joined, rows_at
from tdopf_jax._flow import Flow
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.limit import Limit
from tdopf_jax._limits.tolerances import BINDING, FEASIBLE, VERDICT_MISMATCH
from tdopf_jax._opf.corrective.trials import acting_at_once
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.limit_ids import LimitAxis, LimitIds, kind_number
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.remedies import Moves
from tdopf_jax._opf.roles import Roles
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.assess import Outcome, states_at_once
from tdopf_jax._security.contingency import Contingency

_PUSHED = 1e-3
"""In p.u., the least by which an outage counts as moving a limit toward its bound."""
GUARDED = 0.01
"""A limit is guarded by the intact network's if its outage uses less than this share of its slack:
whatever keeps the intact limit then keeps it too."""


class NearLimits(NamedTuple):
    """Limits that are broken or have little to spare, each on its worse side. Values are in p.u."""

    limits: LimitIds
    value: np.ndarray
    bound: np.ndarray
    excess: np.ndarray


class FarLimits(NamedTuple):
    """Sides of tracked limits that have room to spare, but less than in the intact network."""

    limits: LimitIds
    excess: np.ndarray


class Filter(NamedTuple):
    """Which limits a screen keeps."""

    near_margin: float = BINDING
    """The p.u. that a limit may have to spare and be near. A kind may narrow it."""
    tracked: np.ndarray = np.zeros(0, int)
    """The places on the `LimitAxis` of the limits that are also kept where they are far."""
    keeps_guarded: bool = True
    """Whether to keep the guarded limits. On a large grid they are most of the voltages."""


class Screen(NamedTuple):
    states: np.ndarray
    """In the order in which they were solved."""
    outcome: Outcome
    """By each of those states."""
    near: NearLimits
    far: FarLimits
    intact: Flow
    seconds_a_state: float


class _Figures(NamedTuple):
    """By state and limit. They are NumPy's arrays once a batch has been fetched."""

    value: np.ndarray
    bound: np.ndarray
    excess: np.ndarray
    side: np.ndarray
    """Whether the excess is that of the second side."""
    lesser: np.ndarray
    """The excess over the other bound. It is minus infinity for a limit that has only one."""


class _Batch(NamedTuple):
    outcome: Outcome
    figures: _Figures
    """Of the kinds that hold after an outage."""
    first_figures: _Figures
    """Of every kind, but of only the batch's first state."""
    first_flow: Flow


def _is_second_side(limit: Limit) -> Array:
    first, second = limit.at_ends or limit.sides()
    return second > first


def _figures_of(limits: list[Limit]) -> _Figures:
    by_kind = [
        (
            limit.value,
            limit.nearest_bound(),
            limit.excess(),
            _is_second_side(limit),
            jnp.minimum(*limit._replace(at_ends=None).sides()),
        )
        for limit in limits
    ]
    return _Figures._make(map(jnp.concatenate, zip(*by_kind, strict=True)))


@jax.jit
def _measure(problem: Formulation, x: Array, outages: Contingency, moves: Array | None) -> _Batch:
    grid = problem.layout.apply(problem.grid, x)

    def one(outage: Contingency, moves: Array | None) -> _Batch:
        found = problem.assess(grid, outage, tolerance=VERDICT_MISMATCH, moves=moves)
        return _Batch(
            outcome=found.outcome(),
            figures=_figures_of([found.limits[kind] for kind in _kinds_after_outage(problem)]),
            first_figures=_figures_of(list(found.limits.values())),
            first_flow=found.flow,
        )

    batch = jax.vmap(one)(outages, moves)
    first = jax.tree.map(lambda by_state: by_state[:1], (batch.first_figures, batch.first_flow))
    return _Batch(batch.outcome, batch.figures, *first)


def _kinds_after_outage(problem: Formulation) -> list[str]:
    """There is always one, so that there is an array. A kind that does not hold has no bounds."""
    kinds = problem.criteria.kinds
    return [kind for kind in kinds if problem.criteria.holds_after_outage(kind)] or ["gen_p"]


def _batches(
    problem: Formulation, x: np.ndarray, states: np.ndarray, moves: Moves
) -> Iterator[tuple[np.ndarray, _Batch]]:
    """Each batch with its states. The intact network leads. States that act come apart."""
    padding = Padding(problem)
    unpriced = with_fields(padding.problem, violation_price=None)
    controls = padding.controls(x)
    outages = jax.device_get(problem.states.outages)
    acts = np.isin(states, moves.state)

    def measure(has_moves: bool, own: np.ndarray) -> _Batch:
        table = moves.table(own, len(problem.levers.row)) if has_moves else None
        return _measure(unpriced, controls, rows_at(outages, own), padding.moves(table))

    # The size follows the problem alone, so that every screen of it is one compiled program.
    size = min(states_at_once(problem.grid.topology), 1 << (len(problem.states) - 1).bit_length())
    for has_moves, count in ((False, size), (True, acting_at_once(problem))):
        own = states[acts == has_moves]
        for first, batch in each_batch(partial(measure, has_moves), count, own):
            yield own[first : first + count], batch


class _Sieve:
    """Picks the near and the far limits out of each batch, beside those of the intact network."""

    def __init__(self, problem: Formulation, keeping: Filter, first: _Batch) -> None:
        self._problem = problem
        self._keeping = keeping
        self._axis = LimitAxis.of(problem)
        kinds = _kinds_after_outage(problem)
        self._places = self._axis.where(lambda kind: kind.name in kinds)
        """By column of a batch's figures, its place on the axis."""
        self._kind_of_column = self._axis.kind[self._places]
        self._tracked_columns = np.flatnonzero(np.isin(self._places, keeping.tracked))
        self._first_figures = first.first_figures
        self._intact = _Figures._make(each[0, self._places] for each in first.first_figures)
        self._intact_sides = self._tracked_sides(first.figures)[0]

    def when_intact(self) -> NearLimits:
        figures = self._first_figures
        is_near = figures.excess > -self._keeping.near_margin
        return self._listed(np.zeros(1, int), np.arange(self._axis.size), figures, is_near)

    def near(self, states: np.ndarray, figures: _Figures) -> NearLimits:
        """Of the outage states among these."""
        is_near = np.empty(figures.excess.shape, bool)
        roles, row_of_state = self._roles(states)
        for name in _kinds_after_outage(self._problem):
            kind = KINDS[name]
            number = kind_number(name)
            own = slice(*np.searchsorted(self._kind_of_column, [number, number + 1]))
            is_set_point = np.asarray(kind.is_set_point(roles))
            if is_set_point.ndim == 2:
                is_set_point = is_set_point[row_of_state]
            if kind.may_leave_set_point(self._problem.criteria.set_points_move):
                has_left = np.abs(figures.value[:, own] - self._intact.value[own]) > FEASIBLE
                is_set_point = is_set_point & ~has_left
            # A control that rests on its limit is no news in any outage, unless it is past it.
            margin = kind.near_margin(self._keeping.near_margin, figures.bound[:, own])
            is_near[:, own] = figures.excess[:, own] > np.where(is_set_point, FEASIBLE, -margin)
        if not self._keeping.keeps_guarded:
            is_near &= ~self._is_guarded(figures)
        is_near[states == 0] = False
        return self._listed(states, self._places, figures, is_near)

    def far(self, states: np.ndarray, figures: _Figures) -> FarLimits:
        sides = self._tracked_sides(figures)
        is_far = (sides > self._intact_sides + _PUSHED) & (sides <= -self._keeping.near_margin)
        state, side, tracked = np.nonzero(is_far)
        column = self._tracked_columns[tracked]
        exists = np.isfinite(figures.lesser[state, column]) | (figures.side[state, column] == side)
        limits = self._axis.ids(states[state], self._places[column], side)
        return FarLimits(limits.at(exists), sides[is_far][exists])

    def _roles(self, states: np.ndarray) -> tuple[Roles, np.ndarray]:
        """With each state's row in them, or one row for all if the states are alike."""
        lost = self._problem.states.disconnected
        units = self._problem.layout.units
        roles, rows = Roles.of_distinct(units, [lost[0], *(lost[state] for state in states)])
        return roles, rows[1:2] if len(roles.live) == 2 else rows[1:]

    def _is_guarded(self, figures: _Figures) -> np.ndarray:
        intact = self._intact
        is_guarded = (figures.side == intact.side) & (intact.excess > -self._keeping.near_margin)
        with np.errstate(invalid="ignore"):  # a limit with no bound has an infinite slack
            is_guarded &= figures.excess - intact.excess < -GUARDED * figures.excess
        return is_guarded & (figures.excess <= -BINDING)

    def _tracked_sides(self, figures: _Figures) -> np.ndarray:
        """(state, side, tracked limit): the excess. With one bound, both sides have the same."""
        greater = figures.excess[:, None, self._tracked_columns]
        lesser = figures.lesser[:, None, self._tracked_columns]
        is_greater = figures.side[:, None, self._tracked_columns] == np.arange(2)[:, None]
        return np.where(is_greater | np.isneginf(lesser), greater, lesser)

    def _listed(
        self, states: np.ndarray, places: np.ndarray, figures: _Figures, chosen: np.ndarray
    ) -> NearLimits:
        entry = np.unravel_index(np.flatnonzero(chosen), chosen.shape)
        state, column = entry
        return NearLimits(
            limits=self._axis.ids(states[state], places[column], figures.side[entry]),
            value=figures.value[entry],
            bound=figures.bound[entry],
            excess=figures.excess[entry],
        )


def screen_states(
    problem: Formulation, x: np.ndarray, states: np.ndarray, keeping: Filter, moves: Moves
) -> Screen:
    """`states` are in order, and the first is the intact network. Each makes just these moves."""
    solved = []
    outcomes = []
    near = []
    far = []
    paces = []
    began = time.monotonic()
    for own, batch in _batches(problem, x, states, moves):
        if own[0] == 0:
            sieve = _Sieve(problem, keeping, batch)
            intact = rows_at(batch.first_flow, 0)
            near.append(sieve.when_intact())
        solved.append(own)
        outcomes.append(batch.outcome)
        near.append(sieve.near(own, batch.figures))
        far.append(sieve.far(own, batch.figures))
        paces.append((time.monotonic() - began) / len(own))
        began = time.monotonic()
    return Screen(
        states=np.concatenate(solved),
        outcome=joined(outcomes),
        near=joined(near),
        far=joined(far),
        intact=intact,
        seconds_a_state=float(np.median(paces)),  # the first batch may have been compiled
    )
