"""The heat balance of IEEE 738, in W per metre of one conductor.

Convection is the greatest of three formulas: forced by a low wind, forced by a high wind, and
natural. Each is split into factors that depend only on the wind, on the conductor's size, or on the
film temperature, which is the mean of the conductor's and the air's.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._physics import branch
from tdopf_jax._physics.branch import Law, Values
from tdopf_jax._physics.elementary import polynomial

_STEFAN_BOLTZMANN = 5.670374419e-8
_ZERO_CELSIUS = 273.15
_FILM_RANGE = (-60.0, 260.0)
"""The film temperatures, in °C, over which the air's properties are fitted."""
_CONDUCTIVITY = [2.424e-2, 7.477e-5, -4.407e-9]
"""The air's thermal conductivity in W/(m K), as a polynomial in the film temperature."""
_DENSITY = [1.293, -1.525e-4, 6.379e-9]
"""The air's density at 0 °C in kg/m³, as a polynomial in the elevation in metres."""

PARAMETERS = (
    "wind_low",
    "wind_high",
    "wind_direction",
    "irradiance",
    "size_low",
    "size_high",
    "size_natural",
    "radiation",
    "absorbing_width",
    "no_conductor",
)
"""What this law takes besides `branch.PARAMETERS`.

`wind_direction` is the standard's factor for the wind's angle to the line, and not an angle.
"""


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """A function of the film temperature as a polynomial, so that Newton's loop takes no powers."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=_FILM_RANGE)
    # Rounded, so that the generated kernel is the same text on every machine.
    return [float(f"{c:.6e}") for c in series.convert(kind=np.polynomial.Polynomial).coef]


def _relative_density(film: np.ndarray) -> np.ndarray:
    return 1 / (1 + 0.00367 * film)


def _forced(exponent: float) -> list[float]:
    """The film temperature's factor in a formula with this power of the Reynolds number."""

    def conductivity_times_reynolds(film: np.ndarray) -> np.ndarray:
        viscosity = 1.458e-6 * (film + 273) ** 1.5 / (film + 383.4)
        conductivity = np.polynomial.polynomial.polyval(film, _CONDUCTIVITY)
        return conductivity * (_relative_density(film) / viscosity) ** exponent

    return _fit(conductivity_times_reynolds, degree=5)


_LOW_WIND = _forced(0.52)
_HIGH_WIND = _forced(0.6)
_NATURAL = _fit(lambda film: np.sqrt(_relative_density(film)), degree=4)


def _power(base: Array, exponent: float) -> Array:
    """`base ** exponent`, with a slope of 0 rather than infinity where the base is 0.

    That suits calm air, where natural convection governs and a little wind changes nothing.
    """
    is_zero = base <= 0
    return jnp.where(is_zero, 0.0, jnp.where(is_zero, 1.0, base) ** exponent)


def of_speed(speed: Array) -> dict[str, Array]:
    """The parameters that depend on the wind's speed, which is in m/s."""
    return {"wind_low": _power(speed, 0.52), "wind_high": _power(speed, 0.6)}


def direction_factor(along: Array, across: Array) -> Array:
    """The standard's wind direction factor, which is 1 for a wind straight across the line.

    `along` and `across` are the cosine and the sine of the wind's angle to the line, which must be
    from 0 to 90 degrees.
    """
    return 1.194 - along + 0.194 * (along**2 - across**2) + 0.368 * 2 * along * across


def parameters(model: Values, has_conductor: Array) -> dict[str, Array]:
    """The `PARAMETERS`, from the fields of an `Ieee738` model.

    The wind's factors are kept apart from the conductor's. A scenario with one wind speed for all
    its branches then raises only one number to each power.
    """
    diameter = jnp.where(has_conductor, model["diameter"], 0.0)
    density = polynomial(_DENSITY, model["elevation"])
    # The angle is folded into the standard's range of 0 to 90 degrees. At either end of that range,
    # a derivative then takes the slope from inside it.
    angle = jnp.deg2rad(90 - jnp.abs(90 - model["wind_angle"] % 180))
    emissivity = jnp.where(has_conductor, model["emissivity"], 0.0)
    return {
        **of_speed(model["wind_speed"]),
        "wind_direction": direction_factor(jnp.cos(angle), jnp.sin(angle)),
        "irradiance": model["irradiance"],
        "size_low": 1.35 * _power(diameter * density, 0.52),
        "size_high": 0.754 * _power(diameter * density, 0.6),
        "size_natural": 3.645 * jnp.sqrt(density) * _power(diameter, 0.75),
        "radiation": math.pi * _STEFAN_BOLTZMANN * emissivity * diameter,
        "absorbing_width": jnp.where(has_conductor, model["absorptivity"], 0.0) * diameter,
        "no_conductor": jnp.where(has_conductor, 0.0, 1.0).astype(diameter.dtype),
    }


