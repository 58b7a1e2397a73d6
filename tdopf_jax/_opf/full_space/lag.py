"""A model of the temperatures some time after an outage, which is exact at one dispatch.

In the programme an outage state is one network, whose branches take one implicit step in time. The
step is fitted to a fresh power flow through time, and is fitted again at each new optimum.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.through_time import series_current_squared
from tdopf_jax._opf.formulation import VERDICT_TOLERANCE, Formulation
from tdopf_jax._opf.full_space.arrays import for_each_state
from tdopf_jax._physics.branch import resistance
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
    flow, lines = (
        problem.flow_after(grid, before, VERDICT_TOLERANCE),
        conductors(grid, problem.heat),
    )
    first = jnp.where(before.converged, before.temperature, lines.coefficients["ambient"])
    current, cooling = (
        series_current_squared(grid, lines, flow),
        lines.law.cooling(first, lines.coefficients),
    )
    # The slopes need only be close. They are those of one degree more, before and in the end.
    gain = lines.coefficients["heat_per_loss"] * resistance(first, lines.coefficients)
    more = jnp.where(gain > 0, cooling / jnp.where(gain > 0, gain, 1.0), 0.0)
    alone, warmer, fuller = jax.vmap(partial(lines.warmed, seconds=problem.duration))(
        jnp.stack([first, first + 1, first]), jnp.stack([current, current, current + more])
    )
    last, heats = jnp.where(flow.converged, flow.temperature, alone), fuller - alone > 1e-9
    heat, slope = lines.net_heat(last, current)
    gain = lines.net_heat(last, current + more)[0] - heat
    inertia = jnp.where(heats, gain / jnp.where(heats, fuller - alone, 1.0) + slope, cooling)
    inertia = jnp.maximum(inertia, _LEAST_INERTIA * cooling)
    return Lag(
        jnp.where(is_outage, last, first),
        jnp.where(is_outage, inertia, 0.0),
        last - heat / inertia,
        jnp.where(is_outage, warmer - alone, -1.0),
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
