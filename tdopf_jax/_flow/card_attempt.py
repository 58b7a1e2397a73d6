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
    state: State
    status: Array
    iterations: Array


def iterate(
    card: Card, equations: Equations, state: State, lanes: Array, cautious: Array
) -> Outcome:
    """Solve some of the lanes. The others keep their state."""
    status = jnp.where(lanes, RUNNING, SKIPPED).astype(jnp.int32)
    first = Outcome(state, status, iterations=jnp.zeros_like(status))
    if equations.system.governed:
        return _with_governors(card, equations, first, cautious)
    return _launch(card, equations, first, cautious, equations.demand, equations.supply.share)


def _launch(
    card: Card, equations: Equations, before: Outcome, cautious: Array, demand: Array, share: Array
) -> Outcome:
    """For the lanes that are `RUNNING`. `share` is each bus's, of its island's imbalance."""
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
    stopping = kernel.Stopping(inputs["tolerance"], inputs["max_iterations"], cautious)
    lanes = kernel.Lanes(*before.state, before.status[None], before.iterations[None])
    found = kernel.iterate(card, network, stopping, lanes)
    state = State(found.angle, found.vm, found.temperature)
    return Outcome(state, found.status[0], found.iterations[0])


class _Round(NamedTuple):
    number: Array
    outcome: Outcome
    allotment: Allotment


def _with_governors(card: Card, equations: Equations, first: Outcome, cautious: Array) -> Outcome:
    """While the same units are at their limits, governors are a plain distributed slack.

    So a lane is solved so, and again whenever its solution leaves other units at their limits.
    """
    supply = equations.supply

    def allotment_at(state: State) -> Allotment:
        return equations.allotted(equations.evaluate(state, equations.at_branches(state))[0])

    def solve(now: _Round) -> _Round:
        made = supply.by_bus(now.allotment.more)
        demand = equations.demand - pair(made, jnp.zeros_like(made))
        share = supply.by_bus(now.allotment.share)
        found = _launch(card, equations, now.outcome, cautious, demand, share)

        allotment = allotment_at(found.state)
        # A lane that took no step was solved already, with its own allotment.
        moved = (found.status == int(Status.CONVERGED)) & (
            found.iterations > now.outcome.iterations
        )
        is_unsettled = moved & (allotment.stop != now.allotment.stop).any(axis=0)
        may_go_on = now.number <= equations.inputs["max_iterations"][0]
        status = jnp.where(may_go_on, RUNNING, int(Status.ITERATION_LIMIT))
        found = found._replace(status=jnp.where(is_unsettled, status, found.status))
        return _Round(now.number + 1, found, allotment)

    def unfinished(now: _Round) -> Array:
        return jnp.any(now.outcome.status == RUNNING)

    start = _Round(jnp.array(1), first, allotment_at(first.state))
    return jax.lax.while_loop(unfinished, solve, start).outcome