def _prepare(p: Values, coupled: Array) -> Values:
    """The law's coefficients. Only a heated branch with conductor data is exposed to weather."""
    exposed = branch.is_heated(p) & (p["no_conductor"] <= 0)
    direction = jnp.where(exposed, p["wind_direction"], 0.0)
    air = p["ambient"]
    inertia = p["inertia"]
    sun = jnp.where(exposed, p["irradiance"] * p["absorbing_width"], 0.0)
    return branch.prepare(p, coupled) | {
        "air": air,
        # This is the coldest that the branch can be. In a step in time it may be below the air.
        "ambient": jnp.where((inertia > 0) & (p["recent"] < air), p["recent"], air),
        "still": 1.01 * direction,
        "low": direction * jnp.where(exposed, p["wind_low"] * p["size_low"], 0.0),
        "high": direction * jnp.where(exposed, p["wind_high"] * p["size_high"], 0.0),
        "natural": jnp.where(exposed, p["size_natural"], 0.0),
        "radiation": jnp.where(exposed, p["radiation"], 0.0),
        # A step's cooling toward `recent` is written as cooling toward the air, plus a fixed gain.
        "solar": sun + inertia * (p["recent"] - air),
        # A cooling of exactly 1 turns the balance into the rated-rise law.
        "fixed_cooling": jnp.where(exposed, 0.0, 1.0).astype(direction.dtype) + inertia,
    }


def _larger(a: Array, b: Array | float) -> Array:
    """The maximum. At a tie its slope is that of `b`, where `jnp.maximum` would average the two."""
    return jnp.where(a <= b, b, a)


def cooling(temperature: Array, k: Values) -> Array:
    """The heat shed for each °C above the air, by the strongest convection and by radiation."""
    film = 0.5 * (temperature + k["air"])
    film = jnp.where(film > _FILM_RANGE[1], _FILM_RANGE[1], film)
    low = k["still"] * polynomial(_CONDUCTIVITY, film) + k["low"] * polynomial(_LOW_WIND, film)
    high = k["high"] * polynomial(_HIGH_WIND, film)
    # No solution is colder than `ambient`. More convection down there would trap Newton's method.
    below_air = k["air"] - _larger(temperature, k["ambient"])
    from_air = _larger(_larger(temperature - k["air"], below_air), 1e-6)
    natural = k["natural"] * polynomial(_NATURAL, film) * jnp.sqrt(jnp.sqrt(from_air))

    # Radiation goes as hot⁴ - air⁴, which is divided here by hot - air. Both are in kelvin.
    hot = temperature + _ZERO_CELSIUS
    air = k["air"] + _ZERO_CELSIUS
    radiation = k["radiation"] * (hot * hot + air * air) * (hot + air)
    convection = _larger(_larger(low, high), natural)
    return convection + radiation + k["fixed_cooling"]


def _rise(temperature: Array, loss: Array, k: Values) -> Array:
    # The balance is written as the gain over the cooling, not as the gain less the heat shed. In
    # that form, Newton's method has a slope to follow even in calm air.
    gain = k["heat_per_loss"] * loss + k["solar"]
    return gain / cooling(temperature, k) + (k["air"] - k["ambient"])


def _net_heat(temperature: Array, loss: Array, k: Values) -> Array:
    shed = cooling(temperature, {**k, "ambient": temperature}) * (temperature - k["air"])
    return k["heat_per_loss"] * loss + k["solar"] - shed


def as_weather(law: Law, k: Values) -> Values:
    """Any law's coefficients, rewritten as those of `IEEE_738`, the only law of the optimiser.

    The rated-rise law is this one with no weather and a fixed cooling of exactly 1.
    """
    if law == IEEE_738:
        return k
    if law != branch.RATED_RISE:
        raise NotImplementedError(f"The optimiser does not have the law {law.name}.")
    weather_terms = ("still", "low", "high", "natural", "radiation", "solar")
    no_weather = dict.fromkeys(weather_terms, jnp.zeros(()))
    return {**k, **no_weather, "air": k["ambient"], "fixed_cooling": jnp.ones(())}


IEEE_738 = Law(
    name="Ieee738",
    parameters=branch.PARAMETERS + PARAMETERS,
    prepare=_prepare,
    rise=_rise,
    cooling=cooling,
    net_heat=_net_heat,
)
