"""The weather's hours as scenarios, alone or joined by time to those of a file."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._cases.problems import announce, quoted
from tdopf_jax._cases.scenarios.fields import Scenarios
from tdopf_jax._cases.scenarios.times import Times
from tdopf_jax._cases.weather.coverage import announce_left_out
from tdopf_jax._cases.weather.meaning import scenario_field
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._errors import InputError
from tdopf_jax._grid import Grid
from tdopf_jax._physics.thermal import WEATHER, Ieee738, ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._weather.exposure import SUN, Exposure
from tdopf_jax._weather.whole_line import whole_lines

_SPAN_HOURS_AT_ONCE = 2**19
_MOST_HOURS_AT_ONCE = 64
_CELL_HOURS_KEPT = 2**21
"""How many values of a field are read ahead, since each read may unpack a large chunk of a file."""

ByHour = Callable[[Exposure, Grid, ThermalModel, Mapping[str, Array], Any], Any]
"""A function of one hour's thermal model and gridded fields.

Its last argument is the same for all the hours.
"""


def is_in_use(weather: Weather | None, file: Scenarios | None, heat: ThermalModel | None) -> bool:
    """Whether the `weather` changes anything in a run of the scenarios in `file`.

    Without files of its own, it can only add the sun to scenarios that have times and no
    irradiance, or put a floor on their wind.
    """
    if weather is not None and not isinstance(weather, Weather):
        raise InputError("weather takes a Weather, as from load_study(..., weather=files).")
    if weather is None:
        return False
    if len(weather):
        return True
    if file is None or not isinstance(heat, Ieee738):
        return False
    needs_sun = (
        weather._has_clear_sky and "irradiance" not in file.fields and file.times is not None
    )
    return needs_sun or weather._exposure.min_wind_speed > 0


@partial(jax.jit, static_argnums=(0, 1))
def _each_hour(
    function: ByHour, exposure: Exposure, grid: Grid, heat: ThermalModel, shared: Any, *hours: Any
) -> Any:
    """Map `function` over a batch of hours.

    `hours` are the scenarios' weather by branch, the gridded fields, and an array that gives the
    batch's size even if both of those are empty.
    """

    def one(by_branch: Mapping[str, Array], fields: Mapping[str, Array], _: Array) -> Any:
        changes = {heat._weather[name]: values for name, values in by_branch.items()}
        return function(exposure, grid, with_fields(heat, **changes), fields, shared)

    return jax.vmap(one)(*hours)


class WeatherScenarios(Scenarios):
    """Scenarios whose weather by branch is worked out from gridded fields, a batch at a time."""

    def __init__(
        self,
        weather: Weather,
        file: Scenarios | None,
        grid: Grid,
        heat: ThermalModel,
        max_temperature: np.ndarray,
        timezone: str | None,
        among: int,
    ) -> None:
        """It is one `among` so many members of an ensemble, which share the memory for reading."""
        weather._require_network(grid)
        spans = weather._exposure.spans
        if not len(weather):
            announce_left_out(weather._topology, grid.r, spans, cells=None)
        self.weather = weather
        self._file = file
        self._limit = max_temperature
        self._timezone = timezone or weather._timezone
        self._given = set(file.fields if file else ())
        if weather._lacks_direction and "wind_angle" not in self._given:
            heat = heat._for_undirected_wind()
        self._network = (grid, heat)
        gridded = {scenario_field(name) for name in weather._fields}
        if "wind_east" in weather._fields:
            gridded.add("wind_angle")
        if both := sorted(gridded & self._given):
            raise InputError(f"Both the weather and the scenarios give {', '.join(both)}.")
        if unused := sorted(gridded.difference(heat._weather)):
            announce(
                "The weather",
                f"its {', '.join(unused)} needs [weather] in a study file, and is not used.",
            )
        has_times = len(weather) or (file is not None and file.times is not None)
        self.has_clear_sky = bool(
            weather._has_clear_sky
            and has_times
            and "irradiance" not in self._given
            and isinstance(heat, Ieee738)
        )
        self._seconds = self._instants()
        self._batch_hours = int(
            np.clip(_SPAN_HOURS_AT_ONCE // (among * len(spans.row)), 1, _MOST_HOURS_AT_ONCE)
        )
        in_batch = among * self._batch_hours * len(spans.cells)
        batches_per_read = max(_CELL_HOURS_KEPT // in_batch, 1)
        self._hours_per_read = self._batch_hours * batches_per_read
        self._cache: dict[str, tuple[int, Any]] = {}
        from_file = file.fields if file else ()
        from_weather = [name for name in WEATHER if name in heat._weather]
        super().__init__(tuple(dict.fromkeys([*from_file, *from_weather])), len(self._seconds))

    def _instants(self) -> np.ndarray:
        """Each scenario's time in seconds since 1970, or zeros if nothing depends on the time."""
        file = self._file
        known = self.weather._seconds
        if file is None:
            return known
        if not len(known) and not self.has_clear_sky:
            return np.zeros(len(file))
        if (times := file.times) is None:
            raise InputError(
                "Scenarios are joined to the weather by time, and these have no time column."
            )
        seconds = times.instants(self._timezone)
        uncovered = np.flatnonzero(~np.isin(seconds, known))
        if len(known) and len(uncovered):
            row = uncovered[0]
            first, last = self.weather.times[[0, -1]]
            raise InputError(
                f"The weather has no hour at {quoted(times.labels[row])}, which is among the "
                f"scenarios' times. It runs from {first} to {last}."
            )
        return seconds

    @property
    def times(self) -> Times | None:
        return self._file.times if self._file else Times(self.weather.times, "", self._seconds)

    def names_gen(self, field: str, row: int) -> bool:
        return self._file is not None and self._file.names_gen(field, row)

    @cached_property
    def digest(self) -> str:
        """A hash of all the values. It reads every hour, so a missing one stops a run early."""
        digest = self.weather._digest()
        digest.update((self._file.digest if self._file else "").encode())
        for first in range(0, len(self), self._hours_per_read):
            for name, values in self._fields_from(first).items():
                if name == SUN:
                    values = self._seconds[first : first + self._hours_per_read]
                digest.update(values.tobytes())
        return digest.hexdigest()

    def settings(self) -> dict[str, object]:
        """Which fields the weather gives, for a result file to record."""
        fields = list(self.weather._fields)
        if self.has_clear_sky:
            fields.append("clear_sky")
        return {"weather": fields}

    def _cached(self, name: str, first: int, make: Callable[[], Any]) -> Any:
        """What `make` returns for the hours from `first`. Each name's latest result is kept."""
        if name not in self._cache or self._cache[name][0] != first:
            self._cache.pop(name, None)  # frees the old arrays before the new ones are made
            self._cache[name] = first, make()
        return self._cache[name][1]

    @property
    def _needs_sun(self) -> bool:
        return self.has_clear_sky or "irradiance" in self.weather._fields

    def _fields_from(self, first: int) -> dict[str, np.ndarray]:
        seconds = self._seconds[first : first + self._hours_per_read]
        found = self._cached("fields", first, partial(self.weather._by_cell, seconds))
        return {name: x for name, x in found.items() if name != SUN or self._needs_sun}

    @property
    def firsts(self) -> range:
        """The first hour of each batch.

        An hour always has the same place in the same batch, so its results repeat to the last bit.
        """
        return range(0, len(self), self._batch_hours)

    def batch(self, function: ByHour, shared: Any, first: int) -> Any:
        """The results of `function` for the batch of hours from `first`, padded to a full batch.

        JAX may still be computing them when this returns.
        """
        places = np.arange(self._batch_hours)
        offset = first % self._hours_per_read
        by_branch = {}
        if self._file is not None and (names := self._given.intersection(WEATHER)):
            given = self._file.read(first, first + self._batch_hours)
            by_branch = rows_at({name: given[name] for name in names}, places)
        fields = rows_at(self._fields_from(first - offset), offset + places)
        exposure = self.weather._exposure
        return _each_hour(function, exposure, *self._network, shared, by_branch, fields, places)

    def read(self, start: int, stop: int) -> dict[str, np.ndarray]:
        stop = min(stop, len(self))
        size = self._batch_hours
        parts = []
        for first in self.firsts[start // size : math.ceil(stop / size)]:
            compute = partial(self.batch, whole_lines, self._limit, first)
            parts.append(jax.device_get(self._cached("lines", first, compute)))
        lines = rows_at(joined(parts), start % size + np.arange(stop - start))
        from_file = self._file.read(start, stop) if self._file else {}
        return from_file | lines
