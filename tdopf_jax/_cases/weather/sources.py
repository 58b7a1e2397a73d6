"""One variable of one weather file, and how to read a part of it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tdopf_jax._cases.scenarios.variables import Variable
from tdopf_jax._cases.weather.axes import Hours, Places, hours_of, is_place, places_of
from tdopf_jax._cases.weather.containers import Dataset
from tdopf_jax._cases.weather.meaning import Doubt, Meaning, group_of, meaning_of
from tdopf_jax._errors import InputError

_VERSIONS = "expver"
"""ERA5's final and preliminary values lie along this axis, and each hour has one of them."""
_VALUES_AT_ONCE = 2**22
_ONLY_KELVINS = 150.0
"""No air is so hot in °C, or so cold in kelvins."""
_LONGEST_MEAN = 6 * 3600
"""In seconds. A mean over longer would hide the heat of the day, and its calm hours."""


@dataclass(frozen=True, eq=False)
class Source:
    """The file is opened again for each read."""

    dataset: Dataset
    name: str
    meaning: Meaning
    hours: Hours
    axes: tuple[str, ...]
    """The names of the grid's two axes."""
    moves: np.ndarray | None

    def read(self, hours: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The values at these hours and cells, as (hour, cell) in this package's units."""
        with self.dataset.open() as variables:
            variable = variables[self.name]
            if self.moves is None:
                found = self._in_cells(variable, hours, y, x)
            else:
                found = np.vstack([self._after_moving(variable, hour, y, x) for hour in hours])
        if not self.meaning.unit:  # which only the air may lack
            return np.where(found > _ONLY_KELVINS, found - 273.15, found)
        return self.meaning.conversion()(found)

    def _after_moving(
        self, variable: Variable, hour: int, y: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """The cells of the first hour's grid, which are NaN once a nest has left them."""
        assert self.moves is not None
        shape = [variable.data.shape[variable.dimensions.index(axis)] for axis in self.axes]
        moved = np.column_stack([y, x]) - self.moves[hour]
        inside = moved.clip(0, np.subtract(shape, 1))
        found = self._in_cells(variable, np.array([hour]), *inside.T)
        return np.where((inside == moved).all(axis=1), found, np.nan)

    def _in_cells(
        self, variable: Variable, hours: np.ndarray, y: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        """Only the box around the cells is read, for a limited number of hours at a time."""
        found = np.empty((len(hours), len(y)))
        y_span = slice(y.min(), y.max() + 1)
        x_span = slice(x.min(), x.max() + 1)
        cells_in_box = (np.ptp(y) + 1) * (np.ptp(x) + 1)
        windows = hours // max(_VALUES_AT_ONCE // cells_in_box, 1)
        for window in np.unique(windows):
            in_window = windows == window
            wanted = hours[in_window]
            first = wanted.min()
            stored = self._box(variable, slice(first, wanted.max() + 1), y_span, x_span)
            stored = stored[:, wanted - first][:, :, y - y.min(), x - x.min()]
            # fmax skips NaN, and so takes whichever of ERA5's versions has a value.
            found[in_window] = np.fmax.reduce(variable.decoded(stored))
        return found

    def _box(self, variable: Variable, *spans: slice) -> np.ndarray:
        """The stored values within spans of hours, y and x, as (version, hour, y, x).

        An axis that the variable lacks is added with a length of 1.
        """
        names = _VERSIONS, self.hours.axis, *self.axes
        wanted = dict(zip(names, (slice(None), *spans), strict=True))
        stored = np.asarray(variable.data[tuple(wanted.get(k, 0) for k in variable.dimensions)])
        kept: list[str | None] = [name for name in variable.dimensions if name in wanted]
        kept += [name for name in wanted if name not in kept]
        stored = stored.reshape(stored.shape + (1,) * (len(kept) - stored.ndim))
        return stored.transpose([kept.index(name) for name in wanted])


class Contents(NamedTuple):
    """What a dataset has that is weather, or could be."""

    sources: list[Source]
    doubts: dict[str, Doubt]
    places: Places | None
    """None if it has no source."""


def contents_of(dataset: Dataset, chosen: Mapping[str, str | bool]) -> Contents:
    """`chosen` are the study's names for the fields."""
    try:
        with dataset.open() as variables:
            meanings = {
                name: meaning_of(name, variables, chosen)
                for name, variable in variables.items()
                if _is_gridded(name, variables)
            }
            doubts = {name: each for name, each in meanings.items() if isinstance(each, Doubt)}
            known = {name: each for name, each in meanings.items() if isinstance(each, Meaning)}
            if not known:
                return Contents([], doubts, None)
            places = places_of(variables)
            hours = hours_of(variables)
            sources = []
            for name, meaning in known.items():
                if fault := _fault(variables[name], meaning, hours, places):
                    doubts[name] = Doubt((group_of(meaning.field),), fault)
                else:
                    sources.append(Source(dataset, name, meaning, hours, places.axes, places.moves))
            return Contents(sources, doubts, places)
    except InputError as error:
        if str(dataset.path) in str(error):
            raise
        raise InputError(f"{dataset.path}: {error}") from None


def _is_gridded(name: str, variables: Mapping[str, Variable]) -> bool:
    variable = variables[name]
    if not variable.is_numeric or len(variable.dimensions) < 2 or is_place(name, variable):
        return False
    return not any(each.text("bounds") == name for each in variables.values())


def _fault(variable: Variable, meaning: Meaning, hours: Hours, places: Places) -> str:
    """Why the variable cannot be used, if it cannot."""
    axes = hours.axis, *places.axes
    if lacking := [axis for axis in axes if axis is not None and axis not in variable.dimensions]:
        return f"does not vary along {lacking[0]}"
    for axis, size in zip(variable.dimensions, variable.data.shape, strict=True):
        if size != 1 and axis not in (*axes, _VERSIONS):
            return f"has {size} values along {axis}, of which only one can be used"
    steps = np.diff(hours.seconds if hours.bounds is None else hours.bounds)
    is_long = meaning.statistic == "mean" and steps.size and steps.min() > _LONGEST_MEAN
    if is_long and group_of(meaning.field) != "sun":
        return f"is a mean over {steps.min() / 3600:g} hours"
    try:
        meaning.conversion()
    except InputError as error:
        return f"cannot be converted. {str(error).removesuffix('.')}"
    return ""
