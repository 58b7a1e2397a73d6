"""Derivatives of the outer loop's solution. They come from where it ends, not from its passes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow.regulation.scenario import Controls
from tdopf_jax._flow.result import Flow
from tdopf_jax._flow.sharding import as_carry
from tdopf_jax._physics.parameters import as_real

_KEPT_DIRECTIONS = 20
"""The linear solve makes each new direction orthogonal to so many of the latest."""
_MOST_STEPS = 200
"""The most steps of that solve."""


@jax.custom_jvp
def with_slopes_of(flow: Flow, same_flow: Flow) -> Flow:
    """The `flow`, with the derivatives of an equal one. Only a derivative computes that."""
    return flow


@with_slopes_of.defjvp
def _slopes(flows: tuple[Flow, Flow], tangents: tuple[Flow, Flow]) -> tuple[Flow, Flow]:
    flow, same_flow = flows

    def value(own: Array, other: Array) -> Array:
        # A higher derivative must see the other flow, and a failure must stay one.
        return jnp.where(flow.converged, other, own) if own.dtype.kind == "f" else own

    return jax.tree.map(value, flow, same_flow), tangents[1]


def at_fixed_point(
    update: Callable[[Array, Array], tuple[Array, Array]],
    solution: Controls,
    is_continuous: Array,
    unit: np.ndarray,
) -> Controls:
    """The `solution`, with the derivatives that keep it a fixed point of one smooth `update`.

    By regulator, `unit` is the setting that makes 1 p.u.
    """
    count = len(solution.settings)
    scale = as_real(unit)

    def residual(x: Array) -> Array:
        settings, vm = update(x[:count] * scale, x[count:])
        # A setting that the update leaves as it is would make the equations singular.
        settings = jnp.where(is_continuous, settings, solution.settings)
        return x - jnp.concatenate([settings / scale, vm])

    known = jax.lax.stop_gradient(jnp.concatenate([solution.settings / scale, solution.vm]))
    x = jax.lax.custom_root(residual, known, lambda _, x: x, _solve_linear)
    return solution._replace(settings=x[:count] * scale, vm=x[count:])


def _solve_linear(multiply: Callable[[Array], Array], right_side: Array) -> Array:
    solve = _conjugate_residuals
    return jax.lax.custom_linear_solve(multiply, right_side, solve, transpose_solve=solve)


class _Iterate(NamedTuple):
    x: Array
    residual: Array
    directions: Array
    images: Array
    """The directions times the matrix. They are orthonormal."""
    steps: Array


def _conjugate_residuals(multiply: Callable[[Array], Array], right_side: Array) -> Array:
    """Solves by the GCR method, or gives NaN. The matrix is near the identity, so few steps do.

    JAX's `gmres` gives NaN or noise once it has used up the few directions that there may be.
    """
    epsilon = float(jnp.finfo(right_side.dtype).eps)
    size = jnp.linalg.norm(right_side)

    def goes_on(now: _Iterate) -> Array:
        return (jnp.linalg.norm(now.residual) > epsilon**0.7 * size) & (now.steps < _MOST_STEPS)

    def step(now: _Iterate) -> _Iterate:
        direction = now.residual
        image = multiply(direction)
        for _ in range(2):  # the second pass takes out the first one's rounding
            along = now.images @ image
            image -= along @ now.images
            direction -= along @ now.directions
        length = jnp.linalg.norm(image)
        image /= length
        direction /= length
        distance = image @ now.residual
        place = now.steps % _KEPT_DIRECTIONS
        return _Iterate(
            x=now.x + distance * direction,
            residual=now.residual - distance * image,
            directions=now.directions.at[place].set(direction),
            images=now.images.at[place].set(image),
            steps=now.steps + 1,
        )

    none = jnp.zeros((_KEPT_DIRECTIONS, len(right_side)), right_side.dtype)
    first = _Iterate(jnp.zeros_like(right_side), right_side, none, none, jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(goes_on, step, as_carry(first, right_side))
    return jnp.where(jnp.linalg.norm(last.residual) <= epsilon**0.4 * size, last.x, np.nan)
