"""The limits that can make a scenario insecure, as one vector."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import vmap_in_batches
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._flow.regulation.choice import frozen
from tdopf_jax._flow.result import Start
from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS, row_count
from tdopf_jax._limits.branch_end import BranchEndKind
from tdopf_jax._limits.limit import Limit, Margin
from tdopf_jax._limits.voltage import Voltage
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import AnyArray, with_fields
from tdopf_jax._security.assess import Assessment, assess, states_at_once
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.criteria import Criteria

INTACT = 0
AFTER_OUTAGE = 1
"""The two views of a limit. In the second, it has its greatest excess over all the outages."""


def _sides(kind: str) -> tuple[bool, ...]:
    """For each side of a kind's limits, whether it is the lower one."""
    return (False,) if isinstance(KINDS[kind], BranchEndKind) else (False, True)


def _counted(kinds: tuple[str, ...]) -> list[str]:
    return [kind for kind in kinds if KINDS[kind].makes_insecure]


def excesses(found: Assessment) -> Array:
    """One state's excess for each side of each limit. It is -inf where there is no such limit."""
    parts = []
    for kind in _counted(tuple(found.limits)):
        limit = found.limits[kind]
        parts.append(limit.value - limit.high)
        if limit.low is not None:
            parts.append(limit.low - limit.value)
    return jnp.where(found.flow.converged, jnp.concatenate(parts), -jnp.inf)


def by_view(by_state: Array) -> Array:
    """From (state, ..., limit) to (..., view and limit)."""
    if len(by_state) == 1:
        return by_state[0]
    return jnp.concatenate([by_state[0], by_state[1:].max(axis=0)], axis=-1)


class Limits(NamedTuple):
    """What each place of the vector stands for."""

    kind: np.ndarray
    row: np.ndarray
    is_lower: np.ndarray
    view: np.ndarray
    element: np.ndarray
    """A number for each kind and row, which its sides and its views share."""

    @classmethod
    def of(cls, problem: Formulation) -> "Limits":
        counts = {
            kind: row_count(problem.grid.topology, kind)
            for kind in _counted(problem.criteria.kinds)
        }
        firsts = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))
        views = (INTACT, AFTER_OUTAGE) if len(problem.states) > 1 else (INTACT,)
        parts = [
            np.broadcast_arrays(
                kind, np.arange(count), is_lower, view, firsts[kind] + np.arange(count)
            )
            for view in views
            for kind, count in counts.items()
            for is_lower in _sides(kind)
        ]
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def sum_over_sides(self, values: np.ndarray) -> np.ndarray:
        """For each place, the sum over both sides of its limit, in its own view."""
        pair = 2 * self.element + self.view
        return np.bincount(pair, values)[pair]

    def of_elements(self, by_kind: Mapping[str, AnyArray], combine: np.ufunc) -> np.ndarray:
        """Values by state and row, combined over the states, at each place of their element."""
        found = np.zeros(len(self.row))
        for kind in set(self.kind.tolist()) & by_kind.keys():
            is_own = self.kind == kind
            found[is_own] = combine.reduce(np.abs(np.asarray(by_kind[kind])))[self.row[is_own]]
        return found

    def narrowed(self, problem: Formulation, margins: np.ndarray) -> Formulation:
        """The problem whose limits are narrowed by these p.u."""
        by_kind = {}
        for kind in _counted(problem.criteria.kinds):
            is_own = self.kind == kind
            table = np.zeros((2, 2, row_count(problem.grid.topology, kind)))
            table[self.is_lower[is_own] * 1, self.view[is_own], self.row[is_own]] = margins[is_own]
            by_kind[kind] = Margin(high=table[0], low=table[1])
        by_kind[Voltage.name] = _for_held_voltages(problem, by_kind[Voltage.name])
        return with_fields(problem, criteria=with_fields(problem.criteria, margins=by_kind))


def _for_held_voltages(problem: Formulation, margin: Margin) -> Margin:
    """A held voltage is a control, which no outage moves. So it needs that margin beforehand."""
    grid = jax.device_get(problem.grid)
    is_held = grid.topology._voltage_setter >= 0
    low, high = map(np.asarray, problem.criteria.voltage_band(grid, after_outage=True))

    def at_once(both_views: AnyArray, wider_by: np.ndarray) -> np.ndarray:
        intact, after = np.asarray(both_views)
        needed = np.where(is_held & (after > 0), after - wider_by, 0.0)
        return np.stack([np.fmax(intact, needed), after])

    with np.errstate(invalid="ignore"):  # a bound may be infinite
        return Margin(
            high=at_once(margin.high, high - grid.v_max), low=at_once(margin.low, grid.v_min - low)
        )


class Forecast(NamedTuple):
    """A dispatch's limits in the forecast itself, as the optimiser models its states."""

    spare: np.ndarray
    """By limit, the p.u. by which it is inside its own bound."""
    width: np.ndarray
    """The p.u. between its two bounds, or else from 0 to its upper one."""
    worst_outage: np.ndarray
    """By limit of one view, the state after an outage in which it has the least to spare."""
    starts: Start
    """By state."""

    @classmethod
    def of(cls, problem: Formulation, solved: Grid) -> "Forecast":
        criteria = with_fields(problem.criteria, margins={}, set_points=True)
        outages = problem.states.outages
        found = _forecast(criteria, frozen(solved), problem.heat, outages, problem.kernels)
        return cls._make(jax.device_get(found))


def _width(limit: Limit) -> Array:
    width = limit.high if limit.low is None else limit.high - limit.low
    return jnp.broadcast_to(width, limit.value.shape)


@partial(jax.jit, static_argnames="kernels")
def _forecast(
    criteria: Criteria,
    grid: Grid,
    heat: ThermalModel | None,
    outages: Contingency,
    kernels: Kernels,
) -> tuple[Array, Array, Array, Start]:
    def one(outage: Contingency) -> tuple[Array, Array, Start]:
        found = assess(criteria, grid, heat, outage, kernels=kernels)
        kinds = _counted(criteria.kinds)
        widths = [_width(found.limits[kind]) for kind in kinds for _ in _sides(kind)]
        return excesses(found), jnp.concatenate(widths), found.flow._state

    excess, width, starts = vmap_in_batches(one, states_at_once(grid.topology), outages)
    worst_outage = excess.at[0].set(-jnp.inf).argmax(axis=0)
    return -by_view(excess), -by_view(-width), worst_outage, starts
