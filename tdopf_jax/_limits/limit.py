"""One kind of limit as it is measured in one state, and what a kind is told of that state."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._flow import Flow
from tdopf_jax._grid import Grid
from tdopf_jax._limits.loading import energised, safe_sqrt
from tdopf_jax._limits.tolerances import FEASIBLE
from tdopf_jax._pytree import AnyArray, arrays_for, concrete

UPPER = 0
LOWER = 1
"""The two sides of a limit. For a branch's rating they are its from end and its to end."""


class Margin(NamedTuple):
    """The p.u. by which a kind's bounds are moved inward. A negative margin widens a limit.

    Each array has a row for the intact network, and one for any state after an outage.
    """

    low: AnyArray
    high: AnyArray

    def in_state(self, after_outage: AnyArray | bool) -> tuple[AnyArray, AnyArray]:
        """By row. `after_outage` may be an array by state, with a last axis of length 1."""
        xp = arrays_for(self, after_outage)
        low, high = (xp.where(after_outage, each[1], each[0]) for each in self)
        return low, high


class Limit(NamedTuple):
    """A quantity and its bounds, by row and in p.u. An infinite bound is no bound."""

    value: Array
    low: Array | None
    high: Array
    squared: Array | None = None
    """The value's square, if that is what was computed. A sweep then needs no square roots."""
    at_ends: list[Array] | None = None
    """If the value is the greater of those at a branch's two ends, the square of each."""

    def excess(self) -> Array:
        """By how much the limit is broken. It is negative inside the limit."""
        over = self.value - self.high
        return over if self.low is None else jnp.maximum(over, self.low - self.value)

    def sides(self) -> tuple[Array, Array]:
        """The excess on each side. Both are smooth, and `excess` is the greater of them."""
        if self.at_ends is not None:
            at_from, at_to = self.at_ends
            return safe_sqrt(at_from) - self.high, safe_sqrt(at_to) - self.high
        over = self.value - self.high
        under = jnp.full_like(over, -jnp.inf) if self.low is None else self.low - self.value
        return over, under

    def broken(self) -> Array:
        if self.squared is not None:
            return self.squared > (self.high + FEASIBLE) ** 2
        return self.excess() > FEASIBLE

    def nearest_bound(self) -> Array:
        if self.low is None:
            return self.high
        return jnp.where(self.value - self.high >= self.low - self.value, self.high, self.low)

    def only(self, holds: AnyArray | bool) -> "Limit":
        """With no bounds in the rows where it does not hold."""
        low = None if self.low is None else jnp.where(holds, self.low, -jnp.inf)
        return self._replace(low=low, high=jnp.where(holds, self.high, jnp.inf))

    def narrowed(self, at_low: AnyArray, at_high: AnyArray) -> "Limit":
        """With its bounds moved inward by these margins."""
        low = None if self.low is None else self.low + at_low
        return self._replace(low=low, high=self.high - at_high)


@dataclass(frozen=True, kw_only=True)
class Scope:
    """What holds in one state, apart from its power flow."""

    grid: Grid
    """The network after the outage, with the ratings and the voltage band that hold there."""
    after_outage: Array | bool
    flow_limit: str
    outage_rating: str
    max_temperature: Array | None
    set_points: bool
    """Whether to check scheduled outputs and held voltages. A dispatch bounds them as controls."""
    stops_at_p: Array | bool | None = None
    """Whether governors stop at their limits in this state, so that those cannot be broken. It is
    None unless a dispatch counts on governors."""
    stops_at_q: Array | bool | None = None
    """The same for units that stop at their reactive limits."""
    awaits_action: bool = False
    """Whether temperatures are also limited in the time before the operator acts."""
    intact: Flow | None = None
    """The power flow before the outage, if a kind needs it."""

    @property
    def base(self) -> float:
        return self.grid.topology.base_mva

    def running(self, flow: Flow) -> Array:
        """By generator, whether it is in service at a bus that is supplied."""
        topology = self.grid.topology
        in_service = jnp.asarray(self.grid.gen_in_service).astype(bool) & topology.gen_online
        return in_service & energised(self.grid, flow)[topology.gen_bus]


def may_be_finite(*bounds: AnyArray) -> bool:
    """Whether any of these bounds is a limit. One that JAX is tracing may be."""
    known = concrete(bounds)
    return known is None or bool(np.isfinite(known).any())
