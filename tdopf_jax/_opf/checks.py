"""What a dispatch problem refuses, and why."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from tdopf_jax._errors import InputError, require_choice
from tdopf_jax._flow.solve import require_ratings
from tdopf_jax._grid import Grid
from tdopf_jax._opf.costs import Costs
from tdopf_jax._opf.formulation import OUTAGE_LIMITS
from tdopf_jax._opf.interior.program import HIGHEST_POWER
from tdopf_jax._opf.units import Units
from tdopf_jax._physics.thermal import ThermalModel, air_field, require_model
from tdopf_jax._pytree import arrays_for
from tdopf_jax._security.limits import (
    temperature_limits,
)


def require_x64() -> None:
    if jnp.result_type(float) != jnp.float64:
        raise InputError(
            'This needs 64-bit floats. Call jax.config.update("jax_enable_x64", True) before '
            "loading the case, or set JAX_ENABLE_X64=1."
        )


def outage_kinds(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """A name may hold several, with commas between them."""
    if names is None:
        return tuple(OUTAGE_LIMITS.values())
    given = [names] if isinstance(names, str) else names
    words = {word.strip().lower() for name in given for word in str(name).split(",")}
    for word in words:
        require_choice("outage limit", word, (*OUTAGE_LIMITS, "all", "none"))
    return tuple(kind for word, kind in OUTAGE_LIMITS.items() if {word, "all"} & words)


def counted(costs: Costs, units: Units) -> Costs:
    given, rows = len(costs.polynomial), units.topology.n_gen
    if given != rows:
        raise InputError(f"There are costs for {given} of {rows} units.")
    return costs


def reachable_temperatures(grid: Grid, heat: ThermalModel | None, given: Any) -> np.ndarray:
    hottest = temperature_limits(grid, heat, given)
    if heat is not None and np.all(hottest < np.min(getattr(heat, air_field(heat)))):
        raise InputError("max_temperature is below the air temperature, so nothing can keep it.")
    return hottest


def check_types(grid: Grid, costs: Costs, heat: ThermalModel | None) -> None:
    if not isinstance(grid, Grid) or not isinstance(costs, Costs):
        raise InputError(
            "A Problem takes a Grid and Costs. From a file: load_study(...).problem()."
        )
    require_model(heat)
    if grid.r.dtype != np.float64:
        raise InputError("The grid was loaded in 32 bits. Turn x64 on first, and load it again.")
    if max(costs.polynomial.shape[1], costs.q_polynomial.shape[1]) > HIGHEST_POWER + 1:
        raise InputError(f"A cost's polynomial may be of degree {HIGHEST_POWER} at most.")


def check_values(grid: Grid, costs: Costs, heat: ThermalModel | None) -> None:
    """Those that are known."""
    require_ratings(grid, heat)
    topology = grid.topology
    for low, high, applies, element in (
        ("p_min", "p_max", topology.gen_online, "generator row"),
        ("q_min", "q_max", topology.gen_online, "generator row"),
        ("v_min", "v_max", topology._live_bus, "bus row"),
    ):
        ends = getattr(grid, low), getattr(grid, high)
        if arrays_for(ends) is np and (crossed := applies & ~np.less_equal(*ends)).any():
            rows = ", ".join(str(row + 1) for row in np.flatnonzero(crossed)[:8])
            raise InputError(f"{low} is above {high} at {element} {rows} (counting from 1).")
    known = arrays_for(grid.p_min, costs.valve_e) is np
    if known and not np.isfinite(np.asarray(grid.p_min)[np.asarray(costs.valve_e) != 0]).all():
        raise InputError("A unit with valve points needs a finite p_min.")
