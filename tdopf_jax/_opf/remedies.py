"""What may be done after an outage: the levers that can move, how far, and at what price."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._grid import Grid
from tdopf_jax._opf.controls import Layout
from tdopf_jax._pytree import STATIC, AnyArray, AnyNumber, arrays_for, pytree, with_fields
from tdopf_jax._security.tariff import Steps, as_text, charge

LEVERS = {"gen_p": "gen_p", "shunt_b": "shunt_b", "short_p": "static_p", "short_q": "static_q"}
"""For each kind, the leaf that it adds to. Power that a bus goes without is as if injected."""
NO_CONTROL = -1
_OF_MEAN_COST = 1e-5
_OF_LEAST_PRICE = 1e-2
"""The price of a move is the lesser of these shares. Only a move that gains less is given up."""


@pytree
@dataclass(frozen=True, eq=False, kw_only=True)
class Remedies:
    own_rates: AnyArray
    """By generator, in MW a minute; NaN where `share` sets it."""
    share: AnyNumber
    """The share of `p_max` that a unit with no rate of its own ramps in a minute."""
    ramp: AnyNumber = 0.0
    """By generator, the MW by which it may move."""
    move_price: AnyNumber = 0.0
    """In $/h a p.u. It is no part of the objective, and only keeps needless moves away."""
    minutes: float | None = field(metadata=STATIC)
    switches_shunts: bool = field(metadata=STATIC)
    unserved: Steps = field(metadata=STATIC)
    """The price of power that a bus goes without, in $/h a p.u. With none, every bus balances."""

    def sized(
        self, grid: Grid, typical_cost: AnyNumber, violation_price: AnyNumber | None
    ) -> "Remedies":
        """With the `ramp` and the `move_price` for these values, which may be traced."""
        xp = arrays_for(self, grid.p_max, grid.load_p, typical_cost, violation_price)
        size = xp.where(xp.greater(self.share, 0), xp.maximum(grid.p_max, 0.0), 0.0)
        rates = xp.where(xp.isnan(self.own_rates), xp.multiply(self.share, size), self.own_rates)
        load = xp.maximum(xp.abs(xp.asarray(grid.load_p)).sum() / grid.topology.base_mva, 1.0)
        least = self.unserved[0][1] if self.unserved else np.inf
        least = least if violation_price is None else xp.minimum(least, violation_price)
        move_price = xp.minimum(_OF_MEAN_COST * typical_cost / load, _OF_LEAST_PRICE * least)
        return with_fields(self, ramp=(self.minutes or 0.0) * rates, move_price=move_price)

    def levers(self, layout: Layout) -> "Levers":
        return _levers(layout, self.minutes is not None, self.switches_shunts, bool(self.unserved))

    def largest_moves(self, layout: Layout) -> np.ndarray:
        """By lever, the p.u. by which it may move either way, whatever its limits are."""
        levers = self.levers(layout)
        found = np.full(len(levers.row), np.inf)
        is_unit = levers.is_kind("gen_p")
        found[is_unit] = np.asarray(self.ramp)[levers.row[is_unit]] / layout.topology.base_mva
        return found

    def unserved_cost(self, amount: np.ndarray) -> np.ndarray:
        if not self.unserved:
            return 0.0 * amount
        return np.asarray(charge(self.unserved, np.abs(amount)))

    def settings(self) -> dict[str, Any]:
        """The remedies as a result file stores them."""
        found = {
            "redispatch": self.minutes,
            "switch_shunts": self.switches_shunts or None,
            "unserved_price": as_text(self.unserved) or None,
        }
        return {name: value for name, value in found.items() if value is not None}


class Levers(NamedTuple):
    """Each is a number in p.u. that an outage's action adds to a leaf of the grid."""

    kind: np.ndarray
    """Its place in `LEVERS`."""
    row: np.ndarray
    bus: np.ndarray
    control: np.ndarray
    """The place of the control that it moves away from, and whose limits it keeps."""

    def is_kind(self, kind: str) -> np.ndarray:
        return self.kind == list(LEVERS).index(kind)

    @property
    def is_unserved(self) -> np.ndarray:
        return self.control == NO_CONTROL

    def by_row(self, kind: str, count: int) -> np.ndarray:
        """Each row's lever of this kind, or -1."""
        found = np.full(count, -1)
        own = np.flatnonzero(self.is_kind(kind))
        found[self.row[own]] = own
        return found

    def apply(self, grid: Grid, moves: Array) -> Grid:
        # A copy forgets the case's own values, so that a batch is anchored at the dispatch.
        grid = jax.tree.map(lambda leaf: leaf, grid)
        leaves = {}
        for kind, leaf in LEVERS.items():
            if (source := self.by_row(kind, grid._rows(leaf))).max(initial=-1) >= 0:
                change = jnp.where(source >= 0, moves[np.maximum(source, 0)], 0.0)
                leaves[leaf] = getattr(grid, leaf) + grid.topology.base_mva * change
        return grid.replace(**leaves)


