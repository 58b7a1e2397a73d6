"""The branch law: a pi model whose series resistance follows its temperature.

Everything here is element-wise and in per unit, with temperatures in °C. The JAX path calls these
functions, and the kernels' source is generated from their jaxprs.

Throughout `_physics/`, `p` holds a branch's parameters by name. `k` holds the coefficients that a
law's `prepare` works out from them once, before Newton's method starts.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Values = Mapping[str, Array]
"""Arrays by name."""

TEMPERATURE_BASE = 100.0
"""The °C that weigh as much in the convergence test as 1 p.u. of power."""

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


_FLOWS = 4
"""How many of the first fields of `BranchFlows` are power flows."""


class Linearised(NamedTuple):
    """A branch's Jacobian with its temperature eliminated."""

    jacobian: list[list[Array]]
    """Rows are the four flows, and columns are the angle difference and the two voltages."""
    flow_per_heat: list[Array]
    """The change in each flow when the temperature moves to cancel a unit of heat residual."""
    temperature_slopes: list[Array]
    """How the temperature follows the angle difference and the two voltages."""
    temperature_per_heat: Array
    """The change in temperature that cancels a unit of heat residual."""

    def entry(self, *, row_end: int, column_end: int, power: int, unknown: int) -> Array:
        """The slope of P (0) or Q (1) at one end, in the angle (0) or the voltage (1) at an end.

        The from end is 0, and the to end is 1.
        """
        by_angle, *by_voltage = self.jacobian[2 * row_end + power]
        if unknown == 1:
            return by_voltage[column_end]
        return -by_angle if column_end == 1 else by_angle


def along(slopes: Sequence[Array], angle: Array, v_from: Array, v_to: Array) -> Array:
    """What a quantity with these slopes gains by a step in a branch's angle and voltages."""
    by_angle, by_from, by_to = slopes
    return by_angle * angle + by_from * v_from + by_to * v_to


def not_too_cold(temperature: Array, ambient: Array) -> Array:
    """The temperature, raised if it is more than `UNDERSHOOT` below ambient."""
    return jnp.maximum(temperature, ambient - UNDERSHOOT)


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


def series_admittance(temperature: Array, k: Values) -> tuple[Array, Array]:
    """The g and the b of the series admittance, g - jb. Both are 0 for an open branch."""
    r = resistance(temperature, k)
    scale = k["closed"] / (r * r + k["x"] * k["x"])
    return r * scale, k["x"] * scale


def series_current(g: Array, b: Array, drop_re: Array, drop_im: Array) -> tuple[Array, Array]:
    return g * drop_re + b * drop_im, g * drop_im - b * drop_re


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


def differentiate(law: Law, state: BranchState, k: Values) -> list[BranchFlows]:
    """The law's slopes in the angle difference, the two voltages and the temperature."""

    def slope(**direction: Array) -> BranchFlows:
        moved = {name: getattr(state, name) for name in direction}

        def flows(values: dict[str, Array]) -> BranchFlows:
            return branch_flows(law, state._replace(**values), k)

        _, slopes = jax.jvp(flows, (moved,), (direction,))
        return slopes

    one = jnp.ones_like(state.temperature)
    return [
        slope(cos=-state.sin, sin=state.cos),
        slope(v_from=one),
        slope(v_to=one),
        slope(temperature=one),
    ]


_LISTED_FIELDS = _FLOWS + 1
LISTED_SLOPES = 4 * _LISTED_FIELDS
"""The length of the result of `slopes_as_list`."""


def slopes_as_list(slopes: list[BranchFlows]) -> list[Array]:
    """The result of `differentiate` as the kernels keep it: one list, without the loss's slopes."""
    return [slope for column in slopes for slope in column[:_LISTED_FIELDS]]


def slopes_from_list(slopes: Sequence[Array]) -> list[BranchFlows]:
    """The reverse of `slopes_as_list`. The loss's slopes are None."""
    starts = range(0, LISTED_SLOPES, _LISTED_FIELDS)
    columns = [slopes[first : first + _LISTED_FIELDS] for first in starts]
    return [BranchFlows._make([*column, None]) for column in columns]


