"""One attempt of Newton's method by the GPU kernel, with governors as a loop round it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._flow.cuda import newton as kernel
from tdopf_jax._flow.cuda.card import Card
from tdopf_jax._flow.equations import Equations, State
from tdopf_jax._flow.governors import Allotment
from tdopf_jax._flow.progress import RUNNING, SKIPPED
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.sparse_lu import pair


class Outcome(NamedTuple):
    """Where an attempt of Newton's method left each lane."""

    state: State
    status: Array
    iterations: Array


def iterate(card: Card, equations: Equations, state: State, lanes: Array) -> Outcome:
    """Solve the lanes in the mask `lanes`, and leave the others in their state."""
    status = jnp.where(lanes, RUNNING, SKIPPED).astype(jnp.int32)
    first = Outcome(state, status, iterations=jnp.zeros_like(status))
    if equations.system.governed:
        return _with_governors(card, equations, first)
    return _launch(card, equations, first, demand=equations.demand, share=equations.supply.share)


def _launch(
    card: Card, equations: Equations, before: Outcome, demand: Array, share: Array
) -> Outcome:
    """Run the kernel on the lanes whose status is `RUNNING`.

    `share` is each bus's share of its island's imbalance, under a distributed slack.
    """
    inputs = equations.inputs
    network = kernel.Network(
        topology=equations.topology,
        law=equations.system.law,
        parameters=inputs,
        coupled=equations.coupled,
        demand=demand,
        shunt=equations.shunt,
        roles=equations.supply.roles,
        island=equations.supply.island,
        share=share,
    )
    stopping = kernel.Stopping(
        tolerance=inputs["tolerance"], max_iterations=inputs["max_iterations"]
    )
    lanes = kernel.Lanes(
        angle=before.state.angle,
        vm=before.state.vm,
        temperature=before.state.temperature,
        status=before.status[None],
        iterations=before.iterations[None],
    )
    found = kernel.iterate(card, network, stopping, lanes)
    state = State(found.angle, found.vm, found.temperature)
    return Outcome(state, status=found.status[0], iterations=found.iterations[0])


class _Round(NamedTuple):
    number: Array
    outcome: Outcome
    allotment: Allotment


def _with_governors(card: Card, equations: Equations, first: Outcome) -> Outcome:
    """Solve under governors, which the kernel does not have.

    While the same units stay at their limits, governors act as a plain distributed slack. So each
    lane is solved as one, and solved again whenever its solution puts other units at their limits.
    """
    supply = equations.supply

    def allotment_at(state: State) -> Allotment:
        residual, _ = equations.evaluate(state, equations.at_branches(state))
        return equations.allotted(residual)

    def solve(now: _Round) -> _Round:
        extra = supply.by_bus(now.allotment.extra)
        demand = equations.demand - pair(extra, jnp.zeros_like(extra))
        share = supply.by_bus(now.allotment.share)
        found = _launch(card, equations, now.outcome, demand=demand, share=share)

        allotment = allotment_at(found.state)
        converged = found.status == int(Status.CONVERGED)
        # A lane that took no step was solved already, with its own allotment.
        took_steps = found.iterations > now.outcome.iterations
        is_unsettled = converged & took_steps & (allotment.stop != now.allotment.stop).any(axis=0)
        may_go_on = now.number <= equations.inputs["max_iterations"][0]
        status = jnp.where(may_go_on, RUNNING, int(Status.ITERATION_LIMIT))
        found = found._replace(status=jnp.where(is_unsettled, status, found.status))
        return _Round(now.number + 1, found, allotment)

    def unfinished(now: _Round) -> Array:
        return jnp.any(now.outcome.status == RUNNING)

    start = _Round(number=jnp.array(1), outcome=first, allotment=allotment_at(first.state))
    return jax.lax.while_loop(unfinished, solve, start).outcome
