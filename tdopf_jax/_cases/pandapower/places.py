"""A net's own geodata. It is often only a drawing, so it is used only if it proves to be a map."""

import json
from typing import Any

import numpy as np

from tdopf_jax._cases.geography.checks import seems_swapped, why_not_degrees
from tdopf_jax._cases.geography.geojson import LINES, points_of
from tdopf_jax._cases.geography.placing import placed
from tdopf_jax._cases.pandapower.elements import column
from tdopf_jax._cases.pandapower.internals import Net, Table
from tdopf_jax._grid import Grid
from tdopf_jax._pytree import with_fields
from tdopf_jax._weather.sphere import route_lengths

# Geodata is a map if the median ratio of a line's length to its length there is in this range.
_LEAST_RATIO = 0.7
_MOST_RATIO = 2.5


def _geometries(table: Table, kinds: tuple[str, ...]) -> dict[int, np.ndarray]:
    """The points in a table's `geo` column, for each row whose geometry is of these kinds."""
    found: dict[int, np.ndarray] = {}
    for row, given in enumerate(table.get("geo", ())):
        try:
            points = points_of(json.loads(given) if isinstance(given, str) else given, kinds)
        except (ValueError, RecursionError):
            continue
        if points is not None:
            found[row] = points
    return found


def geography_of(net: Net, grid: Grid) -> dict[str, Any]:
    """The Study's fields for the lines' lengths, and for the places if the net has a map.

    The net's lines are the grid's first branches.
    """
    topology = grid.topology
    given = 1e3 * column(net.line, "length_km", np.nan)
    lengths = np.pad(given, (0, topology.n_branch - len(given)), constant_values=np.nan)
    places = np.full((topology.n_bus, 2), np.nan)
    routes = _geometries(net.line, LINES)
    for row, points in _geometries(net.bus, ("Point",)).items():
        places[row] = points[0]
    if np.isnan(places).all():
        return {"lengths": lengths}
    if not (why := why_not_degrees(np.vstack([places, *routes.values()]))):
        mapped = placed(grid, places, routes)
        with np.errstate(all="ignore"):
            ratios = lengths / route_lengths(mapped)
        ratio = np.median(ratios[np.isfinite(ratios)]) if np.isfinite(ratios).any() else np.nan
        if seems_swapped(mapped, lengths):
            why = "the lines' lengths fit it far better with latitude and longitude swapped"
        elif _LEAST_RATIO <= ratio <= _MOST_RATIO:
            return {"lengths": lengths, "grid": with_fields(grid, topology=mapped)}
        else:
            why = (
                f"taken as degrees, it disagrees with the lines' lengths by a factor of {ratio:.3g}"
            )
    return {"lengths": lengths, "why_no_places": f"The net's geodata is not used: {why}."}