def eliminate_temperature(slopes: list[BranchFlows], held: Array | bool) -> Linearised:
    """A branch's Jacobian when its temperature follows its heat balance: the Schur complement.

    `slopes` are the result of `differentiate`. Where `held`, the temperature stays as it is.
    """
    *electrical, by_temperature = slopes
    temperature_per_heat = jnp.where(held, 0.0, -1.0 / by_temperature.heat)
    temperature_slopes = [column.heat * temperature_per_heat for column in electrical]

    def jacobian_row(flow: int) -> list[Array]:
        columns = zip(electrical, temperature_slopes, strict=True)
        return [column[flow] + by_temperature[flow] * warming for column, warming in columns]

    return Linearised(
        jacobian=[jacobian_row(flow) for flow in range(_FLOWS)],
        flow_per_heat=[by_temperature[flow] * temperature_per_heat for flow in range(_FLOWS)],
        temperature_slopes=temperature_slopes,
        temperature_per_heat=temperature_per_heat,
    )


def wrap(angle: Array) -> Array:
    """The same angle, less the whole turns that bring it between -pi and pi."""
    turns = jax.lax.round(angle * (0.5 / math.pi), jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    return angle - turns * (2 * math.pi)


def phasor(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine of an angle, accurate to rounding error.

    The C library's functions do not run on SIMD lanes. So this sums the Taylor series of half the
    angle, and applies the double-angle formulas.
    """
    half = 0.5 * wrap(angle)
    square = half * half

    def series(first_power: int) -> Array:
        terms = [(-1) ** n / math.factorial(2 * n + first_power) for n in range(11)]
        # Two interleaved chains halve the time spent waiting for the previous term.
        fourth = square * square
        return polynomial(terms[0::2], fourth) + square * polynomial(terms[1::2], fourth)

    cos = series(0)
    sin = half * series(1)
    twice_sin = sin + sin
    return 1.0 - twice_sin * sin, twice_sin * cos


def angle_of(re: Array, im: Array) -> Array:
    """The angle of a phasor, as `arctan2` gives it to rounding error, with only one division."""
    # Fold the phasor into the first eighth of the circle.
    abs_re = jnp.where(re < 0, -re, re)
    abs_im = jnp.where(im < 0, -im, im)
    short = jnp.minimum(abs_re, abs_im)
    long = jnp.maximum(abs_re, abs_im)

    # An angle over pi/8 is measured from pi/4, so that the series needs only a small argument.
    is_wide = short > _TAN_EIGHTH_PI * long
    tangent = jnp.where(is_wide, short - long, short) / jnp.where(is_wide, short + long, long)
    square = tangent * tangent
    even = polynomial(_ARCTAN[0::2], square * square)
    odd = polynomial(_ARCTAN[1::2], square * square)
    angle = tangent * (even + square * odd) + jnp.where(is_wide, math.pi / 4, 0.0)

    # Undo the folds.
    angle = jnp.where(abs_im > abs_re, math.pi / 2 - angle, angle)
    angle = jnp.where(re < 0, math.pi - angle, angle)
    return jnp.where(im < 0, -angle, angle)


def _arctan_over_x(largest_x: float, terms: int) -> list[float]:
    """The coefficients of arctan(x) / x in ascending powers of x², for x up to `largest_x`.

    They come from the Chebyshev series of arctan, whose coefficients have a closed form.
    """
    ratio = (math.sqrt(1 + largest_x * largest_x) - 1) / largest_x
    odd = np.arange(1, 2 * terms, 2)
    series = np.zeros(2 * terms)
    series[odd] = -2 * np.cumprod(np.full(terms, -ratio * ratio)) / (ratio * odd)
    powers = np.cumprod(np.full(2 * terms, largest_x))[odd - 1]
    return (np.polynomial.chebyshev.cheb2poly(series)[odd] / powers).tolist()


_TAN_EIGHTH_PI = math.sqrt(2) - 1
_ARCTAN = _arctan_over_x(_TAN_EIGHTH_PI, terms=12)


def polynomial(coefficients: list[float], x: Array) -> Array:
    """A polynomial's value at `x`, by Horner's rule. The coefficients are in ascending powers."""
    value = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value
