"""Each span's weather in one hour, and its conductor's heat balance in that weather."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tdopf_jax._grid import Grid
from tdopf_jax._physics import weather
from tdopf_jax._physics.branch import Values
from tdopf_jax._physics.parameters import as_real, branch_parameters, conductors
from tdopf_jax._physics.thermal import Ieee738, ThermalModel
from tdopf_jax._physics.transient import Conductors
from tdopf_jax._weather.spans import Spans
from tdopf_jax._weather.sun import clear_sky, from_horizontal

SUN = "toward_sun"
"""The name of the field that holds the direction of the sun, which is one vector for all cells.

An hour that has this field and no irradiance gets the sunshine of a clear sky.
"""
BEAM = "beam"
"""That of the sun's strength above the air. With this field, the irradiance is a horizontal one."""


@dataclass(frozen=True)
class Exposure:
    """How the lines meet the gridded weather, in every hour alike."""

    spans: Spans
    wind_factor: float
    """The wind's speed at the lines' height, over its speed at the height for which it is given."""
    min_wind_speed: float


class WeatherError(NamedTuple):
    """What is added to a forecast at every span: °C, and m/s."""

    air: Array
    wind_speed: Array


class Exposed(NamedTuple):
    """Each span's heat balance and weather in one hour."""

    lines: Conductors
    weather: dict[str, Array]
    """Only the fields that the hour changes, under the names that a scenario gives them."""


def _wind(fields: Values) -> tuple[Array, tuple[Array, Array] | None]:
    """The wind's speed in each cell, and the east and north parts of a unit vector along it.

    The vector is None if the fields give no direction. From two components that are 0, it is 0.
    """
    if "wind_east" in fields:
        east = fields["wind_east"]
        north = fields["wind_north"]
        is_calm = (east == 0) & (north == 0)
        speed = jnp.sqrt(jnp.where(is_calm, 1.0, east * east + north * north))
        return jnp.where(is_calm, 0.0, speed), (east / speed, north / speed)
    if "wind_direction" in fields:
        angle = jnp.deg2rad(fields["wind_direction"])
        return fields["wind_speed"], (jnp.sin(angle), jnp.cos(angle))
    return fields["wind_speed"], None


def exposed(
    exposure: Exposure,
    grid: Grid,
    heat: ThermalModel,
    fields: Values,
    error: WeatherError | None = None,
) -> Exposed:
    """The spans in one hour's weather.

    `fields` have a value for each of `spans.cells`. Whatever they lack is taken from `heat`.
    """
    spans = exposure.spans

    def from_branches(by_branch: Array) -> Array:
        return by_branch if len(by_branch) == 1 else by_branch[spans.row]

    def from_cells(by_cell: Array) -> Array:
        return by_cell[spans.cell]

    law, by_branch = branch_parameters(grid, heat)
    parameters = {name: from_branches(values) for name, values in by_branch.items()}
    changed = {}
    if "air" in fields:
        changed["ambient"] = from_cells(fields["air"])
    if error is not None:
        changed["ambient"] = changed.get("ambient", parameters["ambient"]) + error.air
    if isinstance(heat, Ieee738):
        if BEAM in fields:
            changed["irradiance"] = from_horizontal(
                from_cells(fields["irradiance"]), fields[SUN], fields[BEAM], spans.up, spans.axis
            )
        elif "irradiance" in fields:
            changed["irradiance"] = from_cells(fields["irradiance"])
        elif SUN in fields:
            elevation = from_branches(as_real(heat.elevation))
            changed["irradiance"] = clear_sky(fields[SUN], spans.up, spans.axis, elevation)

        at_spans: Callable[[Array], Array]
        if "wind_speed" in fields or "wind_east" in fields:
            speed, direction = _wind(fields)
            wind_factor = exposure.wind_factor
            at_spans = from_cells
        else:
            speed = as_real(heat.wind_speed)
            direction = None
            wind_factor = 1.0
            at_spans = from_branches
        speed = speed * wind_factor if error is None else speed * wind_factor + error.wind_speed
        speed = jnp.maximum(speed, exposure.min_wind_speed)
        # Without the barrier, XLA would take the powers of the speed again for each span.
        powers, direction = jax.lax.optimization_barrier((weather.of_speed(speed), direction))
        parameters |= {name: at_spans(values) for name, values in powers.items()}
        changed["wind_speed"] = at_spans(speed)
        if direction is not None:
            east, north = direction
            along, across = _angle_to_line(spans.bearing, at_spans(east), at_spans(north))
            parameters["wind_direction"] = weather.direction_factor(along, across)
            changed["wind_angle"] = jnp.rad2deg(jnp.arctan2(across, along))
        elif "wind_speed" in fields:
            changed["wind_angle"] = from_branches(as_real(heat.wind_angle))

    parameters |= {name: changed[name] for name in ("ambient", "irradiance") if name in changed}
    parameters["in_service"] = jnp.ones(1, bool)
    coefficients = law.prepare(parameters, as_real(1.0))
    lines = Conductors(law, coefficients, from_branches(conductors(grid, heat).capacity))
    changed = {name: jnp.broadcast_to(values, spans.row.shape) for name, values in changed.items()}
    return Exposed(lines, changed)


def _angle_to_line(bearing: np.ndarray, east: Array, north: Array) -> tuple[Array, Array]:
    """The cosine and the sine of the angle between the wind and each span, of 0 to 90 degrees.

    Where the wind or the span has no direction, the wind is taken to blow along the line.
    """
    along = jnp.abs(east * bearing[:, 0] + north * bearing[:, 1])
    across = jnp.abs(east * bearing[:, 1] - north * bearing[:, 0])
    return jnp.where(along + across > 0, along, 1.0), across
