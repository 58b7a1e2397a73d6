"""The network's equations in JAX: their residuals, their Jacobian and Newton's step.

Arrays are (row, lane), and an axis of length 1 broadcasts.
"""

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import sparse_lu
from tdopf_jax._flow.cuda import linear
from tdopf_jax._flow.governors import Allotment, allot
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.stopping import COLD_TOLERANCE
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._flow.supply import Supply, find_islands
from tdopf_jax._flow.system import FLOWS, System
from tdopf_jax._physics.branch import (
    BranchFlows,
    BranchState,
    Linearised,
    Values,
    along,
    branch_flows,
    differentiate,
    eliminate_temperature,
    phasor,
    wrap,
)
from tdopf_jax._physics.bus import bus_power


class State(NamedTuple):
    """The unknowns: each bus's angle and voltage magnitude, and each branch's temperature."""

    angle: Array
    vm: Array
    temperature: Array


class Residual(NamedTuple):
    power: Array
    """(bus, 2, lane): P and Q leaving each bus, less what is scheduled to enter it."""
    heat: Array
    """The residual of each branch's heat balance."""
    share: Array | None = None
    """Each bus's share of any further imbalance. It is given only under governors."""


class Jacobian(NamedTuple):
    """The equations' slopes in the angles and voltages, with the temperatures eliminated."""

    branch: Linearised
    shunt: Array
    """(bus, 2, lane): the slopes of each shunt's P and Q in its bus's voltage."""
    blocks: Array
    """(slot, 2, 2, lane): the sparse matrix, in the plan's slots."""
    factors: Array
    """The factored blocks. The GPU kernel factors as it solves, so for it they are unfactored."""


