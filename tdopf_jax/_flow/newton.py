"""Newton's method for one tile of scenarios, in JAX or round the GPU kernel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import card_attempt
from tdopf_jax._flow.card_attempt import Outcome
from tdopf_jax._flow.equations import Equations, Residual, State
from tdopf_jax._flow.jacobian import jacobian_at, newton_step
from tdopf_jax._flow.progress import (
    RUNNING,
    SKIPPED,
    Progress,
    bus_mismatch,
    first_progress,
    holds_temperature,
    judge,
    size_of,
)
from tdopf_jax._flow.reactive_limits import Switches, clamped, first_sides
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.stopping import SETTLING_STEPS
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._flow.system import System
from tdopf_jax._physics.branch import BranchState, Values
from tdopf_jax._physics.settling import not_too_cold, settled


class _Position(NamedTuple):
    state: State
    moved: Array
    """The last step's largest change in an angle or a voltage."""


def largest(values: Array) -> Array:
    """The largest magnitude in each lane. It is infinite if the lane has a NaN."""
    size = size_of(values)
    return size.reshape(-1, size.shape[-1]).max(axis=0, initial=0.0)


def start_of(equations: Equations, lanes: int) -> State:
    """The state from which Newton's method starts.

    Where the given start is NaN, as after a failed solve, it takes the grid's own voltages and the
    ambient temperature.
    """
    inputs = equations.inputs
    ambient = equations.coefficients["ambient"]

    def given_or(name: str, default: Array) -> Array:
        return jnp.where(jnp.isnan(inputs[name]), default, inputs[name])

    va = given_or("start_va", inputs["va"])
    vm = given_or("start_vm", inputs["vm"])
    temperature = not_too_cold(given_or("start_temperature", ambient), ambient)
    state = equations.with_set_points(State(jnp.deg2rad(va), vm, temperature))
    return State(*(jnp.broadcast_to(values, (len(values), lanes)) for values in state))


def _judge(equations: Equations, at: _Position, residual: Residual, before: Progress) -> Progress:
    p = residual.power[:, 0]
    q = residual.power[:, 1]
    return judge(
        before,
        power=largest(bus_mismatch(p, q, at.state.vm, equations.supply.roles)),
        heat=largest(residual.heat),
        moved=at.moved,
        tolerance=equations.inputs["tolerance"][0],
        max_iterations=equations.inputs["max_iterations"][0],
        epsilon=np.finfo(equations.system.dtype).eps,
    )


def advanced(equations: Equations, state: State, step: State) -> State:
    """The state after a step, with no branch far below the ambient temperature."""
    moved = jax.tree.map(jnp.add, state, step)
    ambient = equations.coefficients["ambient"]
    return moved._replace(temperature=not_too_cold(moved.temperature, ambient))


def settled_temperatures(equations: Equations, ends: BranchState, lanes: Array) -> Array:
    """The temperatures, with those of the mask `lanes` at their heat balances."""

    def step(_: int, temperature: Array) -> Array:
        now = ends._replace(temperature=temperature)
        nearer = settled(equations.system.law, now, equations.coefficients)
        return jnp.where(lanes[None], nearer, temperature)

    steps = jnp.where(lanes.any(), SETTLING_STEPS, 0)
    return jax.lax.fori_loop(0, steps, step, ends.temperature)


def _iterate(equations: Equations, state: State, lanes: Array) -> Outcome:
    """Solve the lanes in the mask `lanes`, and leave the others in their state."""
    if equations.system.card is not None:
        return card_attempt.iterate(equations.system.card, equations, state, lanes)

    def step_from(state: State, ends: BranchState, residual: Residual, far: Array) -> State:
        held = holds_temperature(far, residual.heat)
        return newton_step(equations, jacobian_at(equations, state, ends, held), residual)

    def no_step(state: State, *_: object) -> State:
        return jax.tree.map(jnp.zeros_like, state)

    def iteration(carry: tuple[_Position, Progress]) -> tuple[_Position, Progress]:
        at, progress = carry
        # XLA would otherwise compute the phasors again for each of the flows.
        ends = jax.lax.optimization_barrier(equations.at_branches(at.state))
        residual = equations.balanced_residual(at.state, ends)
        progress = _judge(equations, at, residual, progress)
        steps = (progress.status == RUNNING) & ~progress.settles
        step = jax.lax.cond(steps.any(), step_from, no_step, at.state, ends, residual, progress.far)
        state = at.state
        if equations.system.heated:
            temperature = settled_temperatures(equations, ends, progress.settles)
            state = state._replace(temperature=temperature)
        # A lane that has stopped is frozen, so that no result depends on its neighbours.
        state = _choose(steps[None], advanced(equations, state, step), otherwise=state)
        moved = largest(jnp.maximum(jnp.abs(step.angle), jnp.abs(step.vm)))
        return _Position(state, jnp.where(steps, moved, at.moved)), progress

    def goes_on(carry: tuple[_Position, Progress]) -> Array:
        _, progress = carry
        return jnp.any(progress.status == RUNNING)

    progress = first_progress(lanes, equations.system.dtype)
    first = _Position(state, moved=jnp.full_like(progress.mismatch, jnp.inf))
    last, progress = jax.lax.while_loop(goes_on, iteration, (first, progress))
    return Outcome(last.state, progress.status, progress.iterations)


def _choose(lanes: Array, state: State, otherwise: State) -> State:
    """`state` in the mask `lanes`, and the other state in the rest."""
    return jax.tree.map(partial(jnp.where, lanes), state, otherwise)


