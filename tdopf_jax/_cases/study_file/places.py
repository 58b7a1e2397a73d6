"""A study file's `coordinates` and `routes`, and what its [weather] says of gridded weather."""

from pathlib import Path
from typing import Any

import numpy as np

from tdopf_jax._cases.geography.checks import announce_misfits
from tdopf_jax._cases.geography.coordinates import read_coordinates
from tdopf_jax._cases.geography.placing import check_ends, is_line, placed
from tdopf_jax._cases.geography.routes import read_routes
from tdopf_jax._cases.study import Study
from tdopf_jax._cases.study_file.section import Section
from tdopf_jax._cases.weather.gridded import NAMEABLE
from tdopf_jax._cases.weather.providers import Timing
from tdopf_jax._cases.weather.wind import WIND_AXES
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import Ieee738
from tdopf_jax._pytree import with_fields
from tdopf_jax._topology import Topology

PLACE_KEYS = ("coordinates", "routes")
_NUMBERS = "line_height", "wind_height", "min_wind_speed"
GRIDDED_KEYS = *_NUMBERS, "clear_sky", "horizontal_sun", "sun_timing", "wind_axes", "variables"


def with_places(grid: Grid, top: Section, folder: Path) -> Grid:
    """The grid with the coordinates and routes that the study file names.

    A file of coordinates replaces both the case's own coordinates and its routes. A file of routes
    alone replaces only those that it has.
    """
    topology = grid.topology
    routes = dict[int, np.ndarray]()
    coordinates = _path(top, "coordinates", folder)
    lines = _path(top, "routes", folder)
    if coordinates is None and lines is None:
        return grid
    places = np.full((topology.n_bus, 2), np.nan)
    try:
        if coordinates is not None:
            places = read_coordinates(coordinates, topology)
        elif topology._has_places:
            places = np.column_stack([topology.latitude, topology.longitude])
        if lines is not None:
            routes = read_routes(lines, topology)
            check_ends(str(lines), topology, places, routes)
    except InputError as error:
        top.problems.add(str(error))
        return grid
    if coordinates is None:
        routes = _own_routes(topology) | routes
    return with_fields(grid, topology=placed(grid, places, routes))


def _own_routes(topology: Topology) -> dict[int, np.ndarray]:
    """The case's routes, by branch row."""
    points = topology.route_points
    return {int(row): points[points[:, 0] == row, 1:] for row in np.unique(points[:, 0])}


def _path(section: Section, key: str, folder: Path) -> Path | None:
    name = section.text(key)
    return None if name is None else folder / name.replace("\\", "/")


def weather_options(weather: Section) -> dict[str, Any]:
    """The arguments for `Weather` that the [weather] table gives."""
    names = weather.table("variables", NAMEABLE)
    given = {
        **{key: weather.number(key) for key in _NUMBERS},
        **{key: weather.flag(key, True) for key in ("clear_sky", "horizontal_sun")},
        "sun_timing": weather.choice("sun_timing", list(Timing)),
        "wind_axes": weather.choice("wind_axes", WIND_AXES),
        "variables": {
            key: name is not False and names.text(key) for key, name in names.values.items()
        },
    }
    return {key: value for key, value in given.items() if value not in (None, {})}


def check_lengths(study: Study, given: np.ndarray | None, origin: str) -> None:
    """Warn of lines whose length on the map differs from their known length.

    That is the one `given` by branch, or else the case's, or else the one that the conductor
    implies.
    """
    implied = np.full(study.grid.topology.n_branch, np.nan)
    if isinstance(study.heat, Ieee738):
        implied[:] = study.heat.length
        implied[list(study.estimated)] = np.nan
    for other in (study.lengths, given):
        if other is not None:
            implied = np.where(other > 0, other, implied)
    announce_misfits(origin, study.grid, is_line(study.grid), implied)
