"""One scenario's values, in place of a network's own."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from tdopf_jax._cases.scenarios.fields import TRIPPED
from tdopf_jax._errors import InputError
from tdopf_jax._flow.regulation.loads import with_scaled_loads
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._physics.ranges import SWITCHES
from tdopf_jax._physics.thermal import ROOM_TEMPERATURE, WEATHER, RatedRise, ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._security.contingency import without_circuits
from tdopf_jax._weather.whole_line import FITTED

OUTPUT_LIMITS = {"p_min", "p_max"}
SCHEDULE = "gen_in_service"
_OF_GRID = ("load_p", "load_q", "static_p", "static_q", "p_min", "p_max", *SWITCHES)
INPUT_FIELDS = {
    **{name: (LEAVES[name]["axis"], LEAVES[name]["unit"]) for name in _OF_GRID},
    "circuits_out": ("branch", "1"),
    "ambient": ("branch", "degC"),
    "wind_speed": ("branch", "m/s"),
    "wind_angle": ("branch", "degree"),
    "irradiance": ("branch", "W/m2"),
}
"""The axis and the unit of each input that a run can store by scenario."""


def model_for(fields: set[str], heat: ThermalModel | None) -> ThermalModel | None:
    """A thermal model that can take these fields from the scenarios.

    Without heating, an `ambient` gets a model with no rise. Other weather that the model cannot
    take is refused. A wind with no direction blows along the lines, unless the model has an angle.
    """
    if heat is None and "ambient" in fields:
        heat = RatedRise(0.0)
    accepted = heat._weather if heat else ()
    if lacking := fields.intersection(WEATHER).difference(accepted):
        raise InputError(
            f"The scenarios give {', '.join(sorted(lacking))}, "
            "which needs the weather model: [weather] in a study file."
        )
    is_undirected = "wind_speed" in fields and "wind_angle" not in fields
    return heat._for_undirected_wind() if heat and is_undirected else heat


def in_scenario(
    grid: Grid, heat: ThermalModel | None, given: Mapping[str, Array]
) -> tuple[Grid, ThermalModel | None]:
    """The network and its thermal model, with one scenario's values in place of their own."""
    grid = grid.replace(**{name: value for name, value in given.items() if name in LEAVES})
    grid = grid.replace(**{name: given[name] > 0 for name in SWITCHES if name in given})
    if TRIPPED in given:
        grid = without_circuits(grid, given[TRIPPED])
    if given.keys() & OUTPUT_LIMITS:
        # A unit cannot be made to give more than it has.
        least = jnp.minimum(grid.p_min, grid.p_max)
        grid = grid.replace(p_min=least, gen_p=jnp.clip(grid.gen_p, least, grid.p_max))
    if (scale := given.get("load_scale")) is not None:
        grid = with_scaled_loads(grid, scale)
    if heat is None:
        return grid, None
    weather = {own: given[name] for name, own in heat._weather.items() if name in given}
    fitted = {name: given[name] for name in FITTED if name in given}
    return grid, with_fields(heat, **weather, **fitted)


def input_fields(grid: Grid, heat: ThermalModel | None) -> dict[str, tuple[str, str]]:
    """Those of `INPUT_FIELDS` that this network and its thermal model have."""
    lacking = set(WEATHER).difference(heat._weather if heat else ["ambient"])
    if not grid.topology.compound_branches:
        lacking.add("circuits_out")
    return {name: about for name, about in INPUT_FIELDS.items() if name not in lacking}


def inputs_of(grid: Grid, heat: ThermalModel | None) -> dict[str, Array]:
    """The values of its `input_fields` in one scenario."""
    weather = {"ambient": ROOM_TEMPERATURE}
    if heat is not None:
        weather = {name: getattr(heat, own) for name, own in heat._weather.items()}
    found = {name: jnp.broadcast_to(each, grid.r.shape) for name, each in weather.items()}
    found |= {name: getattr(grid, name) for name in (*_OF_GRID, "circuits_out")}
    found[SCHEDULE] = jnp.logical_and(grid.gen_in_service, grid.topology.gen_online)
    return found
