"""One power flow in which nothing regulates but each unit at its own bus, and loads are constant.

It takes a grid as the solver sees it: DC terminals are further generator rows, and each set of
fused buses has its injections at one of them.
"""

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._flow import primitive
from tdopf_jax._flow.anchor import as_origin, is_origin
from tdopf_jax._flow.generators import at_same_bus, one_at_each_bus, share_reactive
from tdopf_jax._flow.governors import responding
from tdopf_jax._flow.operations import Solve
from tdopf_jax._flow.paths import Kernels
from tdopf_jax._flow.reactive_limits import on_side, pooled_limits, starting_sides
from tdopf_jax._flow.result import Flow, Start, Status
from tdopf_jax._flow.stranded_reference import Solver, keeping_larger_part
from tdopf_jax._flow.system import FLOWS, INPUTS, OUTPUTS, STATE, System
from tdopf_jax._flow.through_time import follow
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._physics.branch import Values
from tdopf_jax._physics.parameters import branch_parameters, conductors
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._topology import BusType, Topology


@dataclass(frozen=True, kw_only=True)
class PlainFlow:
    """How to solve. The fields are the arguments of `solve_flow`, unless they say otherwise."""

    own: Topology
    """The user's topology. Any further generator rows of a grid are never its slack."""
    heat: ThermalModel | None
    tolerance: ArrayLike
    max_iterations: ArrayLike
    after: ArrayLike | None
    """It is None for a steady state."""
    steps: int
    time_step: Values
    switches: Array | bool
    q_rule: str
    """One of `Q_LIMITS`."""
    drops_islands: bool
    reference_may_strand: bool
    kernels: Kernels

    def solve(
        self,
        grid: Grid,
        regulating: Array,
        start: Start | None,
        origin: Values,
        start_side: Array | None,
        q_limited: Array | bool | None = None,
    ) -> Flow:
        """The flow in which the `regulating` units hold their buses' voltages.

        `origin` has the inputs of a scenario near the whole batch. By generator, `start_side` is
        from `starting_sides`, and `q_limited` says whether its limits hold, in place of `switches`.
        """
        system, inputs = self._system_and_inputs(grid)
        if start_side is not None:
            inputs["start_side"] = start_side
        if not self.reference_may_strand:
            inputs |= as_origin(origin)
        solver = self._solver(grid, system, inputs, q_limited)

        def solve(step: Values, start: Start | None, looser: float = 1.0) -> Flow:
            step = {**step, "tolerance": looser * inputs["tolerance"]}
            return solver(system, {**inputs, **step}, regulating, start)

        if self.after is None:
            return solve(self.time_step, start)
        assert self.heat is not None and start is not None
        seconds = jnp.asarray(self.after, system.dtype)
        return follow(solve, grid, conductors(grid, self.heat), start, seconds, self.steps)

    def connectivity(self, grid: Grid) -> Flow:
        """A flow that says only which buses are cut off, or why the grid cannot be solved."""
        system, inputs = self._system_and_inputs(grid)
        return _connectivity(self._solver(grid, system, inputs, None), system, inputs)

    def unit_inputs(
        self, grid: Grid, regulating: Array, q_limited: Array | bool | None = None
    ) -> dict[str, Array]:
        """The solver's inputs for the buses and the generators, as an origin needs them."""
        inputs = _with_voltage_holders(grid.topology, self._bus_and_unit_inputs(grid), regulating)
        if self.q_rule != "release":
            return inputs
        limited = self.switches if q_limited is None else q_limited
        inputs["start_side"] = starting_sides(grid, regulating, grid.gen_q, grid.vm)
        return inputs | pooled_limits(grid, inputs, regulating, limited)

    def _system_and_inputs(self, grid: Grid) -> tuple[System, dict[str, Array]]:
        dtype = jnp.result_type(float)
        law, inputs = branch_parameters(grid, self.heat)
        system = System(
            grid.topology,
            law,
            heated=self.heat is not None,
            dtype=dtype,
            kernels=self.kernels,
            drops_islands=self.drops_islands,
            q_limits=self.q_rule,
            governed=self.own._governed,
        )
        given = {
            "tolerance": self.tolerance,
            "max_iterations": self.max_iterations,
            "start_side": 0.0,
        }
        given |= {"q_low": -np.inf, "q_high": np.inf, "p_low": -np.inf, "p_high": np.inf}
        if system.governed:
            given["p_low"] = jnp.where(self.switches, grid.p_min, -np.inf)
            given["p_high"] = jnp.where(self.switches, grid.p_max, np.inf)
        inputs |= {name: jnp.atleast_1d(jnp.asarray(v, dtype)) for name, v in given.items()}
        return system, self._bus_and_unit_inputs(grid) | inputs

    def _bus_and_unit_inputs(self, grid: Grid) -> dict[str, Array]:
        topology = grid.topology
        dtype = jnp.result_type(float)
        found = {k: jnp.asarray(getattr(grid, k), dtype) for k in INPUTS if k in LEAVES}
        running = running_units(grid)
        is_own = np.arange(topology.n_gen) < self.own.n_gen
        may_balance = (topology.bus_type[topology.gen_bus] == BusType.REFERENCE) & is_own
        if topology._governed_by_area:
            found["participation"] = responding(grid, running).astype(dtype)
        return found | {
            "vm": jnp.where(found["vm"] > 0, found["vm"], 1.0),
            "running": running,
            "is_slack": one_at_each_bus(topology, running & may_balance, last=False),
        }

    def _solver(
        self, grid: Grid, system: System, inputs: dict[str, Array], q_limited: Array | bool | None
    ) -> Solver:
        solver: Solver = partial(_solve, grid, self.switches if q_limited is None else q_limited)
        if self.reference_may_strand:
            return keeping_larger_part(solver, partial(_connectivity, solver), system, inputs)
        return solver


