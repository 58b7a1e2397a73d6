"""The Jacobian of the network's equations in JAX, and Newton's step with it.

Arrays are (row, lane), and an axis of length 1 broadcasts.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import sparse_lu
from tdopf_jax._flow.cuda import linear
from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.sums import sum_into, take
from tdopf_jax._physics.branch import BranchState
from tdopf_jax._physics.linearised import Linearised, along, differentiate, eliminate_temperature


class Jacobian(NamedTuple):
    """The equations' slopes in the angles and voltages, with the temperatures eliminated."""

    branch: Linearised
    shunt: Array
    """(bus, 2, lane): the slopes of each shunt's P and Q in its bus's voltage."""
    blocks: Array
    """(slot, 2, 2, lane): the sparse matrix, in the plan's slots."""
    factors: Array
    """The factored blocks. The GPU kernel factors as it solves, so for it they are unfactored."""


def jacobian_at(
    equations: Equations, state: State, ends: BranchState, held: Array | bool = False
) -> Jacobian:
    """The factored Jacobian. Each temperature follows its heat balance, unless it is `held`."""
    topology = equations.topology
    plan = plan_for(topology)
    slopes = differentiate(equations.system.law, ends, equations.coefficients)
    branch = eliminate_temperature(slopes, held)

    shunt = 2 * equations.shunt * state.vm[:, None]
    diagonal = pair(jnp.zeros_like(shunt), shunt, axis=2)
    # A fixed angle or voltage gets a row of the identity. A bus can then change its type with
    # no change to the matrix's pattern, and so with no new compilation.
    identity = np.eye(2, dtype=equations.system.dtype)[None, :, :, None]
    diagonal = jnp.where(equations.free[:, :, None], diagonal, identity)
    blocks = jnp.zeros((plan.n_slots, *diagonal.shape[1:]), diagonal.dtype)
    blocks = jax.lax.dynamic_update_slice_in_dim(blocks, diagonal, 0, axis=0)

    # Each branch adds to four blocks, whose slots go by the row's end and the column's end.
    slots = (topology.from_bus, plan.from_to_slot), (plan.to_from_slot, topology.to_bus)
    placed = []
    for row_end, buses in enumerate((topology.from_bus, topology.to_bus)):
        for power in range(2):
            free = take(equations.free[:, power], buses)
            for column_end, unknown in itertools.product(range(2), range(2)):
                slope = branch.entry(
                    row_end=row_end, column_end=column_end, power=power, unknown=unknown
                )
                place = 4 * slots[row_end][column_end] + 2 * power + unknown
                placed.append((place, jnp.where(free, slope, 0.0)))
    entries = sum_into(blocks.reshape(4 * plan.n_slots, blocks.shape[-1]), placed)
    blocks = entries.reshape(plan.n_slots, 2, 2, entries.shape[-1])
    factors = jax.lax.stop_gradient(blocks)
    if equations.system.card is None:
        factors = sparse_lu.factor(plan, factors, equations.system.accelerated)
    return Jacobian(branch, shunt, blocks, factors)


def _solver(equations: Equations, jacobian: Jacobian) -> Callable[[Array], Array]:
    """A differentiable function that solves with the Jacobian, on this system's device."""
    plan = plan_for(equations.topology)
    card = equations.system.card
    if card is None:
        solve = partial(sparse_lu.substitute, plan, jacobian.factors, equations.system.accelerated)
    else:
        solve = partial(linear.solve, card, plan, jacobian.factors)
    return sparse_lu.solver(plan, jacobian.blocks, solve)


def newton_step(equations: Equations, jacobian: Jacobian, residual: Residual) -> State:
    """The change in the state that cancels the residual to first order."""
    topology = equations.topology
    branch = jacobian.branch
    corrections = [slope * residual.heat for slope in branch.flow_per_heat]
    rhs = -equations.sum_at_buses(residual.power, corrections)
    solve = _solver(equations, jacobian)
    step = solve(jnp.where(equations.free, rhs, 0.0))
    step = _with_distributed_slack(equations, step, solve, rhs, jacobian, residual.share)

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
    equations: Equations,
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
    topology = equations.topology
    supply = equations.supply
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
        column = jnp.where(equations.free, pair(share, jnp.zeros_like(share)), 0.0)
        response = solve(column)
        pivot = at_references(response) - take(share, references)
        wanted = take(rhs[:, 0], references)
        change = (wanted - at_references(step)) / jnp.where(supply.distributes, pivot, 1.0)
        change = jnp.where(supply.distributes, change, 0.0)
        return step + response * supply.at_buses(change)[:, None]

    with jax.named_scope("distributed_slack"):
        return jax.lax.cond(supply.distributes.any(), bordered, lambda step: step, step)
