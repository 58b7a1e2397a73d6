"""How the files' wind is taken to the lines: from its own height, and from its own axes."""

import numpy as np

from tdopf_jax._cases.weather.gridded import USUAL_HEIGHT, Gridded
from tdopf_jax._errors import InputError
from tdopf_jax._topology import Topology
from tdopf_jax._weather import sphere
from tdopf_jax._weather.cells import OUTSIDE, Cells

WIND_AXES = "earth", "grid"
_SHEAR = 1 / 7
"""The wind grows as this power of the height, which is usual over open land."""
_SKEWED = np.cos(np.deg2rad(0.5))
"""The cosine of the angle from east beyond which it matters which axes a wind is along."""


def height_factor(wind_height: float | None, line_height: float | None) -> float:
    """The wind's speed at the lines' height, over its speed at the height of the files."""
    if not wind_height:
        return 1.0
    return float(((line_height or min(wind_height, USUAL_HEIGHT)) / wind_height) ** _SHEAR)


def follows_grid_axes(
    gridded: Gridded, cells: Cells, topology: Topology, wind_axes: str | None
) -> bool:
    """Whether the files give the wind along their grid's axes, and not east and north."""
    directed = [each for name, each in gridded.winds.items() if name != "wind_speed"]
    if gridded.places.is_regular or not directed:
        return False
    if wind_axes:
        return wind_axes == "grid"
    said = {source.meaning.follows_grid_axes for each in directed for source in each.sources}
    if len(said) == 1 and None not in said:
        return True in said
    _, places, _ = sphere.segments(topology)
    cell = cells.at(places)
    inside = cell != OUTSIDE
    east = sphere.eastward(places[inside])
    x_axis = cells.x_axis(cell[inside], east)
    if ((x_axis * east).sum(-1) < _SKEWED).any():
        raise InputError(
            f"The weather's grid is projected, and {directed[0]} does not say for certain "
            "whether its wind is along the grid's axes, as HRRR's and WRF's are. Under "
            '[weather], give wind_axes = "grid" or "earth".'
        )
    return False
