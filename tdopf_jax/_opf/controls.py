"""The vector that an optimiser moves: outputs, voltages, shunts, taps, and any reactive outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from tdopf_jax._errors import InputError
from tdopf_jax._flow.regulation.schedules import shunt_settings
from tdopf_jax._grid import Grid
from tdopf_jax._opf.further_units import output_limits
from tdopf_jax._opf.settings import Control
from tdopf_jax._opf.units import Units
from tdopf_jax._pytree import AnyArray, arrays_for
from tdopf_jax._topology import Topology

CONTROLLED_LEAVES = ("gen_p", "gen_v", "shunt_b", "tap", "gen_q")
_SEARCHED_VOLTAGES = (0.5, 1.5)


@dataclass(frozen=True)
class Layout:
    """Which leaves of the grid the controls set."""

    units: Units
    shunts: tuple[Control, ...]
    taps: tuple[Control, ...]

    @classmethod
    def of(cls, units: Units, shunts: Sequence[Control], taps: Sequence[Control]) -> "Layout":
        topology = units.topology
        for kind, chosen, count in (
            ("shunt", shunts, topology.n_bus),
            ("tap", taps, topology.n_branch),
        ):
            rows = [control.row for control in chosen]
            if len(set(rows)) < len(rows) or not all(0 <= row < count for row in rows):
                raise InputError(f"The {kind} controls need distinct rows from 0 to {count - 1}.")
        return cls(units, tuple(shunts), tuple(taps))

    @property
    def topology(self) -> Topology:
        return self.units.topology

    @cached_property
    def rows(self) -> dict[str, np.ndarray]:
        """By leaf, the row that each of its controls reads."""
        setter = self.topology._voltage_setter
        lists = {
            "gen_p": self.units.movable,
            "gen_v": setter[setter >= 0],
            "shunt_b": [control.row for control in self.shunts],
            "tap": [control.row for control in self.taps],
            "gen_q": self.units.reactive,
        }
        return {leaf: np.array(lists[leaf], int) for leaf in CONTROLLED_LEAVES}

    def by_control(self, **by_leaf: Any) -> np.ndarray:
        """Each leaf's value, or values, at its controls. A leaf that is not named has 0."""
        parts = [np.broadcast_to(by_leaf.get(k, 0.0), len(rows)) for k, rows in self.rows.items()]
        return np.concatenate(parts)

    @cached_property
    def steps(self) -> np.ndarray:
        return self.by_control(
            shunt_b=[c._least_step for c in self.shunts], tap=[c._least_step for c in self.taps]
        )

    @cached_property
    def uneven_values(self) -> np.ndarray | None:
        """(control, value): the `values` of the controls that have them, padded with NaN."""
        chosen = self.shunts + self.taps
        if not any(each.values for each in chosen):
            return None
        found = np.full((len(self.base), max(len(each.values) for each in chosen)), np.nan)
        places = np.flatnonzero(self.by_control(shunt_b=1.0, tap=1.0))
        for place, each in zip(places, chosen, strict=True):
            found[place, : len(each.values)] = each.values
        return found

    def next_step(self, control: int, value: float, direction: int) -> float:
        """The value a step above or below this one, which may be outside the control's range."""
        step = self.steps[control]
        values = np.zeros(0) if self.uneven_values is None else self.uneven_values[control]
        ahead = direction * (values - value)
        ahead = ahead[ahead > step / 2]
        return value + direction * (ahead.min() if len(ahead) else step)

    @cached_property
    def base(self) -> np.ndarray:
        """How many of each control's unit make 1 p.u."""
        mva = self.topology.base_mva
        return self.by_control(gen_p=mva, gen_v=1.0, shunt_b=mva, tap=1.0, gen_q=mva)

    @cached_property
    def names(self) -> tuple[str, ...]:
        topology = self.topology
        rows = self.rows
        return (
            *(f"gen_p:{row + 1}" for row in rows["gen_p"]),
            *(f"gen_v:{row + 1}" for row in rows["gen_v"]),
            *(f"shunt_b:{topology.bus_number[row]}" for row in rows["shunt_b"]),
            *(f"tap:{topology.branch_names[row]}" for row in rows["tap"]),
            *(f"gen_q:{row + 1}" for row in rows["gen_q"]),
        )

    def limits(self, grid: Grid) -> tuple[AnyArray, AnyArray]:
        """The least and the most of each control. They may be infinite, and traced."""
        outputs = output_limits(grid, self.units.couplings)
        given = outputs.low, outputs.high, grid.q_min, grid.q_max, grid.v_min, grid.v_max
        xp = arrays_for(given)
        p_min, p_max, q_min, q_max, v_min, v_max = map(xp.asarray, given)
        gens = self.rows["gen_p"]
        buses = self.topology.gen_bus[self.rows["gen_v"]]
        chosen = self.shunts + self.taps
        reactive = self.rows["gen_q"]
        return (
            xp.concatenate(
                [p_min[gens], v_min[buses], np.array([c.low for c in chosen]), q_min[reactive]]
            ),
            xp.concatenate(
                [p_max[gens], v_max[buses], np.array([c.high for c in chosen]), q_max[reactive]]
            ),
        )

    def is_in_use(self, grid: Grid) -> AnyArray:
        """By control, whether it has an effect. The output of a unit that is stopped has none."""
        xp = arrays_for(grid.gen_in_service)
        is_running = xp.asarray(grid.gen_in_service).astype(bool)
        return xp.concatenate(
            [
                is_running[rows] if leaf in ("gen_p", "gen_q") else np.ones(len(rows), bool)
                for leaf, rows in self.rows.items()
            ]
        )

    def box(self, grid: Grid) -> tuple[AnyArray, AnyArray]:
        """The limits, made finite for a search that draws points between them."""
        low, high = self.limits(grid)
        xp = arrays_for(low, high, grid.load_p)
        ample = 2 * xp.abs(xp.asarray(grid.load_p)).sum() + self.topology.base_mva
        low = xp.where(xp.isinf(low), xp.minimum(high, 0.0) - ample, low)
        high = xp.where(xp.isinf(high), xp.maximum(low, 0.0) + ample, high)
        voltage = self.by_control(gen_v=1.0) > 0
        low, high = (xp.where(voltage, xp.clip(x, *_SEARCHED_VOLTAGES), x) for x in (low, high))
        return low, high

    def read(self, grid: Grid) -> np.ndarray:
        return np.concatenate([np.asarray(getattr(grid, k))[rows] for k, rows in self.rows.items()])

    def apply(self, grid: Grid, x: AnyArray) -> Grid:
        leaves = {}
        first = 0
        for leaf, rows in self.rows.items():
            source = np.full(grid._rows(leaf), -1)
            source[rows] = first + np.arange(len(rows))
            if leaf == "gen_v":
                setter = self.topology._voltage_setter[self.topology.gen_bus]
                source = np.where(self.topology._regulating_gen, source[setter], -1)
            if len(rows):
                leaves[leaf] = jnp.where(source >= 0, x[np.maximum(source, 0)], getattr(grid, leaf))
            first += len(rows)
        if "shunt_b" in leaves and self.topology.n_regulator:
            leaves["regulator_mvar"] = shunt_settings(grid, leaves["shunt_b"])
        grid = grid.replace(**leaves)
        for leaf, reactive in (("gen_p", False), ("gen_q", True)):
            if chosen := [each for each in self.units.couplings if each.reactive == reactive]:
                gens = np.array([each.gen for each in chosen])
                leaders = np.array([each.follows for each in chosen])
                factor = np.array([each.factor for each in chosen])
                offset = np.array([each.offset for each in chosen])
                followed = offset + factor * jnp.asarray(grid.gen_p)[leaders]
                grid = grid.replace(
                    **{leaf: jnp.asarray(getattr(grid, leaf)).at[gens].set(followed)}
                )
        if not self.units.scheduled_q:
            return grid
        # A power flow gives a unit with no reactive range exactly its limit.
        scheduled = self.units.mask(self.units.scheduled_q)
        return grid.replace(
            **{
                leaf: jnp.where(scheduled, grid.gen_q, getattr(grid, leaf))
                for leaf in ("q_min", "q_max")
            }
        )
