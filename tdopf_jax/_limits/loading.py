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
    half = (grid.g / 2, grid.b / 2)
    at_from = half[0] / grid.tap**2 + grid.g_from, half[1] / grid.tap**2 + grid.b_from
    ends = [
        (p - base * g * v**2, q + base * b * v**2)
        for (p, q), (g, b), v in zip(ends, (at_from, half), (v_from, v_to), strict=True)
    ]
    return [p * p + q * q for p, q in ends]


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
