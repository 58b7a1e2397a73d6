"""One state's limited quantities as a vector, with its derivatives in the controls.

States are taken one at a time, so that a working set of any size needs one compilation.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.solve import Start
from tdopf_jax._opf.problem import VERDICT_TOLERANCE, Problem

_TOLERANCE = 1e-12
_NUDGE = 1e-6
"""Of each control's range."""


class Measured(NamedTuple):
    """The first values are the generators' outputs. All are NaN if the power flow failed."""

    values: np.ndarray
    low: np.ndarray
    high: np.ndarray
    start: Start


def _quantities(problem: Problem, x: Array, row: Array, start: Start) -> tuple[Array, tuple]:
    flow, limits = problem._solve_state(x, row, start, _TOLERANCE)
    parts = [
        (value, jnp.full_like(value, -jnp.inf) if limit.low is None else limit.low, limit.high)
        for limit in limits.values()
        for value in limit.values
    ]
    values, low, high = map(jnp.concatenate, zip(*parts, strict=True))
    return values, (low, high, (flow.vm, flow.va, flow.temperature))


_measure = jax.jit(_quantities)


def measure(problem: Problem, x: np.ndarray, row: int, start: Start | None) -> Measured:
    if start is None:
        topology = problem.grid.topology
        buses, branches = np.full(topology.n_bus, np.nan), np.full(topology.n_branch, np.nan)
        start = jax.device_put((buses, buses, branches))
    values, (low, high, solution) = _measure(problem, x, row, start)
    return Measured(np.asarray(values), np.asarray(low), np.asarray(high), solution)


@jax.jit
def jacobian(problem: Problem, x: Array, row: Array, start: Start) -> Array:
    """Per range of each control."""
    span = problem.upper - problem.lower
    return jax.jacfwd(lambda z: _quantities(problem, x + z * span, row, start)[0])(
        jnp.zeros_like(x)
    )


@jax.jit
def hessian(problem: Problem, x: Array, row: Array, start: Start, weights: Array) -> Array:
    """Of the weighted sum of the quantities, per range of each control.

    It is the difference of exact gradients in one batch: the CPU kernel has those, and they
    compile in a fraction of the time that second derivatives take.
    """
    span = problem.upper - problem.lower
    gradient = jax.grad(lambda z: weights @ _quantities(problem, x + z * span, row, start)[0])
    found = jax.vmap(gradient)(_NUDGE * jnp.eye(len(x) + 1, len(x)))
    columns = jnp.nan_to_num(found[:-1] - found[-1:]) / _NUDGE
    return 0.5 * (columns + columns.T)


@jax.jit
def excess_by_state(problem: Problem, x: Array) -> Array:
    """Each state's largest excess over a limit, by a fresh power flow; infinite if that fails."""

    def one(row: Array) -> Array:
        flow, limits = problem._solve_state(x, row, None, VERDICT_TOLERANCE)
        worst = jnp.max(jnp.concatenate([limit.excess() for limit in limits.values()]))
        return jnp.where(flow.converged, worst, jnp.inf)

    return jax.vmap(one)(problem._states)
