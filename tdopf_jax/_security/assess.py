"""Assessing a state: solving its power flow, and checking that against the criteria.

A state is the intact network, or the network after one outage.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._flow.regulation.settings import as_regulated
from tdopf_jax._flow.result import Start
from tdopf_jax._flow.solve import solve_flow, with_lost_supply
from tdopf_jax._flow.through_time import STEPS, failing_with
from tdopf_jax._grid import INJECTIONS, Grid
from tdopf_jax._limits import KINDS, row_count
from tdopf_jax._limits.kind import Stage
from tdopf_jax._limits.limit import Limit
from tdopf_jax._limits.loading import energised, loading
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import AnyArray, with_fields
from tdopf_jax._security.contingency import Contingency, is_disconnected, is_outage, without
from tdopf_jax._security.criteria import Criteria
from tdopf_jax._security.tariff import Tariff
from tdopf_jax._topology import Topology

_BUS_STATES_AT_ONCE = 2**19
"""The most buses times states in one batch. Their flows and limits take about 100 MB."""


def states_at_once(topology: Topology) -> int:
    """How many states to solve as one batch. It is always enough to fill two of the CPU's tiles."""
    return max(8, _BUS_STATES_AT_ONCE // topology.n_bus)


class Outcome(NamedTuple):
    """The few figures of a state that decide whether a dispatch is secure.

    An excess is the p.u. by which a limit is broken. It is infinite if the power flow has failed.
    """

    status: AnyArray
    worst: AnyArray
    """The largest excess."""
    summed: AnyArray
    """The sum of the excesses, each weighted by the tariff."""
    lost_load: AnyArray
    lowest_vm: AnyArray
    """It warns that the state is near voltage collapse, and is 0 if the power flow has failed."""


@dataclass(frozen=True)
class Assessment:
    """A state's power flow, and each kind of limit as measured in it."""

    grid: Grid
    """The network after the outage, with the ratings and the voltage band that hold there."""
    flow: Flow
    limits: dict[str, Limit]
    tariff: Tariff
    until_action: Flow | None = None
    """The power flow just before the operator acts, if some limit holds until then."""

    def loading(self, flow_limit: str) -> Array:
        return loading(self.grid, self.flow, flow_limit)

    def broken(self, kind: str) -> Array:
        """By row, whether the limit is broken. No row is, if the study has no such limit."""
        if kind in self.limits:
            return self.limits[kind].broken()
        return jnp.zeros(row_count(self.grid.topology, kind), bool)

    def violations(self) -> list[Array]:
        """For each kind, the excess by row where it is positive, and else 0."""
        return [jnp.maximum(limit.excess(), 0.0) for limit in self.limits.values()]

    def outcome(self) -> Outcome:
        violations = self.violations()
        solved = self.flow.converged
        worst = jnp.max(jnp.stack([jnp.max(each, initial=0.0) for each in violations]))
        by_kind = zip(self.limits, violations, strict=True)
        summed = sum(jnp.sum(self.tariff.charge(kind, each)) for kind, each in by_kind)
        lowest_vm = jnp.min(self.flow.vm, initial=jnp.inf, where=energised(self.grid, self.flow))
        return Outcome(
            status=self.flow.status,
            worst=jnp.where(solved, worst, jnp.inf),
            summed=jnp.where(solved, summed, jnp.inf),
            lost_load=jnp.where(solved, self.flow.lost_load, 0.0),
            lowest_vm=jnp.where(solved, lowest_vm, 0.0),
        )


def solve_outage(grid: Grid, outage: Contingency, *more: Any, islands: str, **solver: Any) -> Flow:
    """The power flow after an outage. The further arguments are those of `solve_flow`.

    A bus that the outage itself disconnects counts as lost supply, even if `islands` is `fail`.
    """
    after = without(grid, outage)
    if outage.buses is None or islands == "drop":
        return solve_flow(after, *more, islands=islands, **solver)
    # The solver accepts a bus that is cut off only if it is empty, so the lost buses are emptied.
    is_lost = is_disconnected(grid, outage)
    emptied = {name: jnp.where(is_lost, 0.0, getattr(grid, name)) for name in INJECTIONS}
    flow = solve_flow(after.replace(**emptied), *more, islands=islands, **solver)
    return with_lost_supply(grid, flow, is_lost)


def solve_intact(criteria: Criteria, grid: Grid, heat: ThermalModel | None, **solver: Any) -> Flow:
    """The steady flow before any outage. `solver` is for `solve_flow`."""
    return solve_flow(grid, heat, **solver, **criteria.flow_rules())


def solve_state(
    criteria: Criteria,
    grid: Grid,
    heat: ThermalModel | None,
    outage: Contingency,
    *,
    start: Start | None = None,
    before: Flow | None = None,
    steps: int = STEPS,
    **solver: Any,
) -> Flow:
    """The flow after an outage of the intact `grid`. `solver` is for `solve_flow`.

    The regulators, and with a duration the temperatures, begin as they are in `before`. By default
    that is the intact steady state.
    """
    rules = criteria.flow_rules(outage)
    if before is None and (criteria.duration is not None or criteria.uses_intact_flow):
        before = solve_intact(criteria, grid, heat, **solver)
    if before is not None:
        grid = criteria.before_outage(grid, before)
        solver["start_q"] = before.gen_q
        if start is None and criteria.uses_intact_flow:
            start = before._state
    if criteria.duration is None or before is None:
        return solve_outage(grid, outage, heat, start, **solver, **rules)
    vm, va, _ = before._state if start is None else start
    first = vm, va, before.temperature
    flow = solve_outage(
        grid, outage, heat, first, after=criteria.duration, steps=steps, **solver, **rules
    )
    return failing_with(before, flow)


def judge_state(
    criteria: Criteria,
    grid: Grid,
    outage: Contingency,
    flow: Flow,
    *,
    before: Flow | None,
    until_action: Flow | None = None,
) -> Assessment:
    """Measures every limit in `flow`, which is the solution of the intact `grid` after the outage.

    `before` is the intact network's flow. It may be None unless the criteria need it.
    """
    if criteria.has_regulators:  # a series flow depends on where the taps are
        grid = as_regulated(grid, flow)
    scope = criteria.scope(grid, outage, before)
    limits = {}
    for name in criteria.kinds:
        kind = KINDS[name]
        measured = flow
        if until_action is not None and Stage.UNTIL_ACTION in kind.stages:
            measured = until_action
        limit = kind.measure(scope, measured)
        if name in criteria.margins:
            limit = limit.narrowed(*criteria.margins[name].in_state(scope.after_outage))
        if not criteria.holds_after_outage(name):
            limit = limit.only(~is_outage(outage))
        limits[name] = limit
    return Assessment(scope.grid, flow, limits, criteria.tariff, until_action)


def only_if_solved(first: Flow, flow: Flow) -> Flow:
    """The `flow`, marked as failed if a flow that its limits depend on has failed."""
    return with_fields(failing_with(first, flow), converged=first.converged & flow.converged)


def assess(
    criteria: Criteria,
    grid: Grid,
    heat: ThermalModel | None,
    outage: Contingency,
    *,
    acted: Grid | None = None,
    start: Start | None = None,
    before: Flow | None = None,
    steps: int = STEPS,
    **solver: Any,
) -> Assessment:
    """Solves and judges one state. Use `jax.vmap` for many; XLA leaves out whatever is not read.

    `acted` is the intact grid with the changes that follow the outage, if there are any.
    """
    if before is None and criteria.uses_intact_flow:
        before = solve_intact(criteria, grid, heat, **solver)

    def solve(criteria: Criteria, grid: Grid) -> Flow:
        return solve_state(
            criteria, grid, heat, outage, start=start, before=before, steps=steps, **solver
        )

    until_action = None
    if criteria.acts:
        steady = with_fields(criteria, duration=None)
        flow = solve(steady, acted or grid)
    else:
        flow = solve(criteria, grid)
    if criteria.awaits_action:
        until_action = solve(criteria, grid)
        flow = only_if_solved(until_action, flow)
    if before is not None and criteria.needs_intact_flow:
        flow = only_if_solved(before, flow)
    return judge_state(criteria, grid, outage, flow, before=before, until_action=until_action)