@lru_cache(maxsize=16)
def _levers(layout: Layout, redispatches: bool, switches: bool, sheds: bool) -> Levers:
    topology = layout.topology
    gens = layout.rows["gen_p"]
    shunts = layout.rows["shunt_b"]
    # A unit that others follow stays, since they would have to move with it.
    leads = np.isin(gens, [each.follows for each in layout.units.couplings])
    units = np.flatnonzero(redispatches & ~leads)
    # The search for actions counts in equal steps, so a bank with unequal ones stays.
    can_move = [each.low < each.high and not each.values for each in layout.shunts]
    banks = np.flatnonzero(switches & np.array(can_move, bool))
    buses = np.flatnonzero(sheds & topology._live_bus & ~topology._is_fused)
    first_shunt = len(gens) + len(layout.rows["gen_v"])
    none = np.full(len(buses), NO_CONTROL)

    def of_kind(kind: str, row: np.ndarray, bus: np.ndarray, control: np.ndarray) -> Levers:
        return Levers(np.full(len(row), list(LEVERS).index(kind)), row, bus, control)

    return joined(
        [
            of_kind("gen_p", row=gens[units], bus=topology.gen_bus[gens[units]], control=units),
            of_kind(
                "shunt_b",
                row=shunts[banks],
                bus=topology._node[shunts[banks]],
                control=first_shunt + banks,
            ),
            of_kind("short_p", row=buses, bus=buses, control=none),
            of_kind("short_q", row=buses, bus=buses, control=none),
        ]
    )


class Moves(NamedTuple):
    """The actions after outages: an entry for each lever that is not at 0, sorted by state."""

    state: np.ndarray = np.zeros(0, int)
    lever: np.ndarray = np.zeros(0, int)
    change: np.ndarray = np.zeros(0)

    @classmethod
    def of(cls, states: Sequence[int] | np.ndarray, table: np.ndarray) -> "Moves":
        place, lever = np.nonzero(table)
        return cls().updated((), cls(np.array(states, int)[place], lever, table[place, lever]))

    def table(self, states: Sequence[int] | np.ndarray, levers: int) -> np.ndarray:
        """The moves of these states as a dense table, (state, lever)."""
        found = np.zeros((len(states), levers))
        for line, state in zip(found, states, strict=True):
            own = slice(*np.searchsorted(self.state, [state, state + 1]))
            line[self.lever[own]] = self.change[own]
        return found

    def differing_states(self, other: "Moves") -> np.ndarray:
        entries = np.vstack([np.column_stack(self), np.column_stack(other)])
        distinct, count = np.unique(entries, axis=0, return_counts=True)
        return np.unique(distinct[count == 1, 0]).astype(int)

    def updated(self, states: Sequence[int] | np.ndarray, new: "Moves") -> "Moves":
        """With the `new` moves in place of those of these states."""
        both = joined([rows_at(self, np.flatnonzero(~np.isin(self.state, states))), new])
        order = np.lexsort((both.lever, both.state))
        return rows_at(both, order[both.change[order] != 0])


NO_MOVES = Moves()
