"""Newton's method on the JAX path, for one tile of scenarios."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.sparse_lu import pair
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._flow.system import (
    FAR_HEAT,
    FAR_MISMATCH,
    PATIENCE,
    ROUNDING_MISMATCH,
    ROUNDING_STEP,
    UNDERSHOOT,
    System,
)
from tdopf_jax._physics.branch import BranchState, Values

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


def _largest(values: Array) -> Array:
    """By lane. XLA's maximum may skip a NaN, so those become infinite first."""
    size = jnp.where(jnp.isnan(values), jnp.inf, jnp.abs(values))
    return size.reshape(-1, size.shape[-1]).max(axis=0, initial=0.0)


def _start(equations: Equations, lanes: int) -> State:
    """The given start, but for its NaNs: a failed solve is a fine `start`."""
    inputs = equations.inputs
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
    power = _largest(jnp.where(sane, jnp.where(counts, residual.power, 0.0), jnp.inf))
    mismatch = jnp.maximum(power, _largest(residual.heat))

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


def _iterate(
    equations: Equations, state: State, lanes: Array, cautious: Array
) -> tuple[State, _Progress]:
    """Solve some of the lanes. The others keep their state."""
    lowest = equations.inputs["ambient"] - UNDERSHOOT

    def step_from(state: State, ends: BranchState, residual: Residual, far: Array) -> State:
        held = (cautious & far)[None] & (jnp.abs(residual.heat) > FAR_HEAT)
        return equations.newton_step(state, ends, residual, held)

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
        state = jax.tree.map(lambda x, dx: jnp.where(running, x + dx, x), at.state, step)
        state = state._replace(temperature=jnp.maximum(state.temperature, lowest))
        moved = _largest(jnp.maximum(jnp.abs(step.angle), jnp.abs(step.vm)))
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
    status: Array
    iterations: Array


def solve(system: System, inputs: Values, lanes: int) -> dict[str, Array]:
    """A poor start implies losses, and so temperatures, that throw the coupled step far off.

    So a lane that diverges is solved again with its resistances fixed, and then coupled from
    there. If only that third attempt fails, the cause is heat. The attempts are one loop, so that
    the solver is compiled once.
    """
    island = find_islands(system.topology, inputs["in_service"])
    equations = Equations(system, inputs, island)
    start = _start(equations, lanes)

    def attempt(now: _Attempt) -> _Attempt:
        first, cold, third = (now.number == number for number in (1, 2, 3))
        back = (cold & now.lanes)[None]
        state = jax.tree.map(lambda a, b: jnp.where(back, a, b), start, now.state)
        state, found = _iterate(equations.coupled_if(~cold), state, now.lanes, first)
        diverged = found.status == int(Status.DIVERGED)
        status = jnp.where(now.lanes & ~cold, found.status, now.status)
        status = jnp.where(third & diverged, int(Status.THERMAL_RUNAWAY), status)
        following = (first & diverged) | (cold & (found.status == int(Status.CONVERGED)))
        iterations = now.iterations + found.iterations
        return _Attempt(now.number + 1, following & system.heated, state, status, iterations)

    status = jnp.broadcast_to(equations.supply.refusal(system.drops_islands), (lanes,))
    last = _Attempt(jnp.array(1), status == 0, start, status, jnp.zeros_like(status))
    last = jax.lax.while_loop(lambda now: now.lanes.any(), attempt, last)
    solved = last.status[None] == int(Status.CONVERGED)
    outputs = {k: jnp.where(solved, v, jnp.nan) for k, v in equations.outputs(last.state).items()}
    return outputs | {"status": last.status[None], "iterations": last.iterations[None]}
