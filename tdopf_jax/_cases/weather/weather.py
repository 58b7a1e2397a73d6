"""`Weather`: gridded files, laid along the lines of a network."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tdopf_jax._cases.problems import Problems, some
from tdopf_jax._cases.scenarios.dates import zone_named
from tdopf_jax._cases.weather.coverage import announce_left_out
from tdopf_jax._cases.weather.field import as_label
from tdopf_jax._cases.weather.gridded import NAMEABLE, Hints, members_in
from tdopf_jax._cases.weather.meaning import scenario_field
from tdopf_jax._cases.weather.providers import Timing
from tdopf_jax._cases.weather.wind import WIND_AXES, follows_grid_axes, height_factor
from tdopf_jax._errors import Argument, InputError, require_choice, require_count
from tdopf_jax._flow.memory import make_room_for_code
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ranges import as_measured, is_implausible, require_number, why_implausible
from tdopf_jax._physics.thermal import ThermalModel, require_model
from tdopf_jax._pytree import Numbers, with_fields
from tdopf_jax._weather import sphere
from tdopf_jax._weather.cells import Cells
from tdopf_jax._weather.exposure import BEAM, SUN, Exposure
from tdopf_jax._weather.spans import spans_of
from tdopf_jax._weather.sun import beam_above_the_air, toward_sun
from tdopf_jax._weather.whole_line import whole_lines

Files = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

NO_PLACES = "The weather needs the buses' places: give coordinates in a study file."


class Weather:
    """The weather of each hour along each line, from gridded files that are read in slices.

    `load_study` makes one with a study's own settings. `sweep`, `opf_series` and `line_ratings`
    take it as `weather`, and `heat` gives one hour's thermal model to your own JAX code.

    Args:
        files: One path or several, of NetCDF, GRIB or a ZIP archive of those. With none, it has
            only the sun, at the times of the scenarios.
        grid: A network whose buses have places.
        line_height: In metres. The wind is scaled to it. Without it, a wind from above 10 m is
            scaled down to that, and none is scaled up.
        min_wind_speed: In m/s, a floor on the wind.
        clear_sky: Whether the sun follows from place and time where no file gives it.
        horizontal_sun: False takes the files' sunlight as falling squarely on each conductor.
        timezone: That of the scenarios' times that have no offset, such as `Europe/Berlin`.
        variables: For files that do not say enough, the variable that has each of `air`,
            `wind_east`, `wind_north`, `wind_speed`, `wind_direction` and `irradiance`. False leaves
            the air, the wind or the sun to the study.
        wind_height: For such files, in metres.
        wind_axes: For such files, whether a wind's direction is by the `earth` or the `grid`.
        sun_timing: For such files, what time each value of sunlight is for: `instant`,
            `hour-before`, `step-before`, `step-around`, `step-after`, `six-hourly`,
            `since-midnight`, `since-start` or `bounds`.
    """

    def __init__(
        self,
        files: Files,
        grid: Grid,
        *,
        line_height: float | None = None,
        min_wind_speed: float = 0.0,
        clear_sky: bool = True,
        horizontal_sun: bool = True,
        timezone: str | None = None,
        variables: Mapping[str, str | bool] | None = None,
        wind_height: float | None = None,
        wind_axes: str | None = None,
        sun_timing: str | None = None,
    ) -> None:
        require_number("line_height", line_height)
        require_number("wind_height", wind_height)
        require_number("min_wind_speed", min_wind_speed)
        require_choice("wind_axes", wind_axes or "earth", WIND_AXES)
        require_choice("sun_timing", sun_timing or Timing.INSTANT, list(Timing))
        for name in variables or ():
            require_choice("field of the weather", name, NAMEABLE)
        zone_named(timezone)
        make_room_for_code()  # each weather compiles programs of its own
        topology = grid.topology
        self._topology = topology
        self._timezone = timezone
        if not topology._has_places:
            raise InputError(NO_PLACES)
        if isinstance(files, str | os.PathLike):
            files = [files]
        self._hints = Hints(
            variables=variables or {},
            line_height=line_height,
            wind_height=wind_height,
            sun_timing=Timing(sun_timing) if sun_timing else None,
            horizontal_sun=bool(horizontal_sun),
        )
        paths = [Path(each) for each in files]
        self._ensemble = members_in(paths, self._hints) if paths else []
        self._gridded = self._ensemble[0] if paths else None
        self._fields = self._gridded.fields if self._gridded else {}
        self._seconds = self._gridded.seconds if self._gridded else np.zeros(0)
        self._has_clear_sky = bool(clear_sky) and "irradiance" not in self._fields
        cells = None
        wind_factor = 1.0
        self._is_turned = False
        if (gridded := self._gridded) is not None:
            cells = Cells(gridded.places.latitude, gridded.places.longitude)
            wind_factor = height_factor(gridded.wind_height, line_height)
            self._is_turned = follows_grid_axes(gridded, cells, topology, wind_axes)
        self._shape = cells.shape if cells else (0, 0)
        spans = spans_of(topology, cells, self._is_turned)
        self._exposure = Exposure(spans, wind_factor, float(min_wind_speed))
        if cells is not None:  # without files, this check waits until the weather is used
            announce_left_out(topology, grid.r, spans, cells)
        for sun in filter(None, (each.sun for each in self._ensemble)):
            sun.rule_out(*np.unravel_index(spans.cells, self._shape))

    def __len__(self) -> int:
        return len(self._seconds)

    def __repr__(self) -> str:
        spans = self._exposure.spans
        return f"Weather({len(self)} hours on {len(spans.row)} spans of {len(spans.rows)} branches)"

    @property
    def members(self) -> tuple["Weather", ...]:
        """A weather for each member of an ensemble. Any other weather is its own only member."""
        if len(self._ensemble) < 2:
            return (self,)
        return tuple(
            with_fields(self, _ensemble=[each], _gridded=each, _fields=each.fields)
            for each in self._ensemble
        )

    def _require_one_member(self) -> None:
        if (count := len(self._ensemble)) > 1:
            raise InputError(f"This weather is an ensemble of {count}. Use one of its members.")

    @property
    def times(self) -> np.ndarray:
        """Each hour as text, in UTC."""
        return as_label(self._seconds)

    @property
    def spans(self) -> dict[str, np.ndarray]:
        """By span: its branch `row`, its `share` of that branch's length, the `latitude` and
        `longitude` of its middle, and its `bearing` in degrees east of north.
        """
        spans = self._exposure.spans
        latitude, longitude = sphere.degrees_of(spans.up)
        east = sphere.eastward(spans.up)
        north = np.cross(spans.up, east)
        toward_east = (spans.axis * east).sum(-1)
        toward_north = (spans.axis * north).sum(-1)
        return {
            "row": spans.row,
            "share": spans.share,
            "latitude": latitude,
            "longitude": longitude,
            "bearing": np.rad2deg(np.arctan2(toward_east, toward_north)) % 360,
        }

    def read(self, hour: int) -> dict[str, np.ndarray]:
        """The fields of one `hour`, by its place in `times`, on the files' own grid.

        They are `air` in °C, `irradiance` in W/m² on the ground, and in m/s either `wind_east` and
        `wind_north` or `wind_speed`, whose `wind_direction` is in degrees. Only those that the
        files give are there.
        """
        require_count("hour", hour, 0, len(self) - 1)
        self._require_one_member()
        y, x = np.indices(self._shape).reshape(2, -1)
        return {
            name: as_measured(name, each.read(self._seconds[[hour]], y, x)).reshape(self._shape)
            for name, each in self._fields.items()
        }

    def heat(
        self,
        grid: Grid,
        heat: ThermalModel,
        hour: int,
        fields: Mapping[str, ArrayLike] | None = None,
        *,
        max_temperature: Numbers | None = None,
    ) -> ThermalModel:
        """A thermal model in which each branch has its worst span's temperature, and the
        resistance of all its spans.

        Args:
            grid: The network.
            heat: Its thermal model, which gives the conductors and whatever the files do not.
            hour: A place in `times`.
            fields: Gridded fields in place of those that `read` gives. They may be traced.
            max_temperature: The limits, in °C, at which the model is exact. It assumes 80.
        """
        require_model(heat)
        require_count("hour", hour, 0, len(self) - 1)
        self._require_one_member()
        self._require_network(grid)
        by_cell = {name: each[0] for name, each in self._by_cell(self._seconds[[hour]]).items()}
        for name, values in (fields or {}).items():
            if name not in self._fields or np.shape(values) != self._shape:
                known = ", ".join(self._fields)
                raise InputError(
                    Argument("fields"), f" may be {known}, each of shape {self._shape}."
                )
            by_cell[name] = jnp.ravel(values)[self._exposure.spans.cells]
        limit = np.inf if max_temperature is None else max_temperature
        if self._lacks_direction:
            heat = heat._for_undirected_wind()
        found = _whole_lines(self._exposure, grid, heat, by_cell, jnp.asarray(limit, float))
        changes = {heat._weather.get(name, name): values for name, values in found.items()}
        return with_fields(heat, **changes)

    def _require_network(self, grid: Grid) -> None:
        ours = self._topology
        theirs = grid.topology
        same_starts = np.array_equal(ours.from_bus, theirs.from_bus)
        same_ends = np.array_equal(ours.to_bus, theirs.to_bus)
        if not (same_starts and same_ends):
            raise InputError("This weather was laid along the lines of another network.")

    def _by_cell(self, seconds: np.ndarray) -> dict[str, np.ndarray]:
        """Each field at these times, as (hour, cell), in the cells that some span lies in.

        A missing or implausible value is an error.
        """
        spans = self._exposure.spans
        problems = Problems("The weather")
        found = {}
        for name, field in self._fields.items():
            y, x = np.unravel_index(spans.cells, self._shape)
            values = as_measured(name, field.read(seconds, y, x))
            found[name] = values
            checked_as = scenario_field(name)
            size = np.abs(values) if name in ("wind_east", "wind_north") else values
            faulty = is_implausible(checked_as, size)
            if not faulty.any():
                continue
            hour, cell = np.argwhere(faulty)[0]
            rows = np.unique(spans.row[faulty[hour][spans.cell]])
            if np.isnan(size[hour, cell]):
                fault = "is missing."
            else:
                fault = f"cannot be: {why_implausible(checked_as, size[hour, cell])}"
            problems.add(
                f"at {as_label(seconds[[hour]])[0]}, over branch "
                f"{some(self._topology.branch_names[row] for row in rows)}, "
                f"{field.describe_at(seconds[hour])} {fault}"
            )
        problems.raise_if_any()
        if "irradiance" in found and self._hints.horizontal_sun:
            found[BEAM] = beam_above_the_air(seconds)
        if self._has_clear_sky or BEAM in found:
            found[SUN] = toward_sun(seconds)
        return found

    def _digest(self) -> "hashlib._Hash":
        """A hash of the spans and the wind's settings. It leaves out the values in the files."""
        exposure = self._exposure
        digest = hashlib.sha256(repr((exposure.wind_factor, exposure.min_wind_speed)).encode())
        for values in (exposure.spans.row, exposure.spans.cell):
            digest.update(values.tobytes())
        for values in (exposure.spans.share, exposure.spans.bearing, exposure.spans.up):
            digest.update((values.round(9) + 0.0).tobytes())  # adding 0.0 turns -0.0 into 0.0
        return digest

    @property
    def _winds(self) -> list[str]:
        return [name for name in self._fields if name.startswith("wind")]

    @property
    def _lacks_direction(self) -> bool:
        return self._winds == ["wind_speed"]


@partial(jax.jit, static_argnums=0)
def _whole_lines(
    exposure: Exposure,
    grid: Grid,
    heat: ThermalModel,
    fields: Mapping[str, jax.Array],
    limit: jax.Array,
) -> dict[str, jax.Array]:
    return whole_lines(
        exposure, grid, heat, fields, jnp.broadcast_to(limit, grid.topology.n_branch)
    )
