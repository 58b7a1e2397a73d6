"""What taps and stepped shunts watch, and whether they can act."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._regulators import TAPS, Watches


def can_act(grid: Grid, rows: np.ndarray, live: Array) -> Array:
    """Whether each of these regulators is on, in service and supplied, as is the bus it watches."""
    topology = grid.topology
    table = topology.regulators[rows]
    is_tap = np.isin(table["kind"], TAPS)
    branch = np.where(is_tap, table["element"], 0)
    own_bus = np.where(is_tap, topology.from_bus[branch], table["element"])
    is_closed = take(jnp.asarray(grid.in_service).astype(bool), branch) | ~is_tap
    is_on = take(jnp.asarray(grid.regulator_on).astype(bool), rows)
    return is_on & is_closed & take(live, own_bus) & take(live, table["watched"])


def watched_values(grid: Grid, rows: np.ndarray, flow: Flow, regulating: Array) -> Array:
    """What each of these regulators sees in the flow. It is NaN if there is nothing to see."""
    table = grid.topology.regulators[rows]
    branch = np.where(np.isin(table["kind"], TAPS), table["element"], 0)
    values = take(flow.vm, table["watched"])
    if (is_own := (table["drop_r"] != 0) | (table["drop_x"] != 0)).any():
        values = jnp.where(is_own, _compensated(grid, table, branch, flow), values)
    if (is_own := table["watches"] == Watches.BRANCH_MVAR).any():
        values = jnp.where(is_own, take(flow.q_from, branch), values)
    if (is_own := table["watches"] == Watches.PLANT_MVAR).any():
        values = jnp.where(is_own, _used_range(grid, table["watched"], flow, regulating), values)
    return values


def _compensated(grid: Grid, table: np.ndarray, branch: np.ndarray, flow: Flow) -> Array:
    """The watched voltage, less the drop that the branch's current would cause in a line."""
    topology = grid.topology
    feeds_to_end = table["sense"] < 0
    end_bus = np.where(feeds_to_end, topology.to_bus[branch], topology.from_bus[branch])
    p = jnp.where(feeds_to_end, take(flow.p_to, branch), take(flow.p_from, branch))
    q = jnp.where(feeds_to_end, take(flow.q_to, branch), take(flow.q_from, branch))

    def phasor(buses: np.ndarray) -> Array:
        return take(flow.vm, buses) * jnp.exp(
            1j * jnp.deg2rad(take(flow.va, buses)).astype(complex)
        )

    leaving = -jnp.conj((p + 1j * q) / topology.base_mva / phasor(end_bus))
    return jnp.abs(phasor(table["watched"]) - (table["drop_r"] + 1j * table["drop_x"]) * leaving)


def _used_range(grid: Grid, buses: np.ndarray, flow: Flow, regulating: Array) -> Array:
    """Where the plant at each of these buses is, from 0 at its least MVAr to 1 at its most."""
    topology = grid.topology

    def of_plant(by_gen: Array) -> Array:
        own = jnp.where(regulating, as_real(by_gen), 0.0)
        return take(sum_into(jnp.zeros(topology.n_bus), [(topology.gen_bus, own)]), buses)

    least = of_plant(grid.q_min)
    return (of_plant(flow.gen_q[: topology.n_gen]) - least) / (of_plant(grid.q_max) - least)
