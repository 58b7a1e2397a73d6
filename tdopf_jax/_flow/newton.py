"""Newton's method on the JAX path, for one tile of scenarios."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.reactive_limits import Switches, clamped
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.stopping import (
    FAR_HEAT,
    FAR_MISMATCH,
    PATIENCE,
    ROUNDING_MISMATCH,
    ROUNDING_STEP,
)
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._flow.system import System
from tdopf_jax._physics.branch import UNDERSHOOT, BranchState, Values

_RUNNING, _SKIPPED = -1, -2


class _Position(NamedTuple):
    state: State
    moved: Array
    """The last step's largest change in an angle or a voltage."""


class _Progress(NamedTuple):
    status: Array
    iterations: Array
    mismatch: Array
    least_mismatch: Array
    idle_steps: Array
    far: Array


def largest(values: Array) -> Array:
    """By lane. XLA's maximum may skip a NaN, so those become infinite first."""
    size = jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))
    return size.reshape(-1, size.shape[-1]).max(axis=0, initial=0.0)


def start_of(equations: Equations, lanes: int) -> State:
    """The given start, but for its NaNs: a failed solve is a fine `start`."""
    inputs = {**equations.inputs, "ambient": equations.coefficients["ambient"]}
    va, vm, temperature = (
        jnp.where(jnp.isnan(inputs[f"start_{name}"]), inputs[default], inputs[f"start_{name}"])
        for name, default in (("va", "va"), ("vm", "vm"), ("temperature", "ambient"))
    )
    temperature = jnp.maximum(temperature, inputs["ambient"] - UNDERSHOOT)
    state = equations.with_set_points(State(jnp.deg2rad(va), vm, temperature))
    return State(*(jnp.broadcast_to(values, (len(values), lanes)) for values in state))


def _judge(equations: Equations, at: _Position, residual: Residual, before: _Progress) -> _Progress:
    """Decide which lanes stop here."""
    inputs, epsilon = equations.inputs, float(np.finfo(equations.system.dtype).eps)
    (state, moved), supply = at, equations.supply
    # Even where there is no equation: a NaN load at a reference bus spoils its output.
    sane = jnp.isfinite(residual.power) & ((state.vm > 0) | ~supply.live)[:, None]
    counts = pair(supply.free_angle | supply.leads, supply.free_vm)
    power = largest(jnp.where(sane, jnp.where(counts, residual.power, 0.0), jnp.inf))
    mismatch = jnp.maximum(power, largest(residual.heat))

    running = before.status == _RUNNING
    iterations = before.iterations + running.astype(jnp.int32)
    stalled = mismatch > 0.5 * before.mismatch
    rounding = (moved < ROUNDING_STEP * epsilon) & (mismatch < ROUNDING_MISMATCH * epsilon**0.5)
    falling = ~stalled & (mismatch <= before.least_mismatch)
    idle = jnp.where(mismatch > before.least_mismatch, before.idle_steps + 1, 0)
    status = before.status
    for stops, outcome in (
        (jnp.isinf(mismatch) & (iterations == 0), Status.INVALID_INPUT),
        (jnp.isinf(mismatch), Status.DIVERGED),
        ((mismatch < inputs["tolerance"][0]) | (stalled & rounding), Status.CONVERGED),
        ((iterations >= inputs["max_iterations"][0]) & falling, Status.ITERATION_LIMIT),
        ((iterations >= inputs["max_iterations"][0]) | (idle >= PATIENCE), Status.DIVERGED),
    ):
        status = jnp.where((status == _RUNNING) & stops, int(outcome), status)
    least = jnp.minimum(mismatch, before.least_mismatch)
    return _Progress(status, iterations, mismatch, least, idle, power > FAR_MISMATCH)


def held_temperatures(far: Array, residual: Residual) -> Array:
    return far[None] & (jnp.abs(residual.heat) > FAR_HEAT)


def advanced(equations: Equations, state: State, step: State) -> State:
    moved = jax.tree.map(jnp.add, state, step)
    lowest = equations.coefficients["ambient"] - UNDERSHOOT
    return moved._replace(temperature=jnp.maximum(moved.temperature, lowest))


