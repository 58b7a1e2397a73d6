"""A model of the temperatures some time after an outage, which is exact at one dispatch.

In the programme a transient is one network, whose branches take one implicit step in time. The
step is fitted to a fresh power flow through time, and is fitted again at each new optimum.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._flow.through_time import series_current_squared
from tdopf_jax._grid import Grid
from tdopf_jax._limits import KINDS
from tdopf_jax._limits.temperature import Temperature
from tdopf_jax._limits.tolerances import VERDICT_MISMATCH
from tdopf_jax._opf.formulation import Formulation
from tdopf_jax._opf.nlp.balances import BALANCE_ELASTIC_WEIGHT
from tdopf_jax._opf.nlp.by_state import for_each_state
from tdopf_jax._opf.nlp.model import Rows
from tdopf_jax._opf.nlp.network import Network, TimeStep
from tdopf_jax._opf.nlp.optimum import OperatingPoint
from tdopf_jax._opf.nlp.table import ABSENT
from tdopf_jax._opf.padding import Padding
from tdopf_jax._opf.states import State
from tdopf_jax._physics.branch import TEMPERATURE_BASE, resistance
from tdopf_jax._physics.parameters import conductors
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import AnyArray, arrays_for
from tdopf_jax._security.contingency import Contingency, without

_LEAST_INERTIA = 1e-3
"""As a share of the cooling. The inertia is divided by, and a long duration would take it to 0."""
_FEW_BRANCHES = 500
"""Each branch that is tied to the intact network widens the dense block of the controls. So a
network with more branches than this ties only those that are near their limits."""
NEAR_THE_LIMIT = 15.0
"""In °C."""
MOST_MEMORY = 3.0
"""In p.u. of temperature. Without a bound, a memory that no limit needs would drift up for ever."""


class Fit(NamedTuple):
    """By state and branch. A state that is no transient has the intact network's temperatures."""

    temperature: AnyArray
    step: TimeStep
    carried: AnyArray
    """The °C that are left, after the duration, of each °C more in the intact network."""


@jax.jit
def _fitted(problem: Formulation, outage: Contingency, is_transient: Array, x: Array) -> Fit:
    """The fit of one state. A state with no power flow is fitted as if it carried nothing."""
    assert problem.heat is not None and problem.criteria.duration is not None
    intact = problem.layout.apply(problem.grid, x)
    before = problem.steady_flow(intact, VERDICT_MISMATCH)
    flow = problem.transient_flow(intact, outage, before)
    fit = fitted_step(
        without(intact, outage), problem.heat, before.temperature, flow, problem.criteria.duration
    )
    return Fit(
        temperature=jnp.where(is_transient, fit.temperature, _or_air(intact, problem.heat, before)),
        step=fit.step._replace(inertia=jnp.where(is_transient, fit.step.inertia, 0.0)),
        carried=jnp.where(is_transient, fit.carried, -1.0),
    )


def _or_air(grid: Grid, heat: ThermalModel, flow: Flow) -> Array:
    air = conductors(grid, heat).coefficients["ambient"]
    return jnp.where(flow.converged, flow.temperature, air)


def fitted_step(grid: Grid, heat: ThermalModel, before: Array, flow: Flow, seconds: Array) -> Fit:
    """The step that reaches the `flow` in these seconds, from the temperatures `before`.

    One of those that is NaN is taken as the air's.
    """
    lines = conductors(grid, heat)
    first = jnp.where(jnp.isnan(before), lines.coefficients["ambient"], before)
    current = series_current_squared(grid, lines, flow)

    # Each branch is warmed at its final current: as it is, from one degree more, and with as much
    # more current as would add one degree in the steady state.
    cooling = lines.law.cooling(first, lines.coefficients)
    heat_per_current = lines.coefficients["heat_per_loss"] * resistance(first, lines.coefficients)
    has_heat = heat_per_current > 0
    more_current = jnp.where(has_heat, cooling / jnp.where(has_heat, heat_per_current, 1.0), 0.0)
    as_it_is, from_warmer, with_more = jax.vmap(partial(lines.warmed, seconds=seconds))(
        jnp.stack([first, first + 1, first]), jnp.stack([current, current, current + more_current])
    )

    # The inertia gives the step that same slope in the current, and `recent` gives it the value.
    last = jnp.where(flow.converged, flow.temperature, as_it_is)
    net_heat, slope = lines.net_heat(last, current)
    more_heat = lines.net_heat(last, current + more_current)[0] - net_heat
    warms = with_more - as_it_is > 1e-9
    inertia = jnp.where(
        warms, more_heat / jnp.where(warms, with_more - as_it_is, 1.0) + slope, cooling
    )
    inertia = jnp.maximum(inertia, _LEAST_INERTIA * cooling)
    return Fit(
        temperature=last,
        step=TimeStep(inertia=inertia, recent=last - net_heat / inertia),
        carried=from_warmer - as_it_is,
    )


