"""The outer loop: plain flows, each from the last, until no regulator wants to move."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.network import Network
from tdopf_jax._flow.plain import PlainFlow
from tdopf_jax._flow.reactive_limits import starting_sides
from tdopf_jax._flow.regulation.derivatives import at_fixed_point, with_slopes_of
from tdopf_jax._flow.regulation.holding import groups_of
from tdopf_jax._flow.regulation.scenario import Controls, Scenario
from tdopf_jax._flow.regulation.settings import first_settings
from tdopf_jax._flow.regulation.uneven_loop import while_loop
from tdopf_jax._flow.result import Flow, Start, Status
from tdopf_jax._flow.sharding import as_carry
from tdopf_jax._physics.parameters import as_real, branch_parameters
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._regulators import TAPS
from tdopf_jax._topology import Topology

_MOST_PASSES = 200
"""A tap may have to cross thirty steps, with a few passes for the continuous regulators at each."""


def needs_outer_loop(topology: Topology) -> bool:
    """Whether some regulator acts, or some load varies with its voltage."""
    return topology._is_regulated or bool(topology.voltage_dependent_loads)


class _Progress(NamedTuple):
    controls: Controls
    flow: Flow
    passes: Array
    has_ended: Array


def regulated_flow(
    plain: PlainFlow,
    network: Network,
    start: Start | None,
    start_q: Array,
    original: Network,
    original_heat: ThermalModel | None,
) -> Flow:
    """The flow with the regulators acting, and with each load at its own voltage.

    `start_q` has the starting MVAr of each of the solver's generators. `original` and
    `original_heat` are a scenario near the whole batch.
    """
    q_limited = jnp.logical_and(plain.q_rule != "none", plain.switches)
    if groups_of(network.grid.topology) is not None:
        plain = replace(plain, q_rule="release")  # for the stand-ins, if for no other unit
    graph = plain.connectivity(network.grid)
    scenario = Scenario(network, live=~graph.cut_off, q_limited=q_limited, mvar=start_q)
    origin = _origin(plain, original, original_heat, q_limited)
    first_state = _first_state(network, start)

    def solve(plain: PlainFlow, now: Controls, near: Flow) -> Flow:
        """One pass's plain flow, from the state `near`."""
        vm, va, temperature = near._state
        if plain.after is not None:  # each pass begins at the same moment
            _, _, temperature = first_state
        case = scenario.plain_case(now)
        side = None
        if plain.q_rule == "release":
            # The stand-ins have handed their MVAr to the members by now.
            mvar = jnp.where(np.arange(len(near.gen_q)) < len(start_q), near.gen_q, 0.0)
            side = starting_sides(case.grid, case.regulating, mvar, now.vm)
        state = vm, va, temperature
        return plain.solve(case.grid, case.regulating, state, origin, side, case.q_limited)

    controls, flow = _settled(plain, scenario, solve, graph, first_state, start_q, network)
    found = scenario.result(controls, flow)

    # Only a derivative runs the rest, which solves again at the solution.
    def update(settings: Array, vm: Array) -> tuple[Array, Array]:
        now = controls._replace(settings=settings, vm=vm)
        new_settings, new_vm = scenario.smooth_update(now, solve(plain, now, flow))
        return jnp.where(flow.converged, new_settings, 0.0), jnp.where(flow.converged, new_vm, 1.0)

    # A step is held, so the grid's own setting still counts in full.
    own = first_settings(network.grid)
    held = controls._replace(settings=own + jax.lax.stop_gradient(controls.settings - own))
    if scenario.has_continuous_part:
        topology = network.grid.topology
        unit = np.where(np.isin(topology.regulators["kind"], TAPS), 1.0, topology.base_mva)
        held = at_fixed_point(update, held, scenario.is_continuous, unit)
    return with_slopes_of(found, scenario.result(held, solve(plain, held, flow)))


def _first_state(network: Network, start: Start | None) -> Start:
    """The caller's start, in which NaN stands for the grid's own values."""
    topology = network.grid.topology
    if start is not None:
        vm, va, temperature = map(as_real, start)
        return vm, va, temperature
    unknown = jnp.full(topology.n_bus, np.nan)
    return unknown, unknown, jnp.full(topology.n_branch, np.nan)


