"""The vector that the optimiser moves: outputs, then voltages, then shunts, then taps."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._grid import BusType, Grid, Topology
from tdopf_jax._opf.settings import Control
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.names import running_gens

CONTROLLED_LEAVES = ("gen_p", "gen_v", "shunt_b", "tap")


def for_dispatch(grid: Grid) -> Grid:
    """Every bus with a generator online holds its voltage, and a unit with no range is fixed.

    A unit that is out of service is offline.
    """
    topology, online = grid.topology, running_gens(grid)
    has_gen = np.isin(np.arange(topology.n_bus), topology.gen_bus[online])
    roles = np.where(has_gen & (topology.bus_type == BusType.PQ), BusType.PV, topology.bus_type)
    roles = np.where(has_gen | ~topology._live_bus, roles, BusType.PQ)
    low, high = np.asarray(grid.p_min), np.asarray(grid.p_max)
    grid = grid.replace(gen_p=np.where(low == high, low, np.asarray(grid.gen_p)))
    topology = dataclasses.replace(topology, bus_type=roles, gen_online=online)
    return with_fields(grid, topology=topology)


@dataclass(frozen=True)
class Layout:
    """Which leaves of the grid the controls set."""

    topology: Topology
    gens: tuple[int, ...]
    shunts: tuple[Control, ...]
    taps: tuple[Control, ...]

    @classmethod
    def of(cls, grid: Grid, shunts: Sequence[Control], taps: Sequence[Control]) -> "Layout":
        topology = grid.topology
        for kind, chosen, count in (
            ("shunt", shunts, topology.n_bus),
            ("tap", taps, topology.n_branch),
        ):
            rows = [control.row for control in chosen]
            if len(set(rows)) < len(rows) or not all(0 <= row < count for row in rows):
                raise InputError(f"The {kind} controls need distinct rows from 0 to {count - 1}.")
        movable = np.asarray(grid.p_min) < np.asarray(grid.p_max)
        gens = np.flatnonzero(topology.gen_online & ~topology._slack_gen & movable)
        return cls(topology, tuple(gens.tolist()), tuple(shunts), tuple(taps))

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """By leaf, the row that each of its controls reads."""
        setter = self.topology._voltage_setter
        lists = (
            self.gens,
            setter[setter >= 0],
            *([c.row for c in k] for k in (self.shunts, self.taps)),
        )
        return {
            leaf: np.array(rows, int) for leaf, rows in zip(CONTROLLED_LEAVES, lists, strict=True)
        }

    @cached_property
    def steps(self) -> np.ndarray:
        continuous = np.zeros(len(self.gens) + len(self.rows["gen_v"]))
        return np.concatenate([continuous, [control.step for control in self.shunts + self.taps]])

    @cached_property
    def names(self) -> tuple[str, ...]:
        topology, rows = self.topology, self.rows
        return (
            *(f"gen_p:{row + 1}" for row in rows["gen_p"]),
            *(f"gen_v:{row + 1}" for row in rows["gen_v"]),
            *(f"shunt_b:{topology.bus_number[row]}" for row in rows["shunt_b"]),
            *(f"tap:{topology.branch_names[row]}" for row in rows["tap"]),
        )

    def bounds(self, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
        gens, buses = self.rows["gen_p"], self.topology.gen_bus[self.rows["gen_v"]]
        # A search needs a box, so a unit with no bound gets one that cannot matter.
        reach = 2 * float(np.abs(np.asarray(grid.load_p)).sum()) + self.topology.base_mva
        low = [
            np.nan_to_num(np.asarray(grid.p_min)[gens], neginf=-reach),
            np.maximum(np.asarray(grid.v_min)[buses], 0.5),
            [control.low for control in self.shunts + self.taps],
        ]
        high = [
            np.nan_to_num(np.asarray(grid.p_max)[gens], posinf=reach),
            np.minimum(np.asarray(grid.v_max)[buses], 1.5),
            [control.high for control in self.shunts + self.taps],
        ]
        return np.concatenate(low), np.concatenate(high)

    def read(self, grid: Grid) -> np.ndarray:
        return np.concatenate([np.asarray(getattr(grid, k))[rows] for k, rows in self.rows.items()])

    def apply(self, grid: Grid, x: Array) -> Grid:
        leaves, first = {}, 0
        for leaf, rows in self.rows.items():
            source = np.full(grid._rows(leaf), -1)
            source[rows] = first + np.arange(len(rows))
            if leaf == "gen_v":
                setter = self.topology._voltage_setter[self.topology.gen_bus]
                source = np.where(self.topology._regulating_gen, source[setter], -1)
            if len(rows):
                leaves[leaf] = jnp.where(source >= 0, x[np.maximum(source, 0)], getattr(grid, leaf))
            first += len(rows)
        return grid.replace(**leaves)