def _fit(
    problem: Formulation, states: Sequence[State], x: AnyArray, vm: AnyArray, va: AnyArray
) -> Fit:
    is_transient = np.array([state.is_transient for state in states])
    controls = Padding(problem).controls(x)
    return for_each_state(_fitted, problem.started_at(vm, va), is_transient, shared=(controls,))


def fit_at(problem: Formulation, states: Sequence[State], point: OperatingPoint) -> Fit:
    return _fit(problem, states, point.x, point.vm[0], point.va[0])


def first_fit(problem: Formulation, states: Sequence[State]) -> Fit:
    """For branches that carry nothing, since no dispatch is known yet."""
    unsolvable = np.full(problem.grid.topology.n_bus, np.inf)
    return _fit(problem, states, problem.lower, vm=unsolvable, va=unsolvable)


def remembered_rows(problem: Formulation, fit: Fit, earlier: tuple[int, ...]) -> tuple[int, ...]:
    """The branches whose limit after an outage follows their temperature before it."""
    limit = problem.criteria.max_temperature
    count = problem.grid.topology.n_branch
    if limit is None or not problem.criteria.holds_after_outage(Temperature.name):
        return ()
    if count <= _FEW_BRANCHES or arrays_for(limit, fit) is not np:
        return tuple(range(count))
    is_near = (fit.temperature[1:] > np.asarray(limit) - NEAR_THE_LIMIT).any(axis=0)
    return tuple(sorted({*earlier, *np.flatnonzero(is_near).tolist()}))


@dataclass(frozen=True)
class TransientLimits:
    """The constraint that makes a transient's temperatures depend on those before the outage.

    A branch's memory is a variable: how much hotter it is when intact than where it was fitted.
    Each state gets a second element for the branch, which carries no power. In the intact network,
    that element keeps the memory at or above the warming. In a transient it takes over the
    temperature limit, with what is left of the memory added to its temperature.
    """

    fit: Fit
    remembered: tuple[int, ...]

    def __call__(self, net: Network) -> dict[str, Rows]:
        if not self.remembered:
            return {}
        xp = net.xp
        model = net.model
        rows = np.array(self.remembered)
        kind = KINDS[str(net.problem.criteria.timed_kind)]
        assert isinstance(kind, Temperature)
        is_transient = np.array([[state.is_transient] for state in net.states])

        memory = model.variables(np.ones(len(rows), bool), net.shared_group)
        model.limit(memory, -np.inf, MOST_MEMORY)
        when_intact = xp.where(net.is_outage, np.inf, self.fit.temperature / TEMPERATURE_BASE)
        second = net.copy_branches(
            net.state[:, 0],
            rows,
            relaxation=memory,
            carried=self.fit.carried[:, rows],
            hottest=xp.where(is_transient, kind.hottest(net), when_intact)[:, rows],
            price=net.price_of(kind),
            elastic_weight=np.where(net.is_outage, 1.0, BALANCE_ELASTIC_WEIGHT),
        )
        model.branches.set(np.where(is_transient, net.branches, ABSENT)[:, rows], hottest=np.inf)
        limiting = np.where(net.holds(kind), net.branches, ABSENT)
        limiting[:, rows] = np.where(is_transient, second, limiting[:, rows])
        return {kind.name: Rows("temperature", limiting)}
