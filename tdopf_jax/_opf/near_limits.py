"""Solving many states at one dispatch, and keeping only the limits that are near their bounds.

States go a batch at a time, so the memory does not grow with their number.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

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
from tdopf_jax._opf.outage_effects import OutageEffects, interrupted, kinds_after_outage
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.remedies import Moves
from tdopf_jax._opf.roles import Roles
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.assess import Outcome
from tdopf_jax._security.contingency import Contingency

_BUS_STATES_AT_ONCE = 5 * 2**16
"""The most buses times states in a batch. Its working memory is then under the 32 MB up to which
the C library reuses a buffer. A larger one is faulted in afresh, which takes as long as its flows.
"""
_FEWEST_AT_ONCE = 32
"""A batch is a multiple of this, which is four of the CPU kernel's tiles."""
_FEW_BATCHES = 4
"""With no more in a screen, a second program for those that have only outages does not pay."""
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


Listed = TypeVar("Listed", NearLimits, FarLimits)


class Filter(NamedTuple):
    """Which limits a screen keeps."""

    near_margin: float = BINDING
    """The p.u. that a limit may have to spare and be near. A kind may narrow it."""
    tracked: np.ndarray = np.zeros(0, int)
    """The places on the `LimitAxis` of the limits that are also kept where they are far."""
    keeps_guarded: bool = True
    """Whether to keep the guarded limits. On a large grid they are most of the voltages."""
    effects: OutageEffects | None = None
    """If given, the screen notes here how far each outage moves every limit."""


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


class _Entries(NamedTuple):
    """Some places in a batch's figures."""

    state: np.ndarray
    column: np.ndarray


def _entries(chosen: np.ndarray) -> _Entries:
    return _Entries(*np.divmod(np.flatnonzero(chosen), chosen.shape[1]))


class _Batch(NamedTuple):
    outcome: Outcome
    figures: _Figures
    """Of the kinds that hold after an outage."""
    first_figures: _Figures | None
    """Of every kind, but of only the first state. They are there if that is the intact network."""
    first_flow: Flow | None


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


@partial(jax.jit, static_argnames="has_intact")
def _measure(
    problem: Formulation, x: Array, outages: Contingency, moves: Array | None, *, has_intact: bool
) -> _Batch:
    """Without the intact network, the limits that hold only there are never worked out."""
    grid = problem.layout.apply(problem.grid, x)

    def one(outage: Contingency, moves: Array | None) -> _Batch:
        found = problem.assess(grid, outage, tolerance=VERDICT_MISMATCH, moves=moves)
        after_outage = {kind: found.limits[kind] for kind in kinds_after_outage(problem)}
        figures = _figures_of(list(after_outage.values()))
        if not has_intact:
            return _Batch(replace(found, limits=after_outage).outcome(), figures, None, None)
        every_figure = _figures_of(list(found.limits.values()))
        return _Batch(found.outcome(), figures, every_figure, found.flow)

    batch = jax.vmap(one)(outages, moves)
    first = jax.tree.map(lambda by_state: by_state[:1], (batch.first_figures, batch.first_flow))
    return _Batch(batch.outcome, batch.figures, *first)


