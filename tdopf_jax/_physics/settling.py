"""The steps by which a solver moves one branch's temperature toward its heat balance."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tdopf_jax._physics.branch import (
    TEMPERATURE_BASE,
    BranchState,
    Law,
    Values,
    branch_flows,
    series_admittance,
    series_current,
)

UNDERSHOOT = 1.0
"""How far below ambient, in °C, a step may take a branch.

The equations also have roots with no physical meaning, which lie much lower.
"""
_MOST_WARMING = 60.0
"""The most, in °C, by which one step of `carry` may warm a branch.

Far from a solution, the voltage drop across a short line implies an absurd loss.
"""
SETTLED = 0.1
"""The °C of error in a heat balance that `settled` leaves alone."""
_MOST_SETTLING = 4.0
"""The largest factor by which `settled` changes a large rise."""
ROUGHNESS = 2.5e-4
"""The relative error that `rough_reciprocal` is allowed."""


def not_too_cold(temperature: Array, ambient: Array) -> Array:
    """The temperature, raised if it is more than `UNDERSHOOT` below ambient."""
    return jnp.maximum(temperature, ambient - UNDERSHOOT)


class Carried(NamedTuple):
    """What `carry` finds: a branch's series current and its new temperature."""

    current_re: Array
    current_im: Array
    temperature: Array
    heat: Array
    """The residual of the heat balance before the temperature moved, in °C."""


@jax.jit
def rough_reciprocal(x: Array) -> Array:
    """1 / x, where it only sets the length of a step and so need not be exact.

    It is jitted so that the translator finds it by name. The CPU kernel may then use a quicker
    instruction, whose relative error is within `ROUGHNESS`.
    """
    return 1.0 / x


def carry(law: Law, drop_re: Array, drop_im: Array, temperature: Array, k: Values) -> Carried:
    """The series current under a voltage drop, after one Newton step on the heat balance."""
    drop_squared = drop_re * drop_re + drop_im * drop_im

    def admittance_and_residual(temperature: Array) -> tuple[Array, Array, Array]:
        g, b = series_admittance(temperature, k)
        return g, b, temperature - k["ambient"] - law.rise(temperature, g * drop_squared, k)

    (g, b, residual), (g_slope, b_slope, residual_slope) = jax.jvp(
        admittance_and_residual, (temperature,), (jnp.ones_like(temperature),)
    )
    fall = residual * rough_reciprocal(residual_slope)
    fall = jnp.clip(fall, -_MOST_WARMING, temperature - k["ambient"] + UNDERSHOOT)
    g = g - g_slope * fall
    b = b - b_slope * fall
    current_re, current_im = series_current(g, b, drop_re, drop_im)
    return Carried(current_re, current_im, temperature=temperature - fall, heat=residual)


def heat_left(residual: Array) -> Array:
    """A bound on the heat residual after the step of `carry`, given its size in °C before it.

    The bound is in the units of `BranchFlows.heat`. Its linear term is the error of
    `rough_reciprocal`, and its quadratic term is that of Newton's method.
    """
    size = residual * (1 / TEMPERATURE_BASE)
    return size * (ROUGHNESS + TEMPERATURE_BASE * size)


def settled(law: Law, state: BranchState, k: Values) -> Array:
    """A temperature that is nearer to the branch's heat balance, at these end voltages.

    It is one Newton step on the present rise over the steady rise. That ratio always grows with
    the temperature. Their difference does not once a branch nears runaway, and its Newton step
    then points away from the solution.
    """

    def heat(temperature: Array) -> Array:
        return branch_flows(law, state._replace(temperature=temperature), k).heat * TEMPERATURE_BASE

    temperature = state.temperature
    excess, slope = jax.jvp(heat, (temperature,), (jnp.ones_like(temperature),))
    rise = temperature - k["ambient"]
    steady_rise = rise - excess
    divisor = steady_rise - jnp.maximum(rise, 0.0) * (1.0 - slope)
    has_ratio = (steady_rise > 0) & (divisor > 0)
    fall = jnp.where(has_ratio, excess * steady_rise / jnp.where(has_ratio, divisor, 1.0), excess)
    least = rise * (1 / _MOST_SETTLING)
    most = rise * _MOST_SETTLING + TEMPERATURE_BASE
    moved = k["ambient"] + jnp.minimum(jnp.maximum(rise - fall, least), most)
    return jnp.where((excess > SETTLED) | (excess < -SETTLED), moved, temperature)
