"""A group of scenarios, solved and judged in every state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._flow.result import Start
from tdopf_jax._flow.solve import solve_flow
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, ThermalModel
from tdopf_jax._pytree import STATIC, pytree
from tdopf_jax._runs.groups import GroupTarget, group_size
from tdopf_jax._runs.scenarios.draws import Draws
from tdopf_jax._security.assess import Assessment, judge_state, only_if_solved, solve_state
from tdopf_jax._security.contingency import Contingency
from tdopf_jax._security.criteria import Criteria

T = TypeVar("T")
Arrays = dict[str, Array]

_GROUP_ON_CPU = GroupTarget(work=2**17, most_items=2**12)
_GROUP_ON_GPU = GroupTarget(work=2**22, most_items=2**17)


@pytree
@dataclass(frozen=True, eq=False)
class ScenarioStates:
    """Everything that is needed to solve any scenario, intact and after each outage."""

    grid: Grid
    heat: ThermalModel | None
    criteria: Criteria
    draws: Draws
    outages: Contingency
    """The outage of each state. The first state is the intact network."""
    starts: Start
    """For each state, the voltages and temperatures that its power flows start from."""
    kernels: Kernels = field(metadata=STATIC)

    @property
    def states(self) -> int:
        return len(self.outages.branches)

    def scenario(self, number: Array, own: Arrays) -> tuple[Grid, ThermalModel | None]:
        return self.draws.scenario(self.grid, self.heat, number, own)


def scenarios_in_group(bus_states: int, count: int) -> int:
    """How many of `count` scenarios to solve together."""
    return group_size(bus_states, count, _GROUP_ON_CPU, _GROUP_ON_GPU)


def intact_flow(scenarios: ScenarioStates, number: Array, own: Arrays) -> Flow:
    """The power flow of the intact network in one scenario.

    If its inputs have the temperatures `before` it, it follows from those over its `seconds`. If
    they are absent or NaN, it has the steady temperatures.
    """
    rules = scenarios.criteria.flow_rules() | {"kernels": scenarios.kernels}
    grid, heat = scenarios.scenario(number, own)
    solve = partial(solve_flow, grid, heat, **rules)
    vm, va, steady = (each[0] for each in scenarios.starts)
    if "before" not in own:
        return solve((vm, va, steady))
    unknown = jnp.isnan(own["before"][0])
    before = jnp.where(unknown, jnp.nan_to_num(steady, nan=ROOM_TEMPERATURE), own["before"])
    return solve((vm, va, before), after=jnp.where(unknown, jnp.inf, own["seconds"]))


def solve_group(scenarios: ScenarioStates, numbers: Array, given: Arrays) -> Flow:
    """The power flows of a group of scenarios, as (state, scenario, ...).

    The states are solved one at a time, so that the scenarios of a state can share its factors.
    """

    def one(
        outage: Contingency, start: Start, number: Array, own: Arrays, before: Flow | None
    ) -> Flow:
        return solve_state(
            scenarios.criteria,
            *scenarios.scenario(number, own),
            outage,
            start=start,
            before=before,
            kernels=scenarios.kernels,
        )

    def states_from(first: int, before: Flow | None) -> Flow:
        def in_state(state: tuple[Contingency, Start]) -> Flow:
            outage, start = state
            return jax.vmap(partial(one, outage, start))(numbers, given, before)

        chosen = jax.tree.map(lambda each: each[first:], (scenarios.outages, scenarios.starts))
        return jax.lax.map(in_state, chosen)

    criteria = scenarios.criteria
    if criteria.duration is None and "before" not in given and not criteria.uses_intact_flow:
        return states_from(0, before=None)
    # The intact network is solved first, since the outages or the next scenario follow from it.
    intact = jax.vmap(partial(intact_flow, scenarios))(numbers, given)
    flows = jax.tree.map(lambda each: each[None], intact)
    if scenarios.states == 1:
        return flows
    after_outages = states_from(1, before=intact)
    if criteria.needs_intact_flow:
        after_outages = only_if_solved(flows, after_outages)
    return jax.tree.map(lambda *each: jnp.concatenate(each), flows, after_outages)


def judge_group(
    scenarios: ScenarioStates,
    numbers: Array,
    given: Arrays,
    flows: Flow,
    read: Callable[[Assessment], T],
) -> T:
    """What `read` makes of each state's assessment, as (state, scenario, ...)."""

    def one(outage: Contingency, flow: Flow, intact: Flow, number: Array, own: Arrays) -> T:
        grid = scenarios.scenario(number, own)[0]
        return read(judge_state(scenarios.criteria, grid, outage, flow, before=intact))

    intact = jax.tree.map(lambda by_state: by_state[0], flows)
    by_scenario = jax.vmap(one, in_axes=(None, 0, 0, 0, 0))
    by_state = jax.vmap(by_scenario, in_axes=(0, 0, None, None, None))
    return by_state(scenarios.outages, flows, intact, numbers, given)
