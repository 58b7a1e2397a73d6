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
from tdopf_jax._physics.thermal import Ieee738, RatedRise, ThermalModel, air_field, require_model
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
    shift = jnp.deg2rad(_real(grid.shift))
    given = ~jnp.isnan(model["thermal_resistance"])
    p = {name: _real(getattr(grid, name)) for name in ("r", "x", "g", "b", "tap")} | {
        "rating": _real(grid.rating) / _real(grid.rating_share),
        "shift_cos": jnp.cos(shift),
        "shift_sin": jnp.sin(shift),
        "in_service": in_service,
        "base_mva": _real(topology.base_mva),
        "ambient": model[air_field(heat)],
        "reference": model["reference"],
        "t_f": model["t_f"],
        "rise": jnp.where(given, 0.0, model["rise"]),
        "heat_per_loss": jnp.where(given, model["thermal_resistance"], 0.0) * topology.base_mva,
        "always_heated": given,
        "inertia": _real(0.0),
        "recent": _real(0.0),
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
    crowding = 1 + _real(grid.circuits_out) / _real(grid.circuits)
    return p | {"heat_per_loss": p["heat_per_loss"] * crowding}


def _real(value: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, jnp.result_type(float)))


def _model_values(heat: ThermalModel, n_branch: int) -> dict[str, Array]:
    require_model(heat)
    values = {name: _real(np.nan if v is None else v) for name, v in vars(heat).items()}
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
    return law.prepare(p | {"in_service": jnp.ones(1, bool)}, _real(1.0))


@jax.jit
def resistance(grid: Grid, heat: ThermalModel | None, temperature: Any) -> Array:
    """Each branch's resistance, in p.u., at `temperature`."""
    return branch.resistance(_real(temperature), _coefficients(grid, heat))


def ampacity(grid: Grid, heat: ThermalModel, max_temperature: Any) -> Array:
    """The steady current of a phase, in amperes, that takes each branch to `max_temperature`.

    It is 0 where the weather alone does, and NaN for a branch that does not heat or has no limit.
    A transformer's current is that of its to side.
    """
    topology = grid.topology
    if np.shape(max_temperature) not in ((), (topology.n_branch,)):
        raise InputError(f"max_temperature needs one value, or {topology.n_branch}: one a branch.")
    amperes, no_voltage = _ampacity(grid, heat, _real(max_temperature))
    unknown = concrete(no_voltage)
    if unknown is not None and unknown.any():
        names = ", ".join(topology.branch_names[row] for row in np.flatnonzero(unknown)[:8])
        raise InputError(f"Amperes need a voltage level, and baseKV is 0 at branch {names}.")
    return amperes


@jax.jit
def _ampacity(grid: Grid, heat: ThermalModel, limit: Array) -> tuple[Array, Array]:
    topology, k = grid.topology, _coefficients(grid, heat)
    heats = (k["heat_per_loss"] > 0) & jnp.isfinite(limit)
    kv = _real(grid.base_kv)[topology.to_bus]
    limit = jnp.where(heats, limit, k["ambient"])
    spare = limit - k["ambient"]
    if isinstance(heat, Ieee738):
        spare = spare * weather.cooling(limit, k) - k["solar"]
    room = heats & (spare > 0)
    squared = spare / jnp.where(room, k["heat_per_loss"] * branch.resistance(limit, k), 1.0)
    base_amperes = 1e3 * topology.base_mva / (3**0.5 * jnp.where(kv > 0, kv, 1.0))
    amperes = jnp.where(room, jnp.sqrt(jnp.where(room, squared, 1.0)) * base_amperes, 0.0)
    return jnp.where(heats & (kv > 0), amperes, jnp.nan), heats & ~(kv > 0)
