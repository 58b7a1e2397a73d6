"""Turns a grid and a thermal model into a branch law and the parameters that it takes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._errors import Argument, InputError
from tdopf_jax._grid import BRANCH_SHUNTS, Grid
from tdopf_jax._physics import branch
from tdopf_jax._physics.branch import Law
from tdopf_jax._physics.thermal import (
    USUAL_TIME_CONSTANT,
    RatedRise,
    ThermalModel,
    require_model,
)
from tdopf_jax._physics.transient import Conductors
from tdopf_jax._pytree import Numbers, concrete

_SHORTEST_TIME_CONSTANT = 1e-9
"""In seconds. A step in time divides by the time constant, so it cannot be 0."""


def branch_parameters(grid: Grid, heat: ThermalModel | None) -> tuple[Law, dict[str, Array]]:
    """The thermal model's law, and the parameters of the grid's branches under it.

    Each parameter has one value, or one for each branch. A single value is not copied to every
    branch, because a batch may hold millions of scenarios.
    """
    topology = grid.topology
    heat = RatedRise(0.0) if heat is None else heat
    model = _model_values(heat, topology.n_branch)
    in_service = jnp.asarray(grid.in_service).astype(bool)
    if not topology._live_branch.all():
        in_service &= topology._live_branch
    shift = jnp.deg2rad(as_real(grid.shift))
    has_thermal_resistance = ~jnp.isnan(model["thermal_resistance"])
    p = {name: as_real(getattr(grid, name)) for name in ("r", "x", *BRANCH_SHUNTS, "tap")}
    p |= {
        "rating": as_real(grid.rating) / as_real(grid.rating_share),
        "shift_cos": jnp.cos(shift),
        "shift_sin": jnp.sin(shift),
        "in_service": in_service,
        "base_mva": as_real(topology.base_mva),
        "ambient": model[heat._weather["ambient"]],
        "reference": model["reference"],
        "t_f": model["t_f"],
        "rise": jnp.where(has_thermal_resistance, 0.0, model["rise"]),
        "heat_per_loss": (
            jnp.where(has_thermal_resistance, model["thermal_resistance"], 0.0) * topology.base_mva
        ),
        "always_heated": has_thermal_resistance,
        "inertia": as_real(0.0),
        "recent": as_real(0.0),
    }
    p |= heat._own_parameters(model, p)
    return heat._law, _on_remaining_circuits(grid, p)


def _on_remaining_circuits(grid: Grid, p: dict[str, Array]) -> dict[str, Array]:
    """The parameters, adjusted for branches of several circuits of which some have tripped.

    A thermal model describes a branch with all its circuits. After a trip, fewer circuits must
    shed the loss, so the same loss heats them more.
    """
    if not grid.topology.compound_branches:
        return p
    all_over_remaining = 1 + as_real(grid.circuits_out) / as_real(grid.circuits)
    return p | {"heat_per_loss": p["heat_per_loss"] * all_over_remaining}


def as_real(value: Numbers) -> Array:
    """The value as an array of JAX's default float type, with at least one axis."""
    return jnp.atleast_1d(jnp.asarray(value, jnp.result_type(float)))


def _model_values(heat: ThermalModel, n_branch: int) -> dict[str, Array]:
    """The model's fields as arrays whose shapes have been checked. A field that is None is NaN."""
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
    """The law's steady coefficients, with every branch taken to be closed."""
    law, p = branch_parameters(grid, heat)
    return law.prepare(p | {"in_service": jnp.ones(1, bool)}, as_real(1.0))


@jax.jit
def resistance(grid: Grid, heat: ThermalModel | None, temperature: Numbers) -> Array:
    """Each branch's resistance, in p.u., at `temperature`."""
    return branch.resistance(as_real(temperature), _coefficients(grid, heat))


def conductors(grid: Grid, heat: ThermalModel) -> Conductors:
    """What is needed to follow the branches' temperatures through time.

    The capacity is NaN for a conductor whose heat capacity the model does not give.
    """
    model = _model_values(heat, grid.topology.n_branch)
    coefficients = _coefficients(grid, heat)
    given = model["time_constant"]
    time_constant = jnp.where(jnp.isnan(given), USUAL_TIME_CONSTANT, given)
    time_constant = jnp.maximum(time_constant, _SHORTEST_TIME_CONSTANT)
    return Conductors(heat._law, coefficients, heat._capacity(model, coefficients, time_constant))


def _is_duration(seconds: ArrayLike) -> bool:
    """Whether this is one number, 0 or more. Of a traced value only the shape can be checked."""
    known = concrete(seconds)
    if np.ndim(seconds):
        return False
    return known is None or bool(known.dtype.kind in "fiu" and known >= 0)


def require_transient(grid: Grid, heat: ThermalModel | None, seconds: ArrayLike, name: str) -> None:
    """Raise `InputError` unless the temperatures can be followed for so many `seconds`.

    `name` is the argument that gave the seconds. Values that are being traced are not checked.
    """
    if not _is_duration(seconds):
        raise InputError(
            Argument(name), f" must be a number of seconds, 0 or more, not {seconds!r}."
        )
    if heat is None:
        raise InputError(Argument(name), " needs a thermal model: give a rise or the weather.")
    r = concrete(grid.r)
    may_heat = True if r is None else r > 0
    lacking = np.broadcast_to(heat._lacks_capacity() & may_heat, grid.r.shape)
    if lacking.any():
        names = grid.topology._some_branch_names(lacking)
        raise InputError(
            f"Temperatures through time need each conductor's heat_capacity, in J/(m K), and "
            f"branch {names} has none. Give it, or name a standard conductor in the study file."
        )