def _iterate(
    equations: Equations, state: State, lanes: Array, cautious: Array
) -> tuple[State, _Progress]:
    """Solve some of the lanes. The others keep their state."""

    def step_from(state: State, ends: BranchState, residual: Residual, far: Array) -> State:
        held = held_temperatures(cautious & far, residual)
        return equations.newton_step(equations.jacobian(state, ends, held), residual)

    def no_step(state: State, *_: object) -> State:
        return jax.tree.map(jnp.zeros_like, state)

    def unfinished(progress: _Progress) -> Array:
        return jnp.any(progress.status == _RUNNING)

    def turn(carry: tuple[_Position, _Progress]) -> tuple[_Position, _Progress]:
        at, progress = carry
        # XLA would otherwise compute the phasors again for each of the flows.
        ends = jax.lax.optimization_barrier(equations.at_branches(at.state))
        residual = equations.balanced(equations.evaluate(at.state, ends)[0])
        progress = _judge(equations, at, residual, progress)
        step = jax.lax.cond(
            unfinished(progress), step_from, no_step, at.state, ends, residual, progress.far
        )
        # A lane that has stopped is frozen, so that no result depends on its neighbours.
        running = progress.status[None] == _RUNNING
        state = jax.tree.map(
            partial(jnp.where, running), advanced(equations, at.state, step), at.state
        )
        moved = largest(jnp.maximum(jnp.abs(step.angle), jnp.abs(step.vm)))
        return _Position(state, moved), progress

    status = jnp.where(lanes, _RUNNING, _SKIPPED).astype(jnp.int32)
    unknown = jnp.full(status.shape, jnp.inf, equations.system.dtype)
    progress = _Progress(
        status, -lanes.astype(jnp.int32), unknown, unknown, jnp.zeros_like(status), lanes
    )
    first = _Position(state, unknown), progress
    last, progress = jax.lax.while_loop(lambda carry: unfinished(carry[1]), turn, first)
    return last.state, progress


class _Attempt(NamedTuple):
    number: Array
    lanes: Array
    state: State
    side: Array
    status: Array
    iterations: Array


def _within_limits(
    equations_at: Callable[[Array], Equations], inputs: Values, first: _Attempt
) -> _Attempt:
    """Solve, switch the units that are in the wrong, and solve again until there is none."""

    def solve_and_switch(carry: tuple[_Attempt, Switches]) -> tuple[_Attempt, Switches]:
        now, switches = carry
        equations = equations_at(now.side)
        state, found = _iterate(
            equations, equations.with_set_points(now.state), now.lanes, now.number == 1
        )
        switches = switches.after(inputs, equations, state, found.status == int(Status.CONVERGED))
        status = jnp.where(now.lanes, found.status, now.status)
        switched, iterations = (
            (switches.side != now.side).any(axis=0),
            now.iterations + found.iterations,
        )
        return _Attempt(now.number, switched, state, switches.side, status, iterations), switches

    side = jnp.where(first.lanes, 0.0, first.side)
    carry = first._replace(side=side), Switches.none_yet(side)
    return jax.lax.while_loop(lambda carry: carry[0].lanes.any(), solve_and_switch, carry)[0]


def solve(system: System, inputs: Values, lanes: int) -> dict[str, Array]:
    """A poor start implies losses, and so temperatures, that throw the coupled step far off.

    So a lane that diverges is solved again with its resistances fixed, and then coupled from
    there. If only that third attempt fails, the cause is heat. The attempts are one loop, so that
    the solver is compiled once.
    """
    island = find_islands(system.topology, inputs["in_service"])
    equations = Equations(system, inputs, island)
    start, limited = start_of(equations, lanes), system.q_limits != "none"

    def equations_at(side: Array) -> Equations:
        return Equations(system, clamped(inputs, side), island)

    def attempt(now: _Attempt) -> _Attempt:
        first, cold, third = (now.number == number for number in (1, 2, 3))
        back = (cold & now.lanes)[None]
        state = jax.tree.map(lambda a, b: jnp.where(back, a, b), start, now.state)
        found = now._replace(state=state, status=jnp.full_like(now.status, _SKIPPED))
        if limited:
            found = _within_limits(lambda side: equations_at(side).coupled_if(~cold), inputs, found)
        else:
            state, progress = _iterate(equations.coupled_if(~cold), state, now.lanes, first)
            iterations = now.iterations + progress.iterations
            found = now._replace(state=state, status=progress.status, iterations=iterations)
        diverged = found.status == int(Status.DIVERGED)
        status = jnp.where(now.lanes & ~cold, found.status, now.status)
        status = jnp.where(third & diverged, int(Status.THERMAL_RUNAWAY), status)
        following = (first & diverged) | (cold & (found.status == int(Status.CONVERGED)))
        return found._replace(number=now.number + 1, lanes=following & system.heated, status=status)

    status = jnp.broadcast_to(equations.supply.refusal(system.drops_islands), (lanes,))
    side = jnp.zeros((system.topology.n_gen, lanes), system.dtype)
    last = _Attempt(jnp.array(1), status == 0, start, side, status, jnp.zeros_like(status))
    last = jax.lax.while_loop(lambda now: now.lanes.any(), attempt, last)
    solved = equations_at(last.side) if limited else equations
    return results(solved, last.state, last.side, last.status, last.iterations)


def results(
    equations: Equations, state: State, side: Array, status: Array, iterations: Array
) -> dict[str, Array]:
    solved, outputs = status[None] == int(Status.CONVERGED), equations.outputs(state)
    outputs = {k: jnp.where(solved, v, jnp.nan) for k, v in (outputs | {"side": side}).items()}
    return outputs | {"status": status[None], "iterations": iterations[None]}
