"""The branch law: a pi model whose series resistance follows its temperature.

Everything here is element-wise and in per unit, with temperatures in °C. The JAX path calls these
functions, and the kernels' source is generated from their jaxprs.

Throughout `_physics/`, `p` holds a branch's parameters by name. `k` holds the coefficients that a
law's `prepare` works out from them once, before Newton's method starts.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Values = Mapping[str, Array]
"""Arrays by name."""

TEMPERATURE_BASE = 100.0
"""The °C that weigh as much in the convergence test as 1 p.u. of power."""


PARAMETERS = (
    "r",
    "x",
    "g",
    "b",
    "tap",
    "shift_cos",
    "shift_sin",
    "in_service",
    "rating",
    "base_mva",
    "ambient",
    "reference",
    "t_f",
    "rise",
    "heat_per_loss",
    "always_heated",
    "inertia",
    "recent",
    "g_from",
    "b_from",
)
"""The parameters that every law takes.

`inertia` and `recent` describe a step in time, which acts as extra cooling of strength `inertia`
toward the temperature `recent`. In the steady state `inertia` is 0. See transient.py.
"""
ELECTRICAL = (
    "closed",
    "r_at_zero",
    "r_per_degree",
    "x",
    "half_g",
    "half_b",
    "turns",
    "shift_cos",
    "shift_sin",
    "g_from",
    "b_from",
)
"""The coefficients that make a branch's circuit. The others say how it heats."""


class BranchState(NamedTuple):
    """The voltages at a branch's ends, and its temperature."""

    cos: Array
    """The cosine of the angle across the branch, which is the from bus's less the to bus's."""
    sin: Array
    """The sine of the same angle."""
    v_from: Array
    v_to: Array
    temperature: Array


class BranchFlows(NamedTuple):
    """The power that enters a branch at each end, its heat balance and its active loss."""

    p_from: Array
    q_from: Array
    p_to: Array
    q_to: Array
    heat: Array
    """The residual of the heat balance, in units of `TEMPERATURE_BASE`."""
    loss: Array


@dataclass(frozen=True)
class Law:
    """A way to find a branch's temperature. It is all that thermal models differ in."""

    name: str
    parameters: tuple[str, ...]
    prepare: Callable[[Values, Array], Values]
    """`prepare(p, coupled)` gives the coefficients that stay fixed while Newton's method runs."""
    rise: Callable[[Array, Array, Values], Array]
    """`rise(temperature, series_loss, k)` gives the steady rise above ambient."""
    cooling: Callable[[Array, Values], Array]
    """`cooling(temperature, k)` gives the heat that is shed for each °C above the air."""
    net_heat: Callable[[Array, Array, Values], Array]
    """`net_heat(temperature, series_loss, k)` gives the heat gained less the heat shed.

    Its coefficients must be those of the steady state.
    """


def is_heated(p: Values) -> Array:
    """Whether a branch warms up: it has resistance, and a rating or thermal data of its own."""
    return (p["r"] > 0) & (_is_rated(p) | (p["always_heated"] > 0))


def _is_rated(p: Values) -> Array:
    return (p["rating"] > 0) & (p["rating"] < math.inf)


def prepare(p: Values, coupled: Array) -> dict[str, Array]:
    """The coefficients that every law has.

    `coupled` is 1 or 0. With 0 the resistance is fixed and the loss makes no heat, so that the
    power flow is an ordinary one.
    """
    closed = p["in_service"] > 0
    heated = is_heated(p)
    r = jnp.where(closed, p["r"], 0.0)
    r_per_degree = jnp.where(heated, r / (p["reference"] + p["t_f"]), 0.0)
    # The loss at the rating is that of the hot resistance, `rise` above the reference temperature.
    rated_loss = (r + r_per_degree * p["rise"]) * p["rating"] * p["rating"]
    rated = closed & heated & _is_rated(p)
    rise_per_loss = p["rise"] * p["base_mva"] * p["base_mva"] / jnp.where(rated, rated_loss, 1.0)
    r_per_degree = r_per_degree * coupled
    heat_per_loss = jnp.where(rated, rise_per_loss, 0.0) + p["heat_per_loss"]
    return {
        "ambient": p["ambient"],
        "closed": jnp.where(closed, 1.0, 0.0).astype(r.dtype),
        "r_at_zero": r - r_per_degree * p["reference"],
        "r_per_degree": r_per_degree,
        "x": jnp.where(closed, p["x"], 1.0),
        "half_g": jnp.where(closed, 0.5 * p["g"], 0.0),
        "half_b": jnp.where(closed, 0.5 * p["b"], 0.0),
        "g_from": jnp.where(closed, p["g_from"], 0.0),
        "b_from": jnp.where(closed, p["b_from"], 0.0),
        "turns": 1.0 / jnp.where(closed, p["tap"], 1.0),
        "shift_cos": p["shift_cos"],
        "shift_sin": p["shift_sin"],
        "heat_per_loss": jnp.where(heated, heat_per_loss, 0.0) * coupled,
    }


