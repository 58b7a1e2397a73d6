"""Block LU on a fixed pattern, in JAX. Blocks are (slot, 2, 2, lane); vectors, (bus, 2, lane)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.plan import Plan

_MOST_UNROLLED_LEVELS = 10

Schedule = list[np.ndarray]
"""Stages of (step, column, width) indices. A step's work is independent; steps run in order."""


def take(array: Array, rows: Array | np.ndarray) -> Array:
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, rows: Any, values: Array) -> Array:
    """Rows past the end are padding, and are dropped."""
    return array.at[rows].add(values, mode="drop", wrap_negative_indices=False)


def pair(first: Array | np.ndarray, second: Array | np.ndarray, axis: int = 1) -> Array:
    """`jnp.stack` as a choice: XLA's CPU code for a fused concatenation is not vectorised."""
    is_first = np.array([True, False]).reshape(
        [2 if n == axis else 1 for n in range(first.ndim + 1)]
    )
    return jnp.where(is_first, jnp.expand_dims(first, axis), jnp.expand_dims(second, axis))


def _schedule(level: np.ndarray, columns: list[np.ndarray], past_end: int) -> Schedule:
    """Cut work into steps by level. The first column is the target."""
    if not len(level):
        return []
    levels = np.split(
        np.stack(columns).astype(np.int32), np.flatnonzero(np.diff(level)) + 1, axis=1
    )
    if len(levels) <= _MOST_UNROLLED_LEVELS:
        return [work[None] for work in levels]
    # Unrolling sets the compile time, so deep plans become one scan over steps of equal width.
    width = max(4, len(level) // (3 * len(levels)))
    steps = []
    for work in levels:
        padded = np.pad(work, ((0, 0), (0, -work.shape[1] % width)), mode="edge")
        padded[0, work.shape[1] :] = past_end
        steps.append(padded.reshape(len(columns), -1, width).swapaxes(0, 1))
    return [np.concatenate(steps)]


@lru_cache(maxsize=16)
def _schedules(plan: Plan) -> tuple[Schedule, Schedule, Schedule]:
    n, entries = len(plan.order), np.arange(plan.n_entries)
    lower, upper = plan.update_lower, plan.update_upper
    updates = [plan.update_target, n + plan.n_entries + lower, plan.entry_pivot[lower], n + upper]
    forward = [plan.entry_bus, entries, plan.entry_pivot]
    backward = [plan.entry_pivot[::-1], entries[::-1], plan.entry_bus[::-1]]
    return (
        _schedule(plan.entry_level[lower], updates, plan.n_slots),
        _schedule(plan.entry_level, forward, n),
        _schedule(plan.entry_level[::-1], backward, n),
    )


def _run(schedule: Schedule, step: Callable[..., Array], array: Array) -> Array:
    for stage in schedule:
        if len(stage) == 1:
            array = step(array, *stage[0])
        else:
            array, _ = jax.lax.scan(lambda carry, at: (step(carry, *at), None), array, stage)
    return array


def _product(a: Array, b: Array) -> Array:
    return a[:, :, :1] * b[:, None, 0] + a[:, :, 1:] * b[:, None, 1]


def _apply(a: Array, x: Array) -> Array:
    return a[:, :, 0] * x[:, :1] + a[:, :, 1] * x[:, 1:]


def _inverse(a: Array) -> Array:
    scale = 1.0 / (a[:, 0, 0] * a[:, 1, 1] - a[:, 0, 1] * a[:, 1, 0])
    adjugate = pair(pair(a[:, 1, 1], -a[:, 0, 1]), pair(-a[:, 1, 0], a[:, 0, 0]))
    return adjugate * scale[:, None, None]


def factor(plan: Plan, blocks: Array) -> Array:
    """There is no pivoting between blocks: a bad pivot shows in Newton's next residual."""

    def eliminate(a: Array, target: Array, lower: Array, pivot: Array, upper: Array) -> Array:
        multiplier = _product(take(a, lower), _inverse(take(a, pivot)))
        return add_at(a, target, -_product(multiplier, take(a, upper)))

    return _run(_schedules(plan)[0], eliminate, blocks)


def solve(plan: Plan, blocks: Array, rhs: Array) -> Array:
    """With the blocks that `factor` returned."""
    _, forward, backward = _schedules(plan)
    n = len(plan.order)
    inverses = _inverse(blocks[:n])
    pivots = take(inverses, plan.entry_pivot)
    upper, lower = jnp.split(blocks[n:], 2)

    def substitute(schedule: Schedule, factors: Array, x: Array) -> Array:
        def step(x: Array, target: Array, entry: Array, source: Array) -> Array:
            return add_at(x, target, -_apply(take(factors, entry), take(x, source)))

        return _run(schedule, step, x)

    x = _apply(inverses, substitute(forward, _product(lower, pivots), rhs))
    return substitute(backward, _product(pivots, upper), x)
