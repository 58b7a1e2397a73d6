"""The anchor on the JAX path: its state, its factors, and what an outage changes in them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.chord.factors import SharedFactors
from tdopf_jax._flow.equations import Equations, State
from tdopf_jax._flow.jacobian import Jacobian, jacobian_at, newton_step
from tdopf_jax._flow.newton import advanced, largest, settled_temperatures, start_of
from tdopf_jax._flow.plan import plan_for
from tdopf_jax._flow.progress import RUNNING, Progress, first_progress, holds_temperature, judge
from tdopf_jax._flow.result import Status
from tdopf_jax._flow.stopping import ANCHOR_STEPS, ANCHOR_TOLERANCE
from tdopf_jax._flow.supply import find_islands
from tdopf_jax._flow.system import System
from tdopf_jax._physics.branch import Values


class _Iterate(NamedTuple):
    state: State
    jacobian: Jacobian
    progress: Progress


def _solved(equations: Equations, start: State) -> tuple[State, Jacobian, Array]:
    """The anchor's state by Newton's method, the last step's Jacobian, and whether it converged."""
    dtype = equations.system.dtype
    epsilon = float(np.finfo(dtype).eps)
    # Single precision cannot reach the usual tolerance.
    tolerance = max(ANCHOR_TOLERANCE, 10 * epsilon**0.5)

    def step(now: _Iterate) -> _Iterate:
        ends = jax.lax.optimization_barrier(equations.at_branches(now.state))
        residual = equations.balanced_residual(now.state, ends)
        progress = judge(
            now.progress,
            power=largest(jnp.where(equations.free, residual.power, 0.0)),
            heat=largest(residual.heat),
            moved=jnp.array(jnp.inf, dtype),
            tolerance=jnp.array(tolerance, dtype),
            max_iterations=jnp.array(ANCHOR_STEPS),
            epsilon=epsilon,
        )
        held = holds_temperature(progress.far[None], residual.heat)
        jacobian = jacobian_at(equations, now.state, ends, held)
        stepped = advanced(equations, now.state, newton_step(equations, jacobian, residual))
        temperature = settled_temperatures(equations, ends, progress.settles)
        settled = now.state._replace(temperature=temperature)
        state = jax.tree.map(partial(jnp.where, progress.settles[None]), settled, stepped)
        return _Iterate(state, jacobian, progress)

    shapes = jax.eval_shape(lambda: jacobian_at(equations, start, equations.at_branches(start)))
    first = _Iterate(
        state=start,
        jacobian=jax.tree.map(jnp.zeros_like, shapes),
        progress=first_progress(jnp.ones(1, bool), dtype),
    )
    last = jax.lax.while_loop(lambda now: now.progress.status[0] == RUNNING, step, first)
    return last.state, last.jacobian, last.progress.status[0] == int(Status.CONVERGED)


def _cross(a: Array, b: Array) -> Array:
    """The cross product along the first axis."""
    return jnp.roll(a, -1, 0) * jnp.roll(b, 1, 0) - jnp.roll(a, 1, 0) * jnp.roll(b, -1, 0)


class Anchored:
    """The anchor's state and its factored Jacobian. Its arrays have one lane.

    If the batch `has_start`, the Jacobian is taken there. Otherwise the anchor is solved first.
    """

    def __init__(self, system: System, inputs: Values, has_start: bool) -> None:
        self.system = system
        self.in_service = inputs["in_service"]
        self.island = find_islands(system, self.in_service)
        equations = Equations(replace(system, governed=False), inputs, self.island)
        self.free = equations.free
        self.state = start_of(equations, lanes=1)
        self.is_usable = equations.supply.refusal(drops_islands=True) == 0
        if has_start:
            jacobian = jacobian_at(equations, self.state, equations.at_branches(self.state))
        else:
            self.state, jacobian, converged = _solved(equations, self.state)
            self.is_usable &= converged
        self._branch_slopes = jnp.array(jacobian.branch.jacobian, jnp.float32)[..., 0]
        """(flow, unknown, branch): each branch's own Jacobian."""
        self._factors = SharedFactors(
            plan_for(system.topology), jacobian.factors, wide=system.accelerated
        )

    def solve(self, rhs: Array) -> Array:
        """Solve with the anchor's Jacobian. Fixed angles and voltages get a step of 0."""
        return self._factors.solve(jnp.where(self.free, rhs, 0.0))

    def without(self, branch: Array, is_open: Array) -> Callable[[Array], Array]:
        """A function like `solve`, for which each lane's `branch` is out if the lane `is_open`.

        A branch's flows depend on three quantities: the angle across it and its two voltages. So
        its outage changes the Jacobian by a matrix of rank 3, and Woodbury's identity corrects for
        that with no new factors.
        """
        topology = self.system.topology
        from_bus = jnp.asarray(topology.from_bus)[branch]
        to_bus = jnp.asarray(topology.to_bus)[branch]
        at_from = np.arange(topology.n_bus)[:, None, None] == from_bus
        at_to = np.arange(topology.n_bus)[:, None, None] == to_bus

        def response(flows: Array) -> Array:
            """The network's response to these four flows at the branch's ends."""
            entering = jnp.where(at_from, flows[:2], 0.0) + jnp.where(at_to, flows[2:], 0.0)
            return self.solve(entering)

        def at_branch(x: Array) -> Array:
            """The branch's three quantities, out of the angles and voltages of all buses."""
            start = jnp.take_along_axis(x, from_bus[None, None], axis=0)[0]
            end = jnp.take_along_axis(x, to_bus[None, None], axis=0)[0]
            return jnp.stack([start[0] - end[0], start[1], end[1]])

        slopes = jnp.where(is_open, self._branch_slopes[:, :, branch], 0.0)
        responses = jax.lax.map(response, slopes.swapaxes(0, 1))
        # These are the columns of Woodbury's 3x3 matrix, which cross products invert.
        a, b, c = np.eye(3, dtype=np.float32)[..., None] - jax.vmap(at_branch)(responses)
        adjugate = jnp.stack([_cross(b, c), _cross(c, a), _cross(a, b)])
        determinant = sum(a * adjugate[0])
        inverse = adjugate / determinant

        def solve(rhs: Array) -> Array:
            x = self.solve(rhs)
            weights = sum((inverse * at_branch(x)).swapaxes(0, 1))
            weights = jax.lax.optimization_barrier(weights)
            return x + sum(responses * weights[:, None, None])

        return solve
