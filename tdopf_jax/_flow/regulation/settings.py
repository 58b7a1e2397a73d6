"""The regulators' settings, as one array by regulator, and the grid that has them."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._pytree import with_fields
from tdopf_jax._regulators import SHUNTS, TAPS, RegulatorKind
from tdopf_jax._topology import Topology


def acting(topology: Topology, *kinds: RegulatorKind) -> np.ndarray:
    """The rows of the regulators of these kinds that act."""
    table = topology.regulators
    return np.flatnonzero(table["acts"] & np.isin(table["kind"], kinds))


def with_rows(values: Array, rows: np.ndarray, new: Array) -> Array:
    """The `values`, with `new` ones in these distinct rows. A gather is quicker than a scatter."""
    source = np.arange(len(values))
    source[rows] = len(values) + np.arange(len(rows))
    return take(jnp.concatenate([values, new.astype(values.dtype)]), source)


@lru_cache(maxsize=16)
def positions_of(topology: Topology) -> np.ndarray:
    """(regulator, position): each one's positions by rising setting. The last fills the line."""
    table = np.sort(topology.regulator_positions, order=("regulator", "setting"))
    counts = np.bincount(table["regulator"], minlength=topology.n_regulator)
    if not len(table):
        return np.zeros((topology.n_regulator, 1), table.dtype)
    place = np.minimum(np.arange(counts.max()), counts[:, None] - 1)
    return table[(np.cumsum(counts) - counts)[:, None] + place]


class PlantUnits(NamedTuple):
    """The generator rows at the buses of the plants that act."""

    gens: np.ndarray
    plant: np.ndarray
    """For each, its regulator's row."""

    @classmethod
    def of(cls, topology: Topology, plants: np.ndarray) -> "PlantUnits":
        plant_at = np.full(topology.n_bus, -1)
        plant_at[topology.regulators["element"][plants]] = plants
        gens = np.flatnonzero(plant_at[topology.gen_bus] >= 0)
        return cls(gens=gens, plant=plant_at[topology.gen_bus[gens]])

    def totals(self, topology: Topology, regulating: Array, by_gen: Array) -> Array:
        """By regulator, the sum of `by_gen` over its plant's `regulating` units, or else 0."""
        own = take(jnp.where(regulating, as_real(by_gen), 0.0), self.gens)
        return sum_into(jnp.zeros(topology.n_regulator), [(self.plant, own)])


def first_settings(grid: Grid) -> Array:
    """The settings that the grid itself has, before any regulator moves."""
    table = grid.topology.regulators
    taps = np.flatnonzero(np.isin(table["kind"], TAPS))
    ratios = take(as_real(grid.tap), table["element"][taps])
    return with_rows(as_real(grid.regulator_mvar), taps, ratios)


def at_settings(grid: Grid, settings: Array) -> Grid:
    """The grid with these settings of the shunts and the taps that act."""
    topology = grid.topology
    leaves = {}
    if len(shunts := acting(topology, *SHUNTS)):
        before = as_real(grid.regulator_mvar)
        after = take(settings, shunts)
        buses = topology._node[topology.regulators["element"][shunts]]
        change = after - take(before, shunts)
        leaves["shunt_b"] = sum_into(as_real(grid.shunt_b), [(buses, change)])
        leaves["regulator_mvar"] = with_rows(before, shunts, after)
    if len(taps := acting(topology, *TAPS)):
        leaves |= _at_ratios(grid, taps, take(settings, taps))
    return with_fields(grid, **leaves)


def _at_ratios(grid: Grid, taps: np.ndarray, ratios: Array) -> dict[str, Array]:
    """The branch leaves that change when these taps move to these ratios."""
    branches = grid.topology.regulators["element"][taps]
    positions = positions_of(grid.topology)[taps]
    present = take(as_real(grid.tap), branches)
    leaves = {"tap": with_rows(as_real(grid.tap), branches, ratios)}
    for name in ("shift", "r", "x", "g", "b"):
        column = positions[name]
        if (column == column[:, :1]).all():
            continue
        interpolate = jax.vmap(jnp.interp)
        new = interpolate(ratios, as_real(positions["setting"]), as_real(column))
        old = interpolate(present, as_real(positions["setting"]), as_real(column))
        values = as_real(getattr(grid, name))
        own = take(values, branches)
        # The table gives only the change, since the grid may differ from the file by now.
        if name == "shift":
            own += new - old
        else:
            own *= jnp.where(old == 0, 1.0, new / jnp.where(old == 0, 1.0, old))
        leaves[name] = with_rows(values, branches, own)
    return leaves


def as_regulated(grid: Grid, flow: Flow) -> Grid:
    """The `grid` with its shunts and taps where the regulators have left them in its `flow`.

    An outage begins from there. If the flow has failed, they stay as they are.
    """
    if flow.settings is None:
        return grid
    return at_settings(grid, jnp.where(flow.converged, flow.settings, first_settings(grid)))
