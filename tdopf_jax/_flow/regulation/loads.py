"""Loads that vary with their voltage.

A constant admittance is a shunt. A constant current I takes I V, which a plain flow gets as the
constant power and the shunt that have the same value and slope at a voltage U:

    I U / 2 + I V² / (2 U)

That is too much by I (V - U)² / (2 U). Each pass sets U to the last V, and so squares the error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.couplers import at_nodes
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import AnyArray, with_fields


def load_at(grid: Grid, power: str, vm: AnyArray) -> AnyArray:
    """By bus, the MW or the MVAr that the load takes at these voltages. `power` is `p` or `q`."""
    load = getattr(grid, f"load_{power}")
    if not grid.topology.voltage_dependent_loads:
        return load
    current = getattr(grid, f"load_{power}_current")
    admittance = getattr(grid, f"load_{power}_admittance")
    return load * (1 + current * (vm - 1) + admittance * (vm * vm - 1))


class LoadParts(NamedTuple):
    """By bus, in MW or MVAr at 1 p.u. Fused buses have theirs at one of them."""

    power: AnyArray
    current: AnyArray
    admittance: AnyArray

    @classmethod
    def of(cls, own: Grid, power: str) -> "LoadParts":
        load = getattr(own, f"load_{power}")
        current = load * getattr(own, f"load_{power}_current")
        admittance = load * getattr(own, f"load_{power}_admittance")
        parts = load - current - admittance, current, admittance
        return cls._make(at_nodes(own.topology, part) for part in parts)


class Loads:
    """The loads of a user's grid."""

    def __init__(self, own: Grid) -> None:
        self._base = own.topology.base_mva
        self._p = LoadParts.of(own, "p")
        self._q = LoadParts.of(own, "q")

    def as_constant(self, grid: Grid, vm: Array) -> Grid:
        """The solver's grid, with constant powers and shunts that are right at these voltages."""
        p = self._p
        q = self._q
        return with_fields(
            grid,
            load_p=p.power + p.current * vm / 2,
            load_q=q.power + q.current * vm / 2,
            shunt_g=grid.shunt_g + p.admittance + p.current / (2 * vm),
            shunt_b=grid.shunt_b - q.admittance - q.current / (2 * vm),
        )

    def error(self, assumed: Array, vm: Array) -> Array:
        """The largest mismatch in p.u. at `vm`, of loads that are right at `assumed`."""
        current = jnp.maximum(jnp.abs(self._p.current), jnp.abs(self._q.current))
        return jnp.max(current * (vm - assumed) ** 2 / (2 * assumed)) / self._base


def with_scaled_loads(grid: Grid, scale: AnyArray) -> Grid:
    """The grid with its loads times a `scale`, apart from their fixed shares."""
    leaves = {}
    for load in ("load_p", "load_q"):
        fixed = getattr(grid, f"{load}_fixed")
        factor = fixed + (1 - fixed) * scale
        leaves[load] = getattr(grid, load) * factor
        leaves[f"{load}_fixed"] = fixed / jnp.where(factor == 0, 1.0, factor)
    return grid.replace(**leaves)