class Equations:
    """The equations of a tile of scenarios, in per unit and radians.

    Attributes:
        coupled: 1 if the branches heat and their resistances follow, and otherwise 0.
        demand: (bus, 2, lane). The P and Q that each bus is scheduled to take, less generation.
        shunt: (bus, 2, lane). The P and Q that each bus's shunt takes at 1 p.u.
        free: (bus, 2, lane). Whether each bus's angle, and its voltage, is an unknown.
    """

    def __init__(self, system: System, inputs: Values, island: Array) -> None:
        self.system = system
        self.inputs = inputs
        self.topology = system.topology
        self.coupled = jnp.ones((), system.dtype)
        self.coefficients = system.law.prepare(inputs, self.coupled)
        topology = self.topology

        online = np.flatnonzero(topology.gen_online)
        load = self._pair("load_p", "load_q") - self._pair("static_p", "static_q")
        generation = jnp.where(inputs["running"][:, None], self._pair("gen_p", "gen_q"), 0.0)
        generation = take(generation, online)
        self.demand = sum_into(load, [(topology.gen_bus[online], -generation)]) / topology.base_mva
        # A positive susceptance makes reactive power, so it takes a negative amount.
        signs = np.array([[[1], [-1]]], system.dtype)
        self.shunt = self._pair("shunt_g", "shunt_b") * signs / topology.base_mva

        self.supply = Supply(topology, inputs, island)
        self.free = pair(self.supply.free_angle, self.supply.free_vm)

    def coupled_if(self, coupled: Array) -> "Equations":
        """A copy whose branches heat only if `coupled`.

        Otherwise it is the cold attempt's, with fixed resistances and a loose tolerance.
        """
        other = copy.copy(self)
        tolerance = self.inputs["tolerance"]
        loose = jnp.maximum(tolerance, COLD_TOLERANCE)
        other.inputs = {**self.inputs, "tolerance": jnp.where(coupled, tolerance, loose)}
        other.coupled = coupled.astype(self.system.dtype)
        other.coefficients = self.system.law.prepare(self.inputs, other.coupled)
        return other

    def _pair(self, first: str, second: str) -> Array:
        return pair(self.inputs[first], self.inputs[second])

    def with_set_points(self, state: State) -> State:
        """The state with its fixed angles and voltages at their given values."""
        return state._replace(
            angle=jnp.where(self.free[:, 0], state.angle, jnp.deg2rad(self.inputs["va"])),
            vm=jnp.where(self.free[:, 1], state.vm, self.supply.fixed_vm),
        )

    def at_branches(self, state: State) -> BranchState:
        """The state as each branch sees it."""
        bus_cos, bus_sin = phasor(state.angle)

        def at(buses: np.ndarray) -> tuple[Array, Array, Array]:
            return take(bus_cos, buses), take(bus_sin, buses), take(state.vm, buses)

        cos_from, sin_from, v_from = at(self.topology.from_bus)
        cos_to, sin_to, v_to = at(self.topology.to_bus)
        cos = cos_from * cos_to + sin_from * sin_to
        sin = sin_from * cos_to - cos_from * sin_to
        return BranchState(cos, sin, v_from, v_to, state.temperature)

    def _sum_at_buses(self, total: Array, flows: Sequence[Array]) -> Array:
        """Add the branches' first four `flows` to their buses in `total`, of (bus, 2, lane)."""
        from_bus = self.topology.from_bus
        to_bus = self.topology.to_bus
        # Once flattened, each bus has a row for its P and then a row for its Q.
        rows = [2 * from_bus, 2 * from_bus + 1, 2 * to_bus, 2 * to_bus + 1]
        flat = total.reshape(2 * len(total), total.shape[-1])
        summed = sum_into(flat, zip(rows, flows[:4], strict=True))
        return summed.reshape(len(total), 2, summed.shape[-1])

    def evaluate(self, state: State, ends: BranchState) -> tuple[Residual, BranchFlows]:
        """The residuals before any distributed slack, and the branches' flows.

        `ends` is the result of `at_branches` for the same state.
        """
        flows = branch_flows(self.system.law, ends, self.coefficients)
        local = bus_power(state.vm[:, None], self.demand, self.shunt)
        return Residual(self._sum_at_buses(local, flows), flows.heat), flows

    def balanced(self, residual: Residual) -> Residual:
        """The residual once the units of a distributed slack make up their island's imbalance."""
        supply = self.supply
        if self.system.governed:
            allotment = self.allotted(residual)
            extra = supply.by_bus(allotment.extra)
            share = supply.by_bus(allotment.share)
        else:
            extra = supply.share * supply.at_buses(supply.imbalance(residual.power[:, 0]))
            share = None
        return Residual(residual.power - pair(extra, jnp.zeros_like(extra)), residual.heat, share)

    def balanced_residual(self, state: State, ends: BranchState) -> Residual:
        """The residual that Newton's method drives to zero."""
        residual, _ = self.evaluate(state, ends)
        return self.balanced(residual)

    def allotted(self, residual: Residual) -> Allotment:
        """How the units share their islands' imbalances, given a residual from `evaluate`."""
        supply = self.supply
        imbalance = supply.imbalance(residual.power[:, 0])
        if self.system.governed:
            return allot(supply, self.inputs, imbalance, self.topology.base_mva)
        extra = supply.unit_share * supply.at_units(imbalance)
        return Allotment(extra=extra, share=supply.unit_share, stop=jnp.zeros_like(extra))

    def jacobian(self, state: State, ends: BranchState, held: Array | bool = False) -> Jacobian:
        """The factored Jacobian. Each temperature follows its heat balance, unless it is `held`."""
        topology = self.topology
        plan = plan_for(topology)
        slopes = differentiate(self.system.law, ends, self.coefficients)
        branch = eliminate_temperature(slopes, held)

        shunt = 2 * self.shunt * state.vm[:, None]
        diagonal = pair(jnp.zeros_like(shunt), shunt, axis=2)
        # A fixed angle or voltage gets a row of the identity. A bus can then change its type with
        # no change to the matrix's pattern, and so with no new compilation.
        identity = np.eye(2, dtype=self.system.dtype)[None, :, :, None]
        diagonal = jnp.where(self.free[:, :, None], diagonal, identity)
        blocks = jnp.zeros((plan.n_slots, *diagonal.shape[1:]), diagonal.dtype)
        blocks = jax.lax.dynamic_update_slice_in_dim(blocks, diagonal, 0, axis=0)

        # Each branch adds to four blocks, whose slots go by the row's end and the column's end.
        slots = (topology.from_bus, plan.from_to_slot), (plan.to_from_slot, topology.to_bus)
        placed = []
        for row_end, buses in enumerate((topology.from_bus, topology.to_bus)):
            for power in range(2):
                free = take(self.free[:, power], buses)
                for column_end, unknown in itertools.product(range(2), range(2)):
                    slope = branch.entry(
                        row_end=row_end, column_end=column_end, power=power, unknown=unknown
                    )
                    place = 4 * slots[row_end][column_end] + 2 * power + unknown
                    placed.append((place, jnp.where(free, slope, 0.0)))
        entries = sum_into(blocks.reshape(4 * plan.n_slots, blocks.shape[-1]), placed)
        blocks = entries.reshape(plan.n_slots, 2, 2, entries.shape[-1])
        factors = jax.lax.stop_gradient(blocks)
        if self.system.card is None:
            factors = sparse_lu.factor(plan, factors, self.system.accelerated)
        return Jacobian(branch, shunt, blocks, factors)

    def _solver(self, jacobian: Jacobian) -> Callable[[Array], Array]:
        """A differentiable function that solves with the Jacobian, on this system's device."""
        plan = plan_for(self.topology)
        card = self.system.card
        if card is None:
            solve = partial(sparse_lu.substitute, plan, jacobian.factors, self.system.accelerated)
        else:
            solve = partial(linear.solve, card, plan, jacobian.factors)
        return sparse_lu.solver(plan, jacobian.blocks, solve)

    def newton_step(self, jacobian: Jacobian, residual: Residual) -> State:
        """The change in the state that cancels the residual to first order."""
        topology = self.topology
        branch = jacobian.branch
        corrections = [slope * residual.heat for slope in branch.flow_per_heat]
        rhs = -self._sum_at_buses(residual.power, corrections)
        solve = self._solver(jacobian)
        step = solve(jnp.where(self.free, rhs, 0.0))
        step = self._with_distributed_slack(step, solve, rhs, jacobian, residual.share)

        start = take(step, topology.from_bus)
        end = take(step, topology.to_bus)
        warming = along(
            branch.temperature_slopes,
            angle=start[:, 0] - end[:, 0],
            v_from=start[:, 1],
            v_to=end[:, 1],
        )
        return State(
            angle=step[:, 0],
            vm=step[:, 1],
            temperature=warming + branch.temperature_per_heat * residual.heat,
        )

    def _with_distributed_slack(
        self,
        step: Array,
        solve: Callable[[Array], Array],
        rhs: Array,
        jacobian: Jacobian,
        shares: Array | None,
    ) -> Array:
        """The step of a single slack, corrected in the islands whose slack is distributed.

        Such an island borders the Jacobian with a column, which holds the buses' shares, and a row,
        which is the active power at its reference. Islands do not touch each other, so one more
        substitution serves all their borders.
        """
        topology = self.topology
        supply = self.supply
        references = topology._reference_buses
        end_buses = (topology.from_bus, topology.to_bus)
        # For the from end and for the to end, the branches that have that end at a reference.
        attached = [np.flatnonzero(np.isin(buses, references)) for buses in end_buses]

        def at_references(x: Array) -> Array:
            """The change in each reference's active power that a step `x` makes."""
            p_from, _, p_to, _ = jacobian.branch.jacobian
            slopes = [
                [take(slope, attached[0]) for slope in p_from],
                [take(slope, attached[1]) for slope in p_to],
            ]
            total = take(jacobian.shunt[:, 0], references) * take(x[:, 1], references)
            for buses, rows, own_slopes in zip(end_buses, attached, slopes, strict=True):
                by_angle, by_from, by_to = own_slopes
                start = take(x, topology.from_bus[rows])
                end = take(x, topology.to_bus[rows])
                change = by_angle * (start[:, 0] - end[:, 0]) + by_from * start[:, 1]
                change += by_to * end[:, 1]
                is_attached = (references[:, None] == buses[rows])[:, :, None]
                total += jnp.sum(jnp.where(is_attached, change, 0.0), axis=1)
            return total

        def bordered(step: Array) -> Array:
            share = jnp.broadcast_to(supply.share if shares is None else shares, step[:, 0].shape)
            column = jnp.where(self.free, pair(share, jnp.zeros_like(share)), 0.0)
            response = solve(column)
            pivot = at_references(response) - take(share, references)
            wanted = take(rhs[:, 0], references)
            change = (wanted - at_references(step)) / jnp.where(supply.distributes, pivot, 1.0)
            change = jnp.where(supply.distributes, change, 0.0)
            return step + response * supply.at_buses(change)[:, None]

        with jax.named_scope("distributed_slack"):
            return jax.lax.cond(supply.distributes.any(), bordered, lambda step: step, step)

    def outputs(self, state: State) -> dict[str, Array]:
        """A solved state's results by name, in MW, MVAr and degrees."""
        residual, flows = self.evaluate(state, self.at_branches(state))
        base = self.topology.base_mva
        supply = self.supply
        balance = take(residual.power, self.topology.gen_bus) * base
        allotment = self.allotted(residual)
        extra = jnp.where(supply.is_slack, balance[:, 0], allotment.extra * base)
        return {name: getattr(flows, name) * base for name in FLOWS} | {
            "vm": jnp.where(supply.live, state.vm, jnp.nan),
            "va": jnp.where(supply.live, wrap(state.angle) * (180 / math.pi), jnp.nan),
            "temperature": state.temperature,
            "loss": flows.loss.sum(axis=0, keepdims=True) * base,
            "gen_p": jnp.where(supply.running, self.inputs["gen_p"] + extra, 0.0),
            "balance_q": balance[:, 1],
            "stop": allotment.stop,
        }


