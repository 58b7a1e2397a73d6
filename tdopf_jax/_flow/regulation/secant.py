"""The secant rule by which a continuous regulator learns the effect of its own moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_MOST_CHANGE = 4.0
"""The factor by which one pass may change a slope. A neighbour's move can mislead the secant."""
_LEAST_SLOPE = 0.01
_MOST_SLOPE = 3.0


class Secant(NamedTuple):
    """By regulator or group. Errors and moves are in one unit, so that the first slope is 1."""

    slope: Array
    """By how much a unit of move lowers the error."""
    error: Array
    """That of the last pass. It is NaN if it says nothing of the slope."""
    move: Array
    """The move that followed."""

    @classmethod
    def first(cls, count: int) -> "Secant":
        return cls(slope=jnp.ones(count), error=jnp.full(count, jnp.nan), move=jnp.zeros(count))

    def slope_given(self, error: Array, least_move: Array) -> Array:
        """The slope, now that the last move has left this error. A tiny move shows only noise."""
        is_known = jnp.isfinite(self.error - error) & (jnp.abs(self.move) > least_move)
        measured = (self.error - error) / jnp.where(is_known, self.move, 1.0)
        bounded = jnp.clip(measured, self.slope / _MOST_CHANGE, self.slope * _MOST_CHANGE)
        return jnp.where(is_known, jnp.clip(bounded, _LEAST_SLOPE, _MOST_SLOPE), self.slope)