def _batches(
    problem: Formulation, x: np.ndarray, states: np.ndarray, moves: Moves
) -> Iterator[tuple[np.ndarray, _Batch]]:
    """Each batch with its states. The intact network leads. States that act come apart."""
    padding = Padding(problem)
    unpriced = with_fields(padding.problem, violation_price=None)
    controls = padding.controls(x)
    outages = jax.device_get(problem.states.outages)
    acts = np.isin(states, moves.state)

    # The size follows the problem alone, so that all its screens share their compiled programs.
    parts = max(_BUS_STATES_AT_ONCE // (_FEWEST_AT_ONCE * problem.grid.topology.n_bus), 1)
    size = min(_FEWEST_AT_ONCE * parts, 1 << (len(problem.states) - 1).bit_length())
    is_worth_compiling = len(problem.states) > _FEW_BATCHES * size

    def measure(has_moves: bool, own: np.ndarray) -> _Batch:
        table = padding.moves(moves.table(own, len(problem.levers.row)) if has_moves else None)
        has_intact = not has_moves and bool(own[0] == 0 or not is_worth_compiling)
        return _measure(unpriced, controls, rows_at(outages, own), table, has_intact=has_intact)

    def batches(
        own: np.ndarray, count: int, *, has_moves: bool
    ) -> Iterator[tuple[np.ndarray, _Batch]]:
        for first, batch in each_batch(partial(measure, has_moves), count, own):
            yield own[first : first + count], batch

    leading, rest = np.split(states[~acts], [size])
    ((_, first_batch),) = batches(leading, size, has_moves=False)
    yield leading, first_batch
    # A tile takes as many steps as its harshest outage, so outages that are alike go together.
    assert first_batch.first_flow is not None
    power = interrupted(rows_at(first_batch.first_flow, 0), rows_at(outages, rest))
    carried = np.abs(power).sum(axis=1)
    yield from batches(rest[np.argsort(-carried, kind="stable")], size, has_moves=False)
    yield from batches(states[acts], acting_at_once(problem), has_moves=True)


class _Sieve:
    """Picks the near and the far limits out of each batch, beside those of the intact network."""

    def __init__(self, problem: Formulation, keeping: Filter, first: _Batch) -> None:
        self._problem = problem
        self._keeping = keeping
        self._axis = LimitAxis.of(problem)
        kinds = kinds_after_outage(problem)
        self._places = self._axis.where(lambda kind: kind.name in kinds)
        """By column of a batch's figures, its place on the axis."""
        self._kind_of_column = self._axis.kind[self._places]
        self._tracked_columns = np.flatnonzero(np.isin(self._places, keeping.tracked))
        assert first.first_figures is not None
        self._first_figures = first.first_figures
        self._intact = _Figures._make(each[0, self._places] for each in first.first_figures)
        self._intact_sides = self._tracked_sides(first.figures)[0]

    def when_intact(self) -> NearLimits:
        figures = self._first_figures
        is_near = figures.excess > -self._keeping.near_margin
        places = np.arange(self._axis.size)
        return self._listed(np.zeros(1, int), places, figures, _entries(is_near))

    def near(self, states: np.ndarray, figures: _Figures) -> NearLimits:
        """Of the outage states among these."""
        is_near = np.empty(figures.excess.shape, bool)
        roles, row_of_state = self._roles(states)
        for name in kinds_after_outage(self._problem):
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
        is_near[states == 0] = False
        entries = _entries(is_near)
        if not self._keeping.keeps_guarded:
            entries = rows_at(entries, np.flatnonzero(~self._is_guarded(figures, entries)))
        return self._listed(states, self._places, figures, entries)

    def far(self, states: np.ndarray, figures: _Figures) -> FarLimits:
        sides = self._tracked_sides(figures)
        is_far = (sides > self._intact_sides + _PUSHED) & (sides <= -self._keeping.near_margin)
        state, side, tracked = np.nonzero(is_far)
        column = self._tracked_columns[tracked]
        exists = np.isfinite(figures.lesser[state, column]) | (figures.side[state, column] == side)
        limits = self._axis.ids(states[state], self._places[column], side)
        return FarLimits(limits.at(exists), sides[is_far][exists])

    def change(self, figures: _Figures) -> np.ndarray:
        """(state, limit): each value, less the intact network's."""
        return np.subtract(figures.value, self._intact.value, dtype=np.float32)

    def _roles(self, states: np.ndarray) -> tuple[Roles, np.ndarray]:
        """With each state's row in them, or one row for all if the states are alike."""
        lost = self._problem.states.disconnected
        units = self._problem.layout.units
        roles, rows = Roles.of_distinct(units, [lost[0], *(lost[state] for state in states)])
        return roles, rows[1:2] if len(roles.live) == 2 else rows[1:]

    def _is_guarded(self, figures: _Figures, entries: _Entries) -> np.ndarray:
        excess = figures.excess[entries]
        when_intact = self._intact.excess[entries.column]
        is_guarded = figures.side[entries] == self._intact.side[entries.column]
        is_guarded &= when_intact > -self._keeping.near_margin
        return is_guarded & (excess - when_intact < -GUARDED * excess) & (excess <= -BINDING)

    def _tracked_sides(self, figures: _Figures) -> np.ndarray:
        """(state, side, tracked limit): the excess. With one bound, both sides have the same."""
        greater = figures.excess[:, None, self._tracked_columns]
        lesser = figures.lesser[:, None, self._tracked_columns]
        is_greater = figures.side[:, None, self._tracked_columns] == np.arange(2)[:, None]
        return np.where(is_greater | np.isneginf(lesser), greater, lesser)

    def _listed(
        self, states: np.ndarray, places: np.ndarray, figures: _Figures, entries: _Entries
    ) -> NearLimits:
        state, column = entries
        return NearLimits(
            limits=self._axis.ids(states[state], places[column], figures.side[entries]),
            value=figures.value[entries],
            bound=figures.bound[entries],
            excess=figures.excess[entries],
        )


def _by_state(found: Listed) -> Listed:
    return rows_at(found, np.argsort(found.limits.state, kind="stable"))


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
            assert batch.first_flow is not None
            intact = rows_at(batch.first_flow, 0)
            near.append(sieve.when_intact())
        solved.append(own)
        outcomes.append(batch.outcome)
        near.append(sieve.near(own, batch.figures))
        far.append(sieve.far(own, batch.figures))
        if keeping.effects is not None:
            is_solved = np.asarray(batch.outcome.status) == 0
            change = sieve.change(batch.figures)
            keeping.effects.note(own, change=change, solved=is_solved, intact=intact)
        paces.append((time.monotonic() - began) / len(own))
        began = time.monotonic()
    return Screen(
        states=np.concatenate(solved),
        outcome=joined(outcomes),
        near=_by_state(joined(near)),
        far=_by_state(joined(far)),
        intact=intact,
        seconds_a_state=float(np.median(paces)),  # the first batch may have been compiled
    )
