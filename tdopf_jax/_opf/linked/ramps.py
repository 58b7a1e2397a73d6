"""Ramp limits between periods, and which of them the programme holds.

Each one that is held ties two periods' networks together, and fills in the factors. With many
units, they are therefore brought in as an optimum comes near them.
"""

from functools import lru_cache

import numpy as np

from tdopf_jax._limits.tolerances import SURELY_FEASIBLE
from tdopf_jax._opf.ipm.ordering import Ordering
from tdopf_jax._opf.ipm.program import NODE
from tdopf_jax._opf.linked.horizon import Horizon
from tdopf_jax._pytree import AnyArray, arrays_for
from tdopf_jax._topology import Topology

_FEW_UNITS = 400
_NEAR = 0.7
"""A move of this share of its limit is likely to reach the limit once others are held back."""
_SPARE = 2.5
"""The ramps that are brought in can together make up so many times the MW that were lacking."""


def ramp_limits(horizon: Horizon, is_held: np.ndarray) -> AnyArray:
    """(period, generator): the MW by which it may move into that period. Infinity is no limit.

    `is_held` marks the periods that have a dispatch.
    """
    grids = [period.grid for period in horizon.periods]
    xp = arrays_for(grids, horizon.ramp, horizon.running, horizon.before)
    p_min = xp.stack([xp.asarray(grid.p_min) for grid in grids])
    p_max = xp.stack([xp.asarray(grid.p_max) for grid in grids])
    running = horizon.running & is_held[:, None]

    def earlier(by_period: AnyArray, first: AnyArray) -> AnyArray:
        return xp.concatenate([first[None], by_period[:-1]])

    last_output = horizon.before.gen_p
    applies = running & earlier(running, ~xp.isnan(last_output))
    farthest = xp.maximum(p_max - earlier(p_min, last_output), earlier(p_max, last_output) - p_min)
    # A unit with no range follows its schedule, and has nothing to decide.
    applies &= (p_max > p_min) & (farthest > horizon.ramp[None])
    return xp.where(applies, horizon.ramp[None], np.inf)


def moves(horizon: Horizon, gen_p: AnyArray) -> AnyArray:
    """(period, generator): the MW by which it moves into that period, or 0 if that is not known."""
    xp = arrays_for(gen_p, horizon.before)
    return xp.abs(xp.nan_to_num(xp.diff(gen_p, axis=0, prepend=horizon.before.gen_p[None])))


@lru_cache(maxsize=4)
def neighbours_together(topology: Topology) -> np.ndarray:
    """The generator rows, in an order that keeps those close that are close in the network."""
    ends = [NODE * (1 + buses) for buses in (topology.from_bus, topology.to_bus)]
    turn_of_bus = Ordering.of(1 + topology.n_bus, [ends]).rank[1:]
    return np.argsort(turn_of_bus[topology.gen_bus], kind="stable")


def held_at_first(limits: np.ndarray) -> np.ndarray:
    """With few units, to hold every ramp is quicker than to find which of them bind."""
    may_bind = np.isfinite(limits)
    return may_bind & (may_bind.any(axis=0).sum() <= _FEW_UNITS)


def are_broken(limits: np.ndarray, moved: np.ndarray, base: float) -> np.ndarray:
    return moved > limits + SURELY_FEASIBLE * base


def likely_to_bind(limits: np.ndarray, moved: np.ndarray, to_leave_bound: np.ndarray) -> np.ndarray:
    """Which ramps may bind once the moves that are too large are held back.

    All are (period, generator). `to_leave_bound` is what it would cost a unit to move from its
    limit of output, which is 0 if it is not on one.
    """
    chosen = moved > _NEAR * limits
    for period, gen in zip(*np.nonzero(moved > limits), strict=True):
        # A jump that is too large will be spread over so many periods, before it or after.
        spread = int(min(moved[period, gen] / max(limits[period, gen], 1e-9), len(limits)))
        chosen[max(period - spread, 0) : period + spread + 1, gen] = True
    # What those units cannot do falls to the others, and first to those that are cheapest to move.
    lacking = np.maximum(moved - limits, 0.0).sum(axis=1)
    for period in np.flatnonzero(lacking):
        nearby = slice(max(period - 1, 0), period + 2)
        order = np.argsort(to_leave_bound[nearby].min(axis=0), kind="stable")
        ahead = np.cumsum(limits[period, order]) - np.nan_to_num(limits[period, order], posinf=0.0)
        chosen[nearby, order[ahead < _SPARE * lacking[period]]] = True
    return chosen & np.isfinite(limits)