def implicit_tangents(system: System, inputs: Values, tangents: Values) -> dict[str, Array]:
    """The tangents of a solve's outputs, given those of some inputs.

    It differentiates the converged equations, and not the iterations. The start among the `inputs`
    must be the solution.
    """
    if len(system.topology._reference_buses) == 1:
        # The solution has NaN at the buses that are cut off, which saves a search of the graph.
        is_cut_off = jnp.isnan(inputs["start_vm"]) | ~system.topology._live_bus[:, None]
        island = is_cut_off.astype(jnp.int8)
    else:
        island = find_islands(system, inputs["in_service"])
    equations = Equations(system, inputs, island)
    solution = equations.with_set_points(
        State(jnp.deg2rad(inputs["start_va"]), inputs["start_vm"], inputs["start_temperature"])
    )
    moved = {name: inputs[name] for name in tangents}
    tangents = dict(tangents)

    def residual(changed: Values) -> Residual:
        equations = Equations(system, {**inputs, **changed}, island)
        state = equations.with_set_points(solution)
        return equations.balanced_residual(state, equations.at_branches(state))

    def outputs(changed: Values, state: State) -> dict[str, Array]:
        equations = Equations(system, {**inputs, **changed}, island)
        return equations.outputs(equations.with_set_points(state))

    _, residual_tangent = jax.jvp(residual, (moved,), (tangents,))
    jacobian = equations.jacobian(solution, equations.at_branches(solution))
    state_tangent = equations.newton_step(jacobian, residual_tangent)
    _, output_tangents = jax.jvp(outputs, (moved, solution), (tangents, state_tangent))
    return output_tangents
