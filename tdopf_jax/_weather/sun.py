"""The sun from place and time, and what it gives a conductor."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._physics.elementary import angle_of, polynomial

_J2000 = float(np.datetime64("2000-01-01T12:00", "s").astype(int))
"""The epoch of the formulas for the sun's position, in seconds since 1970."""
_CLEAR_SKY = [-42.2391, 63.8044, -1.9220, 3.46921e-2, -3.61118e-4, 1.94318e-6, -4.07608e-9]
"""The irradiance at sea level in W/m², as a polynomial in the sun's altitude in degrees."""
_THINNER_AIR = [1.0, 1.148e-4, -1.108e-8]
"""The factor on the irradiance above sea level, as a polynomial in the elevation in metres."""
_SOLAR_CONSTANT = 1366.1
"""In W/m², at the Earth's mean distance from the sun."""
_CLOUDY = 0.22
_CLEAR = 0.8
_DIFFUSE_SHARE = [0.9511, -0.1604, 4.388, -16.638, 12.336]
"""Erbs' share of the light that is diffuse, as a polynomial in the clearness between those two."""
_LOWEST_SUN = 0.065
"""The least sine of the altitude by which a clearness is found. It would be noise below that."""
_SAMPLE_SECONDS = 600.0
_MOST_SAMPLES = 144


def toward_sun(seconds: np.ndarray) -> np.ndarray:
    """The unit vector toward the sun at each time, given in seconds since 1970 in UTC.

    Its axes turn with the Earth, as those of sphere.py do. The formulas are the Astronomical
    Almanac's short ones. Those of IEEE 738 leave out the equation of time, which is up to
    4 degrees.
    """
    days = (np.asarray(seconds, float) - _J2000) / 86400
    mean_longitude = np.deg2rad(280.461 + 0.9856474 * days)
    anomaly = np.deg2rad(357.528 + 0.9856003 * days)
    longitude = mean_longitude + np.deg2rad(1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    tilt = np.deg2rad(23.439 - 4e-7 * days)
    # The part in the equator's plane is a complex number, which the Earth's rotation turns.
    # At noon in Greenwich, its meridian faces the mean sun.
    rotation = np.exp(-1j * (mean_longitude + 2 * np.pi * days))
    equatorial = (np.cos(longitude) + 1j * np.cos(tilt) * np.sin(longitude)) * rotation
    polar = np.sin(tilt) * np.sin(longitude)
    return np.stack([equatorial.real, equatorial.imag, polar], axis=-1)


def beam_above_the_air(seconds: np.ndarray) -> np.ndarray:
    """The sun's W/m² on a surface that faces it, which vary with the Earth's distance."""
    anomaly = np.deg2rad(357.528 + 0.9856003 * (np.asarray(seconds, float) - _J2000) / 86400)
    return _SOLAR_CONSTANT / (1.00014 - 0.01671 * np.cos(anomaly)) ** 2


def above_the_air(start: np.ndarray, end: np.ndarray, up: np.ndarray) -> np.ndarray:
    """The mean W/m² on a horizontal surface with no air above it, as (interval, place)."""
    count = int(np.clip(np.ceil(np.max(end - start) / _SAMPLE_SECONDS), 1, _MOST_SAMPLES))
    total = np.zeros((len(start), len(up)))
    for share in (np.arange(count) + 0.5) / count:
        seconds = start + share * (end - start)
        beam = toward_sun(seconds) * beam_above_the_air(seconds)[:, None] / count
        # NumPy's own product would start a pool of threads beside XLA's.
        total += np.maximum(np.einsum("tk,pk->tp", beam, up), 0.0)
    return total


def _along(sun: Array, direction: np.ndarray) -> Array:
    return sun[0] * direction[:, 0] + sun[1] * direction[:, 1] + sun[2] * direction[:, 2]


def _sine_to(sun: Array, axis: np.ndarray) -> Array:
    cosine = _along(sun, axis)
    return jnp.sqrt(jnp.maximum(1 - cosine * cosine, 0.0))


def from_horizontal(
    horizontal: Array, sun: Array, beam: Array, up: np.ndarray, axis: np.ndarray
) -> Array:
    """The irradiance on each span, in W/m², given that on the ground beneath it.

    Erbs' correlation splits it. The conductor gets the diffuse part whole, and the direct part by
    its angle to the sun. `beam` is a result of `beam_above_the_air`.
    """
    sin_altitude = _along(sun, up)
    floored = jnp.maximum(sin_altitude, _LOWEST_SUN)
    clearness = jnp.minimum(horizontal / (beam * floored), _CLEAR)
    diffuse = jnp.where(
        clearness <= _CLOUDY, 1 - 0.09 * clearness, polynomial(_DIFFUSE_SHARE, clearness)
    )
    diffuse = jnp.where(sin_altitude > 0, diffuse, 1.0)
    direct_normal = jnp.minimum((1 - diffuse) * horizontal / floored, beam)
    # Light that no beam can account for is counted as diffuse.
    return horizontal + direct_normal * (_sine_to(sun, axis) - floored)


def clear_sky(sun: Array, up: np.ndarray, axis: np.ndarray, elevation: Array) -> Array:
    """The irradiance at right angles to each span, in W/m², under a clear sky.

    `sun` is a result of `toward_sun`, and `up` and `axis` are as in `Spans`.
    """
    sin_altitude = _along(sun, up)
    cos_altitude = jnp.sqrt(jnp.maximum(1 - sin_altitude * sin_altitude, 0.0))
    altitude = jnp.rad2deg(angle_of(cos_altitude, sin_altitude))
    at_sea_level = jnp.maximum(polynomial(_CLEAR_SKY, altitude), 0.0)
    beam = at_sea_level * polynomial(_THINNER_AIR, elevation)
    return beam * _sine_to(sun, axis)
