"""The network equations of the JAX path. Arrays are (row, lane); an axis of 1 broadcasts."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import sparse_lu
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.sparse_lu import add_at, take
from tdopf_jax._flow.system import FLOWS, System
from tdopf_jax._grid import BusType
from tdopf_jax._physics.branch import (
    BranchFlows,
    BranchState,
    Values,
    branch_flows,
    linearise,
    phasor,
    wrap,
)


class State(NamedTuple):
    angle: Array
    vm: Array
    temperature: Array


class Residual(NamedTuple):
    power: Array
    """(bus, 2, lane): P and Q leaving each bus, less what is scheduled to enter it."""
    heat: Array


class Equations:
    """The equations of a tile of scenarios, in per unit and radians."""

    def __init__(self, system: System, inputs: Values, coupled: Array | float = 1.0) -> None:
        self.system, self.inputs, self.topology = system, inputs, system.topology
        self.coefficients = system.law.prepare(inputs, jnp.asarray(coupled, system.dtype))
        topology = self.topology
        self._ends = np.concatenate([topology.from_bus, topology.to_bus])

        online = np.flatnonzero(topology.gen_online)
        load, made = self._pair("load_p", "load_q"), take(self._pair("gen_p", "gen_q"), online)
        lanes = jnp.broadcast_shapes(load.shape[-1:], made.shape[-1:])
        load = jnp.broadcast_to(load, (topology.n_bus, 2, *lanes))
        self._demand = add_at(load, topology.gen_bus[online], -made) / topology.base_mva
        self._shunt = self._pair("shunt_g", "shunt_b") * np.array([[[1], [-1]]], system.dtype)
        self._shunt /= topology.base_mva

        free_angle = np.isin(topology.bus_type, (BusType.PQ, BusType.PV))[:, None]
        free_vm = topology._live_bus[:, None] & ~inputs["regulated"]
        self.free = jnp.stack(jnp.broadcast_arrays(free_angle, free_vm), axis=1)

    def _pair(self, first: str, second: str) -> Array:
        return jnp.stack(jnp.broadcast_arrays(self.inputs[first], self.inputs[second]), axis=1)

    def with_set_points(self, state: State) -> State:
        """The state with its fixed angles and voltages at their given values."""
        setter, inputs = self.topology._voltage_setter, self.inputs
        set_point = take(inputs["gen_v"], np.maximum(setter, 0))
        fixed_vm = jnp.where(setter[:, None] >= 0, set_point, inputs["vm"])
        return state._replace(
            angle=jnp.where(self.free[:, 0], state.angle, jnp.deg2rad(inputs["va"])),
            vm=jnp.where(self.free[:, 1], state.vm, fixed_vm),
        )

    def _at_branches(self, state: State) -> BranchState:
        buses = jnp.stack([*phasor(state.angle), state.vm], axis=1)
        start, end = take(buses, self.topology.from_bus), take(buses, self.topology.to_bus)
        cos = start[:, 0] * end[:, 0] + start[:, 1] * end[:, 1]
        sin = start[:, 1] * end[:, 0] - start[:, 0] * end[:, 1]
        return BranchState(cos, sin, start[:, 2], end[:, 2], state.temperature)

    def _sum_at_buses(self, total: Array, flows: Sequence[Array]) -> Array:
        by_end = [jnp.stack(flows[:2], axis=1), jnp.stack(flows[2:4], axis=1)]
        return add_at(total, self._ends, jnp.concatenate(by_end))

    def evaluate(self, state: State) -> tuple[Residual, BranchFlows]:
        flows = branch_flows(self.system.law, self._at_branches(state), self.coefficients)
        local = self._demand + self._shunt * (state.vm * state.vm)[:, None]
        return Residual(self._sum_at_buses(local, flows), flows.heat), flows

    def newton_step(self, state: State, residual: Residual, hold_above: Array | float = math.inf) -> State:
        """Solve the fully coupled Jacobian times the step equals minus the residual."""
        topology, plan = self.topology, plan_for(self.topology)
        branch = linearise(self.system.law, self._at_branches(state), self.coefficients, hold_above)
        corrections = [slope * residual.heat for slope in branch.flow_per_heat]
        rhs = jnp.where(self.free, -self._sum_at_buses(residual.power, corrections), 0.0)

        def block(side: int, other: int) -> Array:
            """One end's two flows against the angle and the voltage of an end."""
            rows = branch.jacobian[2 * side : 2 * side + 2]
            entries = [e for row in rows for e in (-row[0] if other else row[0], row[1 + other])]
            return jnp.stack(entries, axis=1).reshape(-1, 2, 2, state.vm.shape[-1])

        slots = np.concatenate([self._ends, plan.from_to_slot, plan.to_from_slot])
        values = jnp.concatenate([block(0, 0), block(1, 1), block(0, 1), block(1, 0)])
        # A fixed angle or voltage gets an identity row, so that a bus's role is a value.
        values = jnp.where(take(self.free, np.tile(self._ends, 2))[:, :, None], values, 0.0)
        shunt = 2 * self._shunt * state.vm[:, None]
        diagonal = jnp.stack([jnp.zeros_like(shunt), shunt], axis=2)
        identity = np.eye(2, dtype=self.system.dtype)[None, :, :, None]
        diagonal = jnp.where(self.free[:, :, None], diagonal, identity)
        blocks = jnp.pad(diagonal, [(0, 2 * plan.n_entries), (0, 0), (0, 0), (0, 0)])
        step = sparse_lu.solve(plan, add_at(blocks, slots, values), rhs)

        start, end = take(step, topology.from_bus), take(step, topology.to_bus)
        by_angle, by_from, by_to = branch.temperature_slopes
        warming = by_angle * (start[:, 0] - end[:, 0]) + by_from * start[:, 1] + by_to * end[:, 1]
        return State(step[:, 0], step[:, 1], warming + branch.temperature_per_heat * residual.heat)

    def outputs(self, state: State) -> dict[str, Array]:
        residual, flows = self.evaluate(state)
        base = self.topology.base_mva
        balance = take(residual.power, self.topology.gen_bus) * base
        return {name: getattr(flows, name) * base for name in FLOWS} | {
            "vm": state.vm,
            "va": wrap(state.angle) * (180 / math.pi),
            "temperature": state.temperature,
            "loss": flows.loss.sum(axis=0, keepdims=True) * base,
            "balance_p": balance[:, 0],
            "balance_q": balance[:, 1],
        }


def implicit_tangents(system: System, inputs: Values, tangents: Values) -> dict[str, Array]:
    """Differentiate the converged equations, not the iterations. The start is the solution."""
    solution = State(
        jnp.deg2rad(inputs["start_va"]), inputs["start_vm"], inputs["start_temperature"]
    )
    moved, tangents = {name: inputs[name] for name in tangents}, dict(tangents)

    def residual(changed: Values) -> Residual:
        equations = Equations(system, {**inputs, **changed})
        return equations.evaluate(equations.with_set_points(solution))[0]

    def outputs(changed: Values, state: State) -> dict[str, Array]:
        equations = Equations(system, {**inputs, **changed})
        return equations.outputs(equations.with_set_points(state))

    _, imbalance = jax.jvp(residual, (moved,), (tangents,))
    response = Equations(system, inputs).newton_step(solution, imbalance)
    return jax.jvp(outputs, (moved, solution), (tangents, response))[1]
