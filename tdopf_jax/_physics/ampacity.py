"""The current that takes a branch to its temperature limit, in the end or in a given time."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._physics.branch import resistance
from tdopf_jax._physics.parameters import as_real, conductors, require_transient
from tdopf_jax._physics.thermal import ThermalModel
from tdopf_jax._physics.transient import Conductors
from tdopf_jax._pytree import Numbers, concrete

_NEWTON_STEPS = 5


class Heated(Protocol):
    """A result that has branch temperatures, such as a `Flow`."""

    @property
    def temperature(self) -> Array: ...


@as_one_step
def ampacity(
    grid: Grid,
    heat: ThermalModel,
    max_temperature: ArrayLike,
    *,
    start: Heated | Numbers | None = None,
    after: ArrayLike | None = None,
) -> Array:
    """The current of a phase, in amperes, that takes each branch to `max_temperature`.

    It is 0 where even no current would, and NaN for a branch that does not heat or has no limit.
    A transformer's current is that of its to side.

    Args:
        grid: The network.
        heat: Its thermal model.
        max_temperature: In °C, for all branches or for each.
        start: A `Flow`, or temperatures in °C, from which a short-term rating begins.
        after: The seconds after which the limit is reached. Without it, the current is steady.
    """
    topology = grid.topology
    initial: Any = getattr(start, "temperature", start)
    for name, value in (("max_temperature", max_temperature), ("start", initial)):
        if np.shape(value) not in ((), (topology.n_branch,)):
            raise InputError(f"{name} needs one value, or {topology.n_branch}: one a branch.")
    if (start is None) != (after is None):
        raise InputError("A short-term rating needs both start and after.")
    if after is not None:
        require_transient(grid, heat, after, "after")
        if concrete(after) == 0:
            raise InputError("after must be more than 0: in no time, no current heats a branch.")
        initial = as_real(initial)
        after = as_real(after)
    amperes, lacks_base_kv = _ampacity(grid, heat, as_real(max_temperature), initial, after)
    lacking = concrete(lacks_base_kv)
    if lacking is not None and lacking.any():
        names = topology._some_branch_names(lacking)
        raise InputError(f"Amperes need a voltage level, and baseKV is 0 at branch {names}.")
    return amperes


@jax.jit
def _ampacity(
    grid: Grid, heat: ThermalModel, limit: Array, start: Array | None, seconds: Array | None
) -> tuple[Array, Array]:
    """Each branch's amperes, and a mask of the branches that lack the base voltage for them."""
    topology = grid.topology
    lines = conductors(grid, heat)
    k = lines.coefficients
    kv = as_real(grid.base_kv)[topology.to_bus]
    has_ampacity = (k["heat_per_loss"] > 0) & jnp.isfinite(limit)
    limit = jnp.where(has_ampacity, limit, k["ambient"])

    # In the steady state, the current supplies the heat that the branch sheds at its limit.
    joule_gain = jnp.where(has_ampacity, k["heat_per_loss"] * resistance(limit, k), 1.0)
    net_heat_unloaded, _ = lines.net_heat(limit, jnp.zeros_like(limit))
    squared = -net_heat_unloaded / joule_gain
    if start is not None and seconds is not None:
        start = jnp.where(has_ampacity, start, limit)
        squared = _short_term(
            lines, start=start, limit=limit, seconds=seconds, steady=squared, joule_gain=joule_gain
        )

    is_too_hot = squared <= 0
    base_amperes = 1e3 * topology.base_mva / (3**0.5 * jnp.where(kv > 0, kv, 1.0))
    current = jnp.sqrt(jnp.where(is_too_hot, 1.0, squared))
    amperes = jnp.where(is_too_hot, 0.0, current * base_amperes)
    amperes = jnp.where(has_ampacity & (kv > 0), amperes, jnp.nan)
    return amperes, has_ampacity & ~(kv > 0)


def _short_term(
    lines: Conductors,
    *,
    start: Array,
    limit: Array,
    seconds: Array,
    steady: Array,
    joule_gain: Array,
) -> Array:
    """The squared current, in p.u., that takes each branch from `start` to `limit` in `seconds`.

    `steady` is the squared current of the steady rating, and `joule_gain` the heat that one unit of
    squared current makes at the limit. Newton's method starts from the current that one implicit
    Euler step would allow.
    """

    def reached_with(squared: Array) -> Array:
        return lines.warmed(start, squared, seconds)

    def improve(_: int, squared: Array) -> Array:
        reached, slope = jax.jvp(reached_with, (squared,), (jnp.ones_like(squared),))
        return squared + (limit - reached) / jnp.where(slope > 0, slope, 1.0)

    heat_stored = lines.capacity * (limit - start) / seconds
    return jax.lax.fori_loop(0, _NEWTON_STEPS, improve, steady + heat_stored / joule_gain)
