"""The regulators' schedules for a dispatch, which replaces those of the case.

A dispatch sets every voltage, shunt and tap of the intact network itself. Each regulator is then
told to keep what it sees there, so it rests until an outage.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.plain import running_units
from tdopf_jax._flow.regulation.choice import with_acting
from tdopf_jax._flow.regulation.settings import PlantUnits, acting, positions_of, with_rows
from tdopf_jax._flow.regulation.watching import watched_values
from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._grid import Grid
from tdopf_jax._physics.parameters import as_real
from tdopf_jax._pytree import with_fields
from tdopf_jax._regulators import SHUNTS, TAPS, RegulatorKind


def rescheduled(grid: Grid, acts: tuple[bool, ...], flow: Flow) -> Grid:
    """The grid in which these regulators act, and are at rest in its `flow`.

    Each band keeps its width. The plants that share a bus share only the changes in their MVAr.
    """
    grid = with_acting(grid, acts, jnp.where(jnp.isnan(flow.vm), 1.0, flow.vm))
    topology = grid.topology
    regulating = running_units(grid) & topology._regulating_gen
    leaves = {}
    if len(rows := acting(topology, *SHUNTS, *TAPS)):
        low = as_real(grid.regulator_low)
        high = as_real(grid.regulator_high)
        value = watched_values(grid, rows, flow, regulating)
        middle = take(low + high, rows) / 2
        shift = jnp.where(jnp.isfinite(value - middle), value - middle, 0.0)
        leaves["regulator_low"] = with_rows(low, rows, take(low, rows) + shift)
        leaves["regulator_high"] = with_rows(high, rows, take(high, rows) + shift)
    if len(rows := acting(topology, RegulatorKind.PLANT)):
        units = PlantUnits.of(topology, rows)
        gen_q = jnp.where(regulating & flow.converged, flow.gen_q, grid.gen_q)
        totals = take(units.totals(topology, regulating, gen_q), rows)
        leaves["regulator_mvar"] = with_rows(as_real(grid.regulator_mvar), rows, totals)
    return with_fields(grid, **leaves)


def shunt_settings(grid: Grid, shunt_b: Array) -> Array:
    """The leaf `regulator_mvar` with which the switched shunts give the grid this `shunt_b`.

    Those at one bus each take the same fraction of their ranges.
    """
    topology = grid.topology
    rows = np.flatnonzero(np.isin(topology.regulators["kind"], SHUNTS))
    buses = topology.regulators["element"][rows]
    least, most = positions_of(topology)["setting"][rows][:, [0, -1]].T

    def at_same_bus(values: Array | np.ndarray) -> Array:
        return take(sum_into(jnp.zeros(topology.n_bus), [(buses, as_real(values))]), buses)

    settings = as_real(grid.regulator_mvar)
    total = at_same_bus(take(settings, rows)) + take(shunt_b - grid.shunt_b, buses)
    fraction = (total - at_same_bus(least)) / at_same_bus(most - least)
    return with_rows(settings, rows, as_real(least) + fraction * as_real(most - least))