class _Attempt(NamedTuple):
    """Where the lanes stand between two runs of Newton's method."""

    number: Array
    """Which of the three attempts of `solve` this is, from 1."""
    lanes: Array
    """The mask of the lanes that are to be solved next."""
    state: State
    side: Array
    """By generator: 1 on its upper reactive limit, -1 on its lower, and otherwise 0."""
    status: Array
    iterations: Array


def _within_limits(
    equations_at: Callable[[Array], Equations], inputs: Values, first: _Attempt
) -> _Attempt:
    """One attempt under reactive limits. It solves, clamps or releases units, and solves again.

    That goes on until no unit switches. `equations_at` takes the units' sides.
    """

    def solve_and_switch(carry: tuple[_Attempt, Switches]) -> tuple[_Attempt, Switches]:
        now, switches = carry
        equations = equations_at(now.side)
        start = equations.with_set_points(now.state)
        found = _iterate(equations, start, now.lanes)
        converged = found.status == int(Status.CONVERGED)
        switches = switches.after(inputs, equations, found.state, converged)
        following = now._replace(
            status=jnp.where(now.lanes, found.status, now.status),
            lanes=(switches.side != now.side).any(axis=0),
            iterations=now.iterations + found.iterations,
            state=found.state,
            side=switches.side,
        )
        return following, switches

    def any_switched(carry: tuple[_Attempt, Switches]) -> Array:
        now, _ = carry
        return now.lanes.any()

    before = first, Switches.none_yet(first.side)
    last, _ = jax.lax.while_loop(any_switched, solve_and_switch, before)
    return last


def solve(system: System, inputs: Values, lanes: int) -> dict[str, Array]:
    """A tile's outputs by name, after up to three attempts of Newton's method.

    A poor start implies losses, and so temperatures, that throw the coupled step far off. So a lane
    that diverges is solved again cold, with its resistances fixed, and then a third time with heat
    from that solution. If only the third attempt fails, the cause is thermal runaway.

    The first attempt may begin with units clamped. They may be why it diverges, so such a lane gets
    the other attempts even if it is not heated. The third keeps the second's, if it can release
    them.
    """
    island = find_islands(system, inputs["in_service"])
    equations = Equations(system, inputs, island)
    has_q_limits = system.q_limits != "none"

    # Whether an attempt is one call of the GPU kernel, which leaves a failed lane at its start.
    is_one_call = system.card is not None and not has_q_limits and not system.governed

    def equations_at(side: Array) -> Equations:
        return Equations(system, clamped(inputs, side), island)

    first_side = jnp.zeros((system.topology.n_gen, lanes), system.dtype)
    may_retry: Array | bool = system.heated
    if system.q_limits == "release":
        first_side += jnp.where(equations.supply.running, first_sides(inputs), 0.0)
        may_retry |= (first_side != 0).any(axis=0)
    start = start_of(equations_at(first_side) if has_q_limits else equations, lanes)

    def attempt(now: _Attempt) -> _Attempt:
        is_first = now.number == 1
        is_cold = now.number == 2
        is_third = now.number == 3
        state = now.state
        if not is_one_call:
            starts_again = (is_cold & now.lanes)[None]
            state = _choose(starts_again, start, otherwise=state)
        found = now._replace(state=state, status=jnp.full_like(now.status, SKIPPED))
        if has_q_limits:
            unclamps = is_cold if system.q_limits == "release" else ~is_first
            found = found._replace(side=jnp.where(now.lanes & unclamps, 0.0, now.side))
            found = _within_limits(
                lambda side: equations_at(side).coupled_if(~is_cold), inputs, found
            )
        else:
            outcome = _iterate(equations.coupled_if(~is_cold), state, now.lanes)
            iterations = now.iterations + outcome.iterations
            found = now._replace(state=outcome.state, status=outcome.status, iterations=iterations)

        # The cold attempt only finds a start, so its status is never a lane's result.
        diverged = found.status == int(Status.DIVERGED)
        status = jnp.where(now.lanes & ~is_cold, found.status, now.status)
        status = jnp.where(is_third & diverged & system.heated, int(Status.THERMAL_RUNAWAY), status)
        needs_cold = is_first & diverged
        solved_cold = is_cold & (found.status == int(Status.CONVERGED))
        goes_on = needs_cold | solved_cold
        return found._replace(number=now.number + 1, lanes=goes_on & may_retry, status=status)

    refusal = jnp.broadcast_to(equations.supply.refusal(system.drops_islands), (lanes,))
    now = _Attempt(
        number=jnp.array(1),
        lanes=refusal == 0,
        state=start,
        side=first_side,
        status=refusal,
        iterations=jnp.zeros_like(refusal),
    )
    if is_one_call:
        # A launch with no lane to solve costs less than a loop's test, which waits for the host.
        for _ in range(3 if system.heated else 1):
            now = attempt(now)
    else:
        # In a loop, the solver is compiled only once.
        now = jax.lax.while_loop(lambda now: now.lanes.any(), attempt, now)
    solved = equations_at(now.side) if has_q_limits else equations
    return results(solved, now.state, side=now.side, status=now.status, iterations=now.iterations)


def results(
    equations: Equations, state: State, *, side: Array, status: Array, iterations: Array
) -> dict[str, Array]:
    """All of a solve's outputs by name. The floats are NaN in a lane that did not converge."""
    solved = status[None] == int(Status.CONVERGED)
    floats = equations.outputs(state) | {"side": side}
    outputs = {name: jnp.where(solved, values, jnp.nan) for name, values in floats.items()}
    return outputs | {"status": status[None], "iterations": iterations[None]}
