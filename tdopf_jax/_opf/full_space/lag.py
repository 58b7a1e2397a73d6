"""A model of the temperatures some time after an outage, which is exact at one dispatch.

In the programme an outage state is one network, whose branches take one implicit step in time. The
step is fitted to a fresh power flow through time, and is fitted again at each new optimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.through_time import series_current_squared
from tdopf_jax._opf.formulation import VERDICT_TOLERANCE, Formulation
from tdopf_jax._opf.full_space.arrays import for_each_state
from tdopf_jax._physics.parameters import conductors
from tdopf_jax._pytree import arrays_for
from tdopf_jax._security import Contingency, without

_LEAST_INERTIA = 1e-3
"""Of the cooling."""
_FEW_BRANCHES, _NEAR_THE_LIMIT = 500, 15.0
"""With more branches, only those within so many °C of a limit are tied to the intact network."""


class Lag(NamedTuple):
    """By state and branch."""

    temperature: Any
    inertia: Any
    recent: Any
    carried: Any
    """The °C that are left of each °C more in the intact network."""


@jax.jit
def _fitted(problem: Formulation, outage: Contingency, is_outage: Array, x: Array) -> Lag:
    """A state with no power flow is fitted as if it carried nothing."""
    assert problem.heat is not None
    intact = problem.layout.apply(problem.grid, x)
    grid = without(intact, outage)
    before = problem.steady_flow(intact, None, VERDICT_TOLERANCE)
    flow, lines = problem.flow_after(grid, before, VERDICT_TOLERANCE), conductors(grid, problem.heat)
    first = jnp.where(before.converged, before.temperature, lines.coefficients["ambient"])
    current, one = series_current_squared(grid, lines, flow), jnp.ones_like(first)
    alone, slopes = jax.linearize(lambda *at: lines.warmed(*at, problem.duration), first, current)
    carried, per_current = slopes(one, 0 * one), slopes(0 * one, one)
    last = jnp.where(flow.converged, flow.temperature, alone)
    (heat, slope), (gain, _) = jax.jvp(lambda squared: lines.net_heat(last, squared), (current,), (one,))
    heats, cooling = per_current > 1e-12, lines.law.cooling(last, lines.coefficients)
    inertia = jnp.where(heats, gain / jnp.where(heats, per_current, 1.0) + slope, cooling)
    inertia = jnp.maximum(inertia, _LEAST_INERTIA * cooling)
    return Lag(
        jnp.where(is_outage, last, first),
        jnp.where(is_outage, inertia, 0.0),
        last - heat / inertia,
        jnp.where(is_outage, carried, -1.0),
    )


def lag_at(problem: Formulation, x: Any, vm: Any, va: Any) -> Lag:
    """At these controls, starting from these voltages. Voltages that are infinite solve nothing."""
    return for_each_state(_fitted, problem.started_at(vm, va), shared=(x,))


def remembered_rows(problem: Formulation, lag: Lag, earlier: tuple[int, ...]) -> tuple[int, ...]:
    """The branches whose limit after an outage follows their temperature before it."""
    limit, count = problem.max_temperature, problem.grid.topology.n_branch
    if not problem.kinds.temperature or "temperature" not in problem.outage_kinds:
        return ()
    if count <= _FEW_BRANCHES or arrays_for(limit, lag) is not np:
        return tuple(range(count))
    near = (lag.temperature[1:] > np.asarray(limit) - _NEAR_THE_LIMIT).any(axis=0)
    return tuple(sorted({*earlier, *np.flatnonzero(near).tolist()}))