def _origin(
    plain: PlainFlow, original: Network, heat: ThermalModel | None, q_limited: Array
) -> dict[str, Array]:
    """The inputs of the first pass of a scenario near the whole batch."""
    grid = original.grid
    scenario = Scenario(original, jnp.asarray(grid.topology._live_bus), q_limited, grid.gen_q)
    first = scenario.first(jnp.where(grid.vm > 0, as_real(grid.vm), 1.0))
    case = scenario.plain_case(first)
    of_units = plain.unit_inputs(case.grid, case.regulating, case.q_limited)
    _, of_branches = branch_parameters(case.grid, heat)
    return jax.lax.stop_gradient(of_units | of_branches)


def _settled(
    plain: PlainFlow,
    scenario: Scenario,
    solve: Callable[[PlainFlow, Controls, Flow], Flow],
    graph: Flow,
    first_state: Start,
    start_q: Array,
    network: Network,
) -> tuple[Controls, Flow]:
    """The controls and the plain flow at which the loop ends. Neither has a derivative."""
    tolerance = jnp.asarray(plain.tolerance, float)

    def one_pass(now: _Progress) -> _Progress:
        # In a batch, a scenario that has ended goes round with the rest, and its result is dropped.
        limit = jnp.where(now.has_ended, -1, plain.max_iterations)
        flow = solve(replace(plain, max_iterations=limit), now.controls, now.flow)
        flow = with_fields(flow, iterations=now.flow.iterations + flow.iterations)
        controls, is_solution = scenario.after(now.controls, flow, tolerance)
        controls = jax.tree.map(
            lambda new, old: jnp.where(flow.converged, new, old), controls, now.controls
        )
        found = _Progress(controls, flow, now.passes + 1, is_solution | ~flow.converged)
        return jax.lax.stop_gradient(found)

    def goes_on(now: _Progress) -> Array:
        return ~now.has_ended & (now.passes < _MOST_PASSES)

    grid = network.grid
    start_vm, _, _ = first_state
    vm = jnp.where(start_vm > 0, start_vm, jnp.where(grid.vm > 0, grid.vm, 1.0))
    controls = scenario.first(as_real(vm))
    extended = scenario.plain_case(controls).grid.topology
    first = _Progress(
        controls=controls,
        flow=_as_first_flow(graph, first_state, start_q, extended),
        passes=jnp.zeros((), jnp.int32),
        has_ended=~graph.converged,
    )
    first = as_carry(jax.lax.stop_gradient(first), (network, plain.heat, first_state))
    last = while_loop(goes_on, one_pass, first)
    return last.controls, _failed_unless(last.has_ended, last.flow)


def _as_first_flow(graph: Flow, state: Start, start_q: Array, extended: Topology) -> Flow:
    """A flow shaped like a pass's, with the start as its state unless it has failed."""
    graph = _blanked(graph)  # so that its flows are never worked out
    vm, va, temperature = (jnp.where(graph.converged, each, np.nan) for each in state)
    unknown = jnp.full(extended.n_gen, np.nan)
    gen_q = jnp.where(graph.converged, unknown.at[: len(start_q)].set(start_q), np.nan)
    return with_fields(graph, vm=vm, va=va, temperature=temperature, gen_p=unknown, gen_q=gen_q)


def _blanked(flow: Flow, is_kept: Array | None = None) -> Flow:
    """The flow with NaN for its floats, except where it `is_kept`."""

    def blank(values: Array) -> Array:
        if values.dtype.kind != "f":
            return values
        unknown = jnp.full_like(values, np.nan)
        return unknown if is_kept is None else jnp.where(is_kept, values, unknown)

    return jax.tree.map(blank, flow)


def _failed_unless(has_ended: Array, flow: Flow) -> Flow:
    """The flow, made a failure at the iteration limit if the loop ran out of passes."""
    return with_fields(
        _blanked(flow, is_kept=has_ended),
        converged=flow.converged & has_ended,
        status=jnp.where(has_ended, flow.status, np.int32(Status.ITERATION_LIMIT)),
    )
