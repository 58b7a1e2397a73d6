"""Trigonometry and polynomials from plain arithmetic, which the kernels can run on SIMD lanes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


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
