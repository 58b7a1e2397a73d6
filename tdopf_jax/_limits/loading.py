"""What a branch carries, in each of the measures that a rating may limit."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import require_choice
from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid

FLOW_LIMITS = ("terminal", "series", "current", "none")


def is_rated(grid: Grid) -> bool:
    return bool(np.any(np.asarray(grid.rating)))


def screening_measure(flow_limit: str) -> str:
    """What a screen or a sweep holds against the ratings, in a study with this flow limit.

    `series` and `none` relax a dispatch. They do not change what a rating means.
    """
    return flow_limit if flow_limit == "current" else "terminal"


def energised(grid: Grid, flow: Flow) -> Array:
    """By bus. A failed solve's buses count, so that its NaNs show."""
    return grid.topology._live_bus & ~flow.cut_off


def known_voltages(flow: Flow) -> tuple[Array, Array]:
    """With numbers at the buses that are cut off, whose NaNs would spoil sums and gradients."""
    cut_off = flow.cut_off
    return jnp.where(cut_off, 1.0, flow.vm), jnp.where(cut_off, 0.0, flow.va)


def safe_sqrt(squared: Array) -> Array:
    """With a slope of 0 at 0, as on an open branch."""
    zero = squared == 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, squared)))


def squared_at_ends(grid: Grid, flow: Flow, flow_limit: str) -> list[Array]:
    """The square of what a rating limits, in MVA², at the from ends and at the to ends."""
    topology = grid.topology
    ends = [(flow.p_from, flow.q_from), (flow.p_to, flow.q_to)]
    if flow_limit not in ("series", "current"):
        return [p * p + q * q for p, q in ends]
    vm = known_voltages(flow)[0]
    v_from = vm[..., topology.from_bus]
    v_to = vm[..., topology.to_bus]
    if flow_limit == "current":
        scales = grid.rated_v_from / v_from, grid.rated_v_to / v_to
        return [
            (p * p + q * q) * jnp.where(grid.limits_mva, 1.0, scale * scale)
            for (p, q), scale in zip(ends, scales, strict=True)
        ]
    charged = closed(grid) & energised(grid, flow)[topology.from_bus]
    base = jnp.where(charged, topology.base_mva, 0.0)

    def without_shunt(p: Array, q: Array, g: Array, b: Array, v: Array) -> Array:
        p = p - base * g * v**2
        q = q + base * b * v**2
        return p * p + q * q

    half_g = grid.g / 2
    half_b = grid.b / 2
    g_from = half_g / grid.tap**2 + grid.g_from
    b_from = half_b / grid.tap**2 + grid.b_from
    return [
        without_shunt(flow.p_from, flow.q_from, g_from, b_from, v_from),
        without_shunt(flow.p_to, flow.q_to, half_g, half_b, v_to),
    ]


def closed(grid: Grid) -> Array:
    return jnp.asarray(grid.in_service).astype(bool) & grid.topology._live_branch


@as_one_step
def loading(grid: Grid, flow: Flow, flow_limit: str = "terminal") -> Array:
    """Each branch's flow at its more loaded end, over its rating; 0 where it has none.

    `flow` is a solution of `grid`. `flow_limit` says what a rating limits: `terminal` is the MVA
    at either end, `current` is that over the end's voltage in p.u., `series` is the MVA in the
    series impedance, and with `none` nothing is rated.
    """
    require_choice("flow limit", flow_limit, FLOW_LIMITS)
    rated = (grid.rating > 0) & (flow_limit != "none")
    squared = jnp.maximum(*squared_at_ends(grid, flow, flow_limit))
    return safe_sqrt(squared) / jnp.where(rated, grid.rating, jnp.inf)
