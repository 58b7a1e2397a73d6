"""Where and when a weather file's values are."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.scenarios.times import Times, coordinate_times
from tdopf_jax._cases.scenarios.variables import Variable
from tdopf_jax._errors import InputError
from tdopf_jax._weather.sphere import unit_vectors

_TIMES = ("valid_time", "time", "xtime")
"""The names of the time coordinate, the best first. A forecast's `time` is when it was made."""
_DEGREES = {
    "latitude": (("latitude", "lat", "xlat"), "degrees_north"),
    "longitude": (("longitude", "lon", "xlong"), "degrees_east"),
}
_SAME_PLACE = 1e-3
"""In degrees."""


class Places(NamedTuple):
    """Where the grid's cells are. The latitudes and longitudes broadcast to its two `axes`."""

    latitude: np.ndarray
    longitude: np.ndarray
    axes: tuple[str, ...]
    moves: np.ndarray | None = None
    """(hour, axis): by how many cells a nest has moved since its first hour, if it moves."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.latitude.shape, self.longitude.shape)

    @property
    def is_regular(self) -> bool:
        """Whether its axes run north and east."""
        return bool(np.ptp(self.latitude, axis=1).max() + np.ptp(self.longitude, axis=0).max() == 0)

    def is_like(self, other: "Places") -> bool:
        if self.shape != other.shape:
            return False
        north = self.latitude - other.latitude
        east = (self.longitude - other.longitude + 180) % 360 - 180
        return bool(np.abs(north).max() < _SAME_PLACE and np.abs(east).max() < _SAME_PLACE)

    def up(self, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The unit vectors from the Earth's centre to these cells."""
        north, east = np.broadcast_arrays(self.latitude, self.longitude)
        return unit_vectors(north[y, x], east[y, x])


def is_place(name: str, variable: Variable) -> bool:
    return any(_gives(word, name, variable) for word in _DEGREES)


def _gives(word: str, name: str, variable: Variable) -> bool:
    usual, unit = _DEGREES[word]
    return name.lower() in usual or variable.text("units") == unit


def places_of(variables: Mapping[str, Variable]) -> Places:
    coordinates = []
    for word in _DEGREES:
        candidates = [each for name, each in variables.items() if _gives(word, name, each)]
        if not candidates or not candidates[0].is_numeric:
            raise InputError(f"it has no {word}. A projected grid needs one for each cell.")
        coordinates.append(candidates[0])
    # With a third dimension, the places are taken at the first time.
    north, east = (
        each.decoded(np.asarray(each.data[0] if each.data.ndim == 3 else each.data[...]))
        for each in coordinates
    )
    axes, east_axes = (each.dimensions[-2:] for each in coordinates)
    is_regular = north.ndim == east.ndim == 1 and axes != east_axes
    if is_regular:
        north = north[:, None]
        east = east[None]
        axes = axes + east_axes
    is_grid = is_regular or (north.ndim == 2 and axes == east_axes)
    if not is_grid or min(np.broadcast_shapes(north.shape, east.shape)) < 2:
        raise InputError("its places are no grid of at least two cells each way.")
    if not (np.abs(north) <= 90).all() or not (np.abs(east) <= 360).all():
        raise InputError("its latitudes and longitudes are missing, or are not degrees.")
    places = Places(north, east, axes)
    return _with_moves(places, coordinates) if coordinates[0].data.ndim == 3 else places


def _with_moves(places: Places, coordinates: list[Variable]) -> Places:
    """A nest of WRF's may follow a storm, by whole cells."""
    middle = np.array(places.shape) // 2
    north, east = (each.decoded(np.asarray(each.data[:, *middle])) for each in coordinates)
    if max(np.ptp(north), np.ptp(east)) < _SAME_PLACE:
        return places
    moves = []
    for own_north, own_east in zip(north, east, strict=True):
        apart = np.hypot(places.latitude - own_north, places.longitude - own_east)
        if not apart.min() < _SAME_PLACE:
            raise InputError("its grid moves too far between its hours. Keep fewer of them.")
        moves.append(np.unravel_index(apart.argmin(), apart.shape) - middle)
    return places._replace(moves=np.array(moves))


class Hours(NamedTuple):
    seconds: np.ndarray
    """Since 1970."""
    axis: str | None
    """None for a single hour."""
    bounds: np.ndarray | None = None
    """(hour, 2): when each one's mean or sum begins and ends, if the file says."""


def hours_of(variables: Mapping[str, Variable]) -> Hours:
    by_word = {name.lower(): each for name, each in variables.items()}
    words = [
        word for word in _TIMES if word in by_word and " since " in by_word[word].text("units")
    ]
    if not words and "Times" in variables and variables["Times"].is_text:  # as WRF writes them
        labels = [each.replace("_", "T") for each in variables["Times"].labels()]
        return Hours(Times.of([labels], "").instants("UTC"), variables["Times"].dimensions[0])
    if not words:
        raise InputError("it has no time with units such as 'hours since 2026-01-01'.")
    if "step" in by_word and words[0] != "valid_time":
        raise InputError("it is a forecast with steps, and has no valid_time.")
    variable = by_word[words[0]]
    axes = [k for k, size in zip(variable.dimensions, variable.data.shape, strict=True) if size > 1]
    if len(axes) > 1:
        raise InputError(
            f"it has several forecasts, along {axes[0]}. Keep one value for each hour."
        )

    def seconds_of(counts: Variable) -> np.ndarray:
        times = coordinate_times(counts.labels(), variable.text("units"), variable.text("calendar"))
        if not len(times.labels):
            raise InputError("it has no hours.")
        return times.instants("UTC")

    seconds = seconds_of(variable)
    bounds = variables.get(variable.text("bounds"))
    has_bounds = bounds is not None and bounds.data.size == 2 * len(seconds)
    return Hours(
        seconds=seconds,
        axis=axes[0] if axes else None,
        bounds=np.sort(seconds_of(bounds).reshape(-1, 2)) if bounds and has_bounds else None,
    )
