"""The network's equations in JAX: their residuals, and the results of a solved state.

Arrays are (row, lane), and an axis of length 1 broadcasts.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.governors import Allotment, allot
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.stopping import COLD_TOLERANCE
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._flow.supply import Supply
from tdopf_jax._flow.system import FLOWS, System
from tdopf_jax._physics.branch import BranchFlows, BranchState, Values, branch_flows
from tdopf_jax._physics.bus import bus_power
from tdopf_jax._physics.elementary import phasor, wrap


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

    def sum_at_buses(self, total: Array, flows: Sequence[Array]) -> Array:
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
        return Residual(self.sum_at_buses(local, flows), flows.heat), flows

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