def running_units(grid: Grid) -> Array:
    """By generator, whether both the file and this scenario have it in service."""
    return jnp.asarray(grid.gen_in_service).astype(bool) & grid.topology.gen_online


def _with_voltage_holders(
    topology: Topology, inputs: Values, regulating: Array
) -> dict[str, Array]:
    """The inputs, with one `regulating` unit at each bus chosen to set the voltage.

    A regulating unit's MVAr are a result of the solve, so its scheduled ones are set to 0.
    """
    return {
        **inputs,
        "holds_voltage": one_at_each_bus(topology, regulating, last=True),
        "gen_q": jnp.where(regulating, 0.0, inputs["gen_q"]),
    }


def _connectivity(solver: Solver, system: System, inputs: dict[str, Array]) -> Flow:
    """Finds the buses that are cut off, by a solve that accepts its starting point."""
    at_once = inputs | {"tolerance": jnp.full(1, jnp.inf, system.dtype)}
    none_regulating = jnp.zeros_like(inputs["running"])
    at_once, none_regulating = jax.lax.stop_gradient((at_once, none_regulating))
    flow = solver(replace(system, q_limits="none"), at_once, none_regulating, None)
    return jax.lax.stop_gradient(flow)


def _solve(
    grid: Grid,
    q_limited: Array | bool,
    system: System,
    inputs: dict[str, Array],
    regulating: Array,
    start: Start | None,
) -> Flow:
    """One solve of the equations, with each bus's MVAr then shared among its generators."""
    topology = system.topology
    inputs = _with_voltage_holders(topology, inputs, regulating)
    if system.q_limits != "none":
        inputs |= pooled_limits(grid, inputs, regulating, q_limited)
    for index, name in enumerate(STATE):
        value = jnp.asarray([jnp.nan] if start is None else start[index], system.dtype)
        inputs[f"start_{name}"] = value
    if not system.heated:
        inputs["start_temperature"] = inputs["ambient"]

    names = (*system.inputs, *filter(is_origin, inputs))
    found = primitive.apply(Solve(system, names, OUTPUTS), inputs)
    status = found["status"][0]
    running = inputs["running"]
    converged = status == int(Status.CONVERGED)
    # Keep a failed solve's NaNs out of the products, or they would reach shared gradients.
    shared = share_reactive(grid, regulating, jnp.where(converged, found["balance_q"], 0.0))
    gen_q = jnp.where(regulating, shared, inputs["gen_q"])
    if system.q_limits != "none":
        side = jnp.where(regulating, at_same_bus(topology, found["side"]), found["side"])
        low = jnp.asarray(grid.q_min, system.dtype)
        high = jnp.asarray(grid.q_max, system.dtype)
        gen_q = on_side(side, low, high, gen_q)
    if system.drops_islands:
        running &= ~jnp.isnan(found["vm"][topology.gen_bus])
    return Flow(
        **{name: found[name] for name in (*STATE, *FLOWS, "gen_p")},
        gen_q=jnp.where(converged, jnp.where(running, gen_q, 0.0), found["balance_q"]),
        lost_load=jnp.zeros((), system.dtype),
        lost_generation=jnp.zeros((), system.dtype),
        loss=found["loss"][0],
        converged=converged,
        status=status,
        iterations=found["iterations"][0],
    )
