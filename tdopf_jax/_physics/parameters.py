"""From a grid and a thermal model to a law and its parameters."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._physics import branch, weather
from tdopf_jax._physics.branch import Law
from tdopf_jax._physics.thermal import (
    USUAL_TIME_CONSTANT,
    Ieee738,
    RatedRise,
    ThermalModel,
    air_field,
    require_model,
)
from tdopf_jax._physics.transient import Conductors
from tdopf_jax._pytree import concrete


def branch_parameters(grid: Grid, heat: ThermalModel | None) -> tuple[Law, dict[str, Array]]:
    """Each parameter has one value, or one a branch. Scalars stay scalars: a batch may hold
    millions of them.
    """
    topology = grid.topology
    model = _model_values(RatedRise(0.0) if heat is None else heat, topology.n_branch)
    in_service = jnp.asarray(grid.in_service).astype(bool)
    if not topology._live_branch.all():
        in_service &= topology._live_branch
    shift = jnp.deg2rad(as_real(grid.shift))
    given = ~jnp.isnan(model["thermal_resistance"])
    p = {name: as_real(getattr(grid, name)) for name in ("r", "x", "g", "b", "tap")} | {
        "rating": as_real(grid.rating) / as_real(grid.rating_share),
        "shift_cos": jnp.cos(shift),
        "shift_sin": jnp.sin(shift),
        "in_service": in_service,
        "base_mva": as_real(topology.base_mva),
        "ambient": model[air_field(heat)],
        "reference": model["reference"],
        "t_f": model["t_f"],
        "rise": jnp.where(given, 0.0, model["rise"]),
        "heat_per_loss": jnp.where(given, model["thermal_resistance"], 0.0) * topology.base_mva,
        "always_heated": given,
        "inertia": as_real(0.0),
        "recent": as_real(0.0),
    }
    if not isinstance(heat, Ieee738):
        return branch.RATED_RISE, _on_remaining_circuits(grid, p)

    conductor = (model["diameter"] > 0) & (model["length"] > 0)
    metres = 3 * jnp.where(conductor, model["length"], 1) * jnp.where(conductor, model["bundle"], 1)
    p["rise"] = jnp.where(conductor, 0.0, p["rise"])
    p["heat_per_loss"] = jnp.where(conductor, 1e6 * topology.base_mva / metres, p["heat_per_loss"])
    p["always_heated"] = given | conductor
    return weather.IEEE_738, _on_remaining_circuits(grid, p) | weather.parameters(model, conductor)


def _on_remaining_circuits(grid: Grid, p: dict[str, Array]) -> dict[str, Array]:
    """A thermal model describes a row with all its circuits. Fewer shed the loss after a trip."""
    if not grid.topology.compound_branches:
        return p
    crowding = 1 + as_real(grid.circuits_out) / as_real(grid.circuits)
    return p | {"heat_per_loss": p["heat_per_loss"] * crowding}


def as_real(value: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, jnp.result_type(float)))


def _model_values(heat: ThermalModel, n_branch: int) -> dict[str, Array]:
    require_model(heat)
    values = {name: as_real(np.nan if v is None else v) for name, v in vars(heat).items()}
    for name, value in values.items():
        if value.shape not in ((1,), (n_branch,)):
            raise InputError(
                f"{name} needs one value, or one for each of the {n_branch} branches, not shape "
                f"{value.shape}. For a batch of scenarios use jax.vmap."
            )
    return values


def _coefficients(grid: Grid, heat: ThermalModel | None) -> branch.Values:
    """Of every branch as if it were closed."""
    law, p = branch_parameters(grid, heat)
    return law.prepare(p | {"in_service": jnp.ones(1, bool)}, as_real(1.0))


@jax.jit
def resistance(grid: Grid, heat: ThermalModel | None, temperature: Any) -> Array:
    """Each branch's resistance, in p.u., at `temperature`."""
    return branch.resistance(as_real(temperature), _coefficients(grid, heat))


def conductors(grid: Grid, heat: ThermalModel) -> Conductors:
    """The capacity is NaN for a conductor whose own is not known."""
    model, (law, _) = _model_values(heat, grid.topology.n_branch), branch_parameters(grid, heat)
    lag, k = model["time_constant"], _coefficients(grid, heat)
    capacity = jnp.maximum(jnp.where(jnp.isnan(lag), USUAL_TIME_CONSTANT, lag), 1e-9)
    if isinstance(heat, Ieee738):
        own = jnp.where(model["heat_capacity"] > 0, model["heat_capacity"], jnp.nan)
        capacity = jnp.where(k["fixed_cooling"] > 0, capacity, own)
    return Conductors(law, k, capacity)


def require_transient(grid: Grid, heat: ThermalModel | None, seconds: Any, name: str) -> None:
    """Of what is known. `name` is the argument that gave the `seconds`."""
    known = concrete(seconds)
    if np.ndim(seconds) or not (known is None or (known.dtype.kind in "fiu" and known >= 0)):
        raise InputError(f"{name} must be a number of seconds, 0 or more, not {seconds!r}.")
    if heat is None:
        raise InputError(f"{name} needs a thermal model: give a rise or the weather.")
    if not isinstance(heat, Ieee738):
        return
    capacity = np.nan if heat.heat_capacity is None else heat.heat_capacity
    values = [concrete(each) for each in (grid.r, heat.diameter, heat.length, capacity)]
    positive = [True if each is None else each > 0 for each in values]
    lacking = np.broadcast_to(
        positive[0] & positive[1] & positive[2] & ~np.array(positive[3]), grid.r.shape
    )
    if lacking.any():
        names = ", ".join(grid.topology.branch_names[row] for row in np.flatnonzero(lacking)[:8])
        raise InputError(
            f"Temperatures through time need each conductor's heat_capacity, in J/(m K), and "
            f"branch {names} has none. Give it, or name a standard conductor in the study file."
        )
