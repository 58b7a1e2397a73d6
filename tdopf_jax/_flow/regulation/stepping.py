"""Stepped shunts and taps. Each that is outside its band moves one step in a pass."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.regulation.settings import acting, positions_of, with_rows
from tdopf_jax._flow.regulation.watching import can_act, watched_values
from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._regulators import STEPPED, RegulatorKind

_OUTSIDE = 1e-5
"""By how much a band must be missed. Files give their voltages to five decimals."""
_SAME_POSITION = 0.02
"""The share of a step within which a setting counts as on a position. Files round those too."""
_FREE_REVERSALS = 2
"""A regulator may turn back so often, as the others' moves change what it sees. After that it turns
back only once more, and only if its last position was the nearer to its band."""


class History(NamedTuple):
    """By stepped regulator."""

    direction: Array
    """That of its last step, or 0."""
    missed_by: Array
    """By how much it was outside its band before that step."""
    reversals: Array
    is_stopped: Array
    is_hunting: Array
    """Whether it is stopped, and would otherwise move."""


class Stepping:
    """The stepped regulators of one scenario."""

    def __init__(self, grid: Grid, regulating: Array, live: Array) -> None:
        topology = grid.topology
        self.rows = acting(topology, *STEPPED)
        self._grid = grid
        self._regulating = regulating
        self._acts = can_act(grid, self.rows, live)
        self._positions = positions_of(topology)["setting"][self.rows]
        table = topology.regulators[self.rows]
        self._sense = table["sense"]

        steps = np.diff(self._positions, axis=1)
        self._on_position = _SAME_POSITION * np.min(steps, axis=1, where=steps > 0, initial=np.inf)
        self._earlier = _earlier_shunts(table)

    def first(self) -> History:
        zeros = jnp.zeros(len(self.rows))
        never = jnp.zeros(len(self.rows), bool)
        return History(zeros, zeros, reversals=zeros, is_stopped=never, is_hunting=never)

    def after(
        self, settings: Array, past: History, flow: Flow, may_move: Array
    ) -> tuple[Array, History, Array]:
        """The next settings and history, and whether anything has moved."""
        grid = self._grid
        own = take(settings, self.rows)
        value = watched_values(grid, self.rows, flow, self._regulating)
        too_low = take(as_real(grid.regulator_low), self.rows) - value
        too_high = value - take(as_real(grid.regulator_high), self.rows)
        missed_by = jnp.maximum(too_low, too_high)
        direction = jnp.where(too_low > 0, 1.0, -1.0) * as_real(self._sense)

        ahead = direction[:, None] * (as_real(self._positions) - own[:, None])
        ahead = jnp.where(ahead > as_real(self._on_position)[:, None], ahead, np.inf)
        is_next = np.arange(ahead.shape[1]) == jnp.argmin(ahead, axis=1)[:, None]
        next_setting = jnp.sum(jnp.where(is_next, as_real(self._positions), 0.0), axis=1)
        wants = may_move & self._acts & (missed_by > _OUTSIDE) & jnp.isfinite(ahead).any(axis=1)

        turns = wants & (direction * past.direction < 0)
        is_last_turn = turns & (past.reversals >= _FREE_REVERSALS)
        stays = past.is_stopped | (is_last_turn & (missed_by <= past.missed_by))
        moves = wants & ~stays
        if self._earlier.size:
            moves &= ~take(jnp.append(moves, False), self._earlier).any(axis=1)
        history = History(
            direction=jnp.where(moves, direction, past.direction),
            missed_by=jnp.where(moves, missed_by, past.missed_by),
            reversals=past.reversals + (moves & turns).astype(own.dtype),
            is_stopped=stays | (moves & is_last_turn),
            is_hunting=wants & stays,
        )
        return (
            with_rows(settings, self.rows, jnp.where(moves, next_setting, own)),
            history,
            moves.any(),
        )


def _earlier_shunts(table: np.ndarray) -> np.ndarray:
    """For each line of the table, the earlier shunts that watch its bus, padded with its length.

    Such shunts step one at a time, or they would overshoot together. Parallel taps move as one.
    """
    at_bus: dict[int, list[int]] = {}
    earlier: list[list[int]] = [[] for _ in table]
    for line in np.flatnonzero(table["kind"] == RegulatorKind.STEPPED_SHUNT).tolist():
        others = at_bus.setdefault(int(table["watched"][line]), [])
        earlier[line] = others.copy()
        others.append(line)
    found = np.full((len(table), max(map(len, earlier))), len(table))
    for line, others in enumerate(earlier):
        found[line, : len(others)] = others
    return found