def _prepare_rated(p: Values, coupled: Array) -> Values:
    """The coefficients of the rated-rise law.

    A step in time moves the ambient temperature toward `recent`, and scales the heating down.
    """
    k = prepare(p, coupled)
    steady_share = 1.0 / (1.0 + p["inertia"])
    ambient = p["ambient"] + p["inertia"] * steady_share * (p["recent"] - p["ambient"])
    return k | {"ambient": ambient, "heat_per_loss": k["heat_per_loss"] * steady_share}


RATED_RISE = Law(
    name="RatedRise",
    parameters=PARAMETERS,
    prepare=_prepare_rated,
    rise=lambda _, loss, k: k["heat_per_loss"] * loss,
    cooling=lambda temperature, _: jnp.ones_like(temperature),
    net_heat=lambda temperature, loss, k: k["ambient"] + k["heat_per_loss"] * loss - temperature,
)
"""The rise is proportional to the loss. Heat is measured by the °C of rise that it sustains."""


def resistance(temperature: Array, k: Values) -> Array:
    return k["r_at_zero"] + k["r_per_degree"] * temperature


def branch_flows(law: Law, state: BranchState, k: Values) -> BranchFlows:
    """The flows of a branch at these end voltages and this temperature."""
    # The series impedance sees the from bus's voltage through the tap and the phase shift.
    cos = state.cos * k["shift_cos"] + state.sin * k["shift_sin"]
    sin = state.sin * k["shift_cos"] - state.cos * k["shift_sin"]
    v_from = state.v_from * k["turns"]
    v_to = state.v_to
    r = resistance(state.temperature, k)
    x = k["x"]

    # The loss comes from the voltage drop. The two end flows nearly cancel, so their sum would
    # lose digits.
    drop_re = v_from * cos - v_to
    drop_im = v_from * sin
    admittance_squared = k["closed"] / (r * r + x * x)
    current_squared = admittance_squared * (drop_re * drop_re + drop_im * drop_im)
    p_received = v_to * admittance_squared * (r * drop_re + x * drop_im)
    q_received = v_to * admittance_squared * (x * drop_re - r * drop_im)
    series_loss = r * current_squared

    p_shunt_from, q_shunt_from = shunt_power(state.v_from, k, at_from=True)
    p_shunt_to, q_shunt_to = shunt_power(v_to, k, at_from=False)
    rise = law.rise(state.temperature, series_loss, k)
    return BranchFlows(
        p_from=p_received + series_loss + p_shunt_from,
        q_from=q_received + x * current_squared + q_shunt_from,
        p_to=p_shunt_to - p_received,
        q_to=q_shunt_to - q_received,
        heat=(state.temperature - k["ambient"] - rise) * (1 / TEMPERATURE_BASE),
        loss=series_loss + p_shunt_from + p_shunt_to,
    )


def shunt_power(vm: Array | float, k: Values, at_from: bool) -> tuple[Array, Array]:
    """The P and the Q that the shunts at one end of a branch take from their bus."""
    g = k["half_g"]
    b = k["half_b"]
    squared = vm * vm
    if at_from:
        ratio = k["turns"] * k["turns"]
        g = g * ratio + k["g_from"]
        b = b * ratio + k["b_from"]
    return g * squared, -b * squared


def series_admittance(temperature: Array, k: Values) -> tuple[Array, Array]:
    """The g and the b of the series admittance, g - jb. Both are 0 for an open branch."""
    r = resistance(temperature, k)
    scale = k["closed"] / (r * r + k["x"] * k["x"])
    return r * scale, k["x"] * scale


def series_current(g: Array, b: Array, drop_re: Array, drop_im: Array) -> tuple[Array, Array]:
    return g * drop_re + b * drop_im, g * drop_im - b * drop_re
