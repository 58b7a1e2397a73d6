"""`line_ratings`: each line's normal and emergency rating, for each row of a weather forecast."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tdopf_jax._batches import joined, rows_at
from tdopf_jax._cases import Scenarios, read_scenarios
from tdopf_jax._cases.weather.ensemble import Ensemble
from tdopf_jax._cases.weather.origins import origins
from tdopf_jax._cases.weather.scenarios import WeatherScenarios, is_in_use
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._debugging import as_one_step
from tdopf_jax._errors import Argument, InputError, warn
from tdopf_jax._grid import Grid
from tdopf_jax._physics.ampacity import ampacity
from tdopf_jax._physics.parameters import as_real, conductors, require_transient
from tdopf_jax._physics.thermal import WEATHER, Ieee738, ThermalModel
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.options import PathLike
from tdopf_jax._runs.ratings.confidence import Confidence
from tdopf_jax._runs.ratings.result import COLUMNS, NETCDF_SUFFIXES, Figures, InFile, Ratings
from tdopf_jax._runs.scenarios.draws import require_wind
from tdopf_jax._runs.scenarios.inputs import in_scenario, model_for
from tdopf_jax._runs.scenarios.sample import times_of
from tdopf_jax._security.criteria import temperature_limits
from tdopf_jax._weather.exposure import Exposure, WeatherError, exposed
from tdopf_jax._weather.span_ratings import squared_ratings

EMERGENCY_SECONDS = 900.0
_RATINGS_AT_ONCE = 2**16


class Limits(NamedTuple):
    """What a rating must keep a line within."""

    normal: ArrayLike
    """By branch, the highest steady temperature in °C."""
    emergency: ArrayLike
    """By branch, the temperature in °C that it may reach in an emergency."""
    seconds: ArrayLike
    """How long an emergency lasts."""
    error: WeatherError | None = None
    """How much worse than the forecast the weather is taken to be."""


def _basis(grid: Grid, heat: ThermalModel) -> np.ndarray:
    """By branch, what its ratings rest on, as in `Ratings.basis`."""
    given = np.nan if heat.thermal_resistance is None else heat.thermal_resistance
    kinds = heat._is_estimate(), heat._has_conductor(), ~np.isnan(given)
    by_branch = [np.broadcast_to(each, grid.topology.n_branch) for each in kinds]
    return np.select(by_branch, ["estimate", "conductor", "thermal_resistance"], "rise")


@jax.jit
def _amperes(
    grid: Grid, heat: ThermalModel, limits: Limits, given: Mapping[str, ArrayLike]
) -> Array:
    """The ratings in amperes, as (normal or emergency, scenario, branch)."""
    normal = jnp.asarray(limits.normal)
    emergency = jnp.asarray(limits.emergency)
    seconds = jnp.asarray(limits.seconds)

    def one(own: Any) -> Array:
        if (error := limits.error) is not None:
            own = own | {"ambient": own.get("ambient", heat._air) + error.air}
            if isinstance(heat, Ieee738):
                speed = own.get("wind_speed", heat.wind_speed) + error.wind_speed
                own["wind_speed"] = jnp.maximum(speed, 0.0)
        _, weather = in_scenario(grid, heat, own)
        assert weather is not None
        # The weather alone may hold a line above its normal limit. An emergency then starts there.
        idle = conductors(grid, weather).warmed(normal, jnp.zeros_like(normal), jnp.array(jnp.inf))
        short_term = ampacity(
            grid, weather, emergency, start=jnp.maximum(normal, idle), after=seconds
        )
        return jnp.stack([ampacity(grid, weather, normal), short_term])

    return jax.vmap(one, out_axes=1)(given)


def _by_branch(
    given: Scenarios, grid: Grid, heat: ThermalModel, limits: Limits, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """The ratings from weather by branch, a few scenarios at a time.

    Each array is in amperes, as (normal or emergency, scenario, line).
    """
    size = min(max(_RATINGS_AT_ONCE // grid.topology.n_branch, 1), len(given))
    fields = set(given.fields) & set(WEATHER)
    for start in range(0, len(given), size):
        own = rows_at(given.read(start, start + size), np.arange(size))
        found = np.asarray(_amperes(grid, heat, limits, {name: own[name] for name in fields}))
        yield found[:, : len(given) - start, rows]


def _of_spans(
    exposure: Exposure, grid: Grid, heat: ThermalModel, fields: Mapping[str, Array], limits: Limits
) -> tuple[Array, Array]:
    """The squares of each span's normal and emergency rating in one hour, in p.u. of current."""
    normal = as_real(limits.normal)[exposure.spans.row]
    emergency = as_real(limits.emergency)[exposure.spans.row]
    spans = exposed(exposure, grid, heat, fields, limits.error).lines
    return squared_ratings(spans, normal, emergency, jnp.asarray(limits.seconds))


def _by_span(
    given: WeatherScenarios, grid: Grid, limits: Limits, rows: np.ndarray
) -> Iterator[np.ndarray]:
    """The ratings from gridded weather, laid out as in `_by_branch`. Each is its worst span's."""
    spans = given.weather._exposure.spans
    topology = grid.topology
    first_spans = np.searchsorted(spans.row, spans.rows)
    lines = np.searchsorted(spans.rows, rows)
    kv = np.asarray(grid.base_kv)[topology.to_bus[rows]]
    base_amperes = 1e3 * topology.base_mva / (3**0.5 * kv)
    ahead = given.batch(_of_spans, limits, 0)
    for first in given.firsts:
        # The next batch is worked out while this one is reduced and written.
        squared = ahead
        following = first + given.firsts.step
        ahead = given.batch(_of_spans, limits, following) if following < len(given) else None
        hours_left = len(given) - first
        least = [
            np.minimum.reduceat(np.asarray(by_span)[:hours_left], first_spans, axis=1)
            for by_span in squared
        ]
        yield base_amperes * np.sqrt(np.maximum(np.stack(least)[..., lines], 0.0))


def _figures(
    amperes: Iterator[np.ndarray], grid: Grid, rows: np.ndarray, cap: np.ndarray
) -> Iterator[Figures]:
    """Cap the ratings, and give them in both amperes and MVA."""
    kv = np.asarray(grid.base_kv)[grid.topology.to_bus[rows]]
    static = np.asarray(grid.rating)[rows]
    most = cap[rows] * np.where(static > 0, static, np.inf) * 1e3 / (3**0.5 * kv)
    for uncapped in amperes:
        capped = np.minimum(uncapped, most)
        mva = capped * 3**0.5 * kv / 1e3
        yield dict(zip(COLUMNS, (*capped, *mva), strict=True))


def _caps(grid: Grid, given: ArrayLike | None) -> np.ndarray:
    """By branch, the most that a rating may be, as a multiple of the static one."""
    count = grid.topology.n_branch
    cap = np.asarray(np.inf if given is None else given, float)
    if cap.shape not in ((), (count,)) or not (cap > 0).all():
        raise InputError(Argument("rating_cap"), " must be positive: one value, or one a branch.")
    return np.broadcast_to(cap, count)


def _weather_of(
    scenarios: PathLike | None,
    weather: Weather | None,
    grid: Grid,
    heat: ThermalModel,
    limit: np.ndarray,
    timezone: str | None,
) -> tuple[Scenarios, tuple[str, ...]]:
    """The scenarios to rate, from a file or from gridded weather, and where each field is from.

    Ratings with no sun are too high by day, so they are refused unless the user asked for them.
    """
    given = None if scenarios is None else read_scenarios(scenarios, grid, heat)
    fields = set(given.fields if given else ())
    if not fields & set(WEATHER) and not weather:
        if given is None:
            raise InputError(
                "Ratings need ", Argument("scenarios"), " or ", Argument("weather"), "."
            )
        raise InputError(f"{scenarios} gives no weather. Choose from: {', '.join(WEATHER)}.")
    if ignored := ", ".join(sorted(fields.difference(WEATHER))):
        warn(f"{scenarios}: a rating does not depend on {ignored}.")
    file = given
    model = model_for(fields, heat) or heat
    has_sun = (
        "irradiance" in fields or not isinstance(heat, Ieee738) or bool(np.any(heat.irradiance))
    )
    if is_in_use(weather, given, heat) and weather is not None:
        given = Ensemble(weather, given, grid, model, limit, timezone)
        has_sun = has_sun or given.first.has_clear_sky or "irradiance" in weather._fields
    is_dark = not has_sun and np.any(heat._has_conductor())
    if is_dark and (weather is None or weather._has_clear_sky):
        raise InputError(
            f"Neither {scenarios} nor the study gives an irradiance, and ratings without the sun "
            "are too high by day. Give one. For the night, give the file an irradiance of 0."
        )
    if is_dark:  # the clear sky was turned off by name
        warn(
            f"Neither {scenarios or 'the weather'} nor the study gives an irradiance, so these are "
            "ratings for the night. In sunshine they are too high."
        )
    assert given is not None
    return given, origins(heat, scenarios, file, given)


@as_one_step
def line_ratings(
    grid: Grid,
    heat: ThermalModel,
    scenarios: PathLike | None = None,
    *,
    max_temperature: ArrayLike,
    emergency_temperature: ArrayLike,
    duration: float = EMERGENCY_SECONDS,
    weather: Weather | None = None,
    rating_cap: ArrayLike | None = None,
    confidence: float | None = None,
    ambient_sigma: float = 0.0,
    wind_sigma: float = 0.0,
    out: PathLike | None = None,
    overwrite: bool = False,
    timezone: str | None = None,
) -> Ratings:
    """Rate each branch that heats, in each scenario's weather.

    The normal rating is the steady current at `max_temperature`. The emergency rating takes a line
    that was at its normal rating to `emergency_temperature` in `duration` seconds.

    Args:
        grid: The network.
        heat: Its thermal model, which gives whatever weather the files do not.
        scenarios: A CSV, HDF5 or NetCDF file of weather by branch.
        max_temperature: In °C, for all branches or for each.
        emergency_temperature: The same, for the emergency rating.
        duration: In seconds.
        weather: Gridded weather. A line then has the ratings of its worst span, and one that is
            not wholly within the grid has none.
        rating_cap: The most that either rating may be, as a multiple of the case's own rating,
            for all branches or for each. It stands for the terminal equipment.
        confidence: The chance with which each rating must hold, by an ensemble's members or by the
            two deviations. Without it, an ensemble gives the ratings of its worst member.
        ambient_sigma: The deviation of the forecast's air, in °C.
        wind_sigma: The deviation of its wind speed at the line, in m/s.
        out: A file to save them in, as by `Ratings.write`. A NetCDF file gets them as they come, so
            that the memory does not grow with the hours.
        overwrite: Whether to replace `out` if it exists.
        timezone: That of the scenarios' times that have no offset, such as `Europe/Berlin`.
    """
    require_transient(grid, heat, duration, "duration")
    normal = temperature_limits(grid, heat, max_temperature)
    emergency = temperature_limits(grid, heat, emergency_temperature)
    # A branch may have no weather of its own, which does not decide whether it heats.
    in_any_weather = {own: np.nan_to_num(getattr(heat, own)) for own in heat._weather.values()}
    rows = np.flatnonzero(~np.isnan(ampacity(grid, with_fields(heat, **in_any_weather), normal)))
    if not len(rows):
        raise InputError(
            "No branch both heats and has a max_temperature, so there is none to rate.",
            about="max_temperature",
        )
    if not duration > 0:
        raise InputError(
            Argument("duration"), " must be more than 0: in no time, no current heats a branch."
        )
    if not (np.isfinite(emergency) & (emergency >= normal))[rows].all():
        raise InputError(
            Argument("emergency_temperature"),
            " must be finite, and no lower than each line's normal limit.",
        )
    cap = _caps(grid, rating_cap)
    given, said = _weather_of(scenarios, weather, grid, heat, normal, timezone)
    limits = Limits(
        normal=np.nan_to_num(normal, posinf=0.0),
        emergency=np.nan_to_num(emergency, posinf=0.0),
        seconds=np.float64(duration),
    )
    sure = Confidence.of(confidence, given.members, ambient_sigma, wind_sigma)
    require_wind(heat, wind_sigma)
    by_error = [limits._replace(error=error) for error in sure.errors]
    if isinstance(given, Ensemble):
        members = given.by_member
        given = given.first
        rows = np.intersect1d(rows, given.weather._exposure.spans.rows)
        if not len(rows):
            raise InputError("No branch that has a rating to find lies within the weather's grid.")
        by_weather = [_by_span(each, grid, own, rows) for each in members for own in by_error]
    else:
        model = model_for(set(given.fields), heat) or heat
        by_weather = [_by_branch(given, grid, model, own, rows) for own in by_error]
    amperes = sure.chosen(by_weather)
    said += sure.said

    basis = tuple(_basis(grid, heat)[rows].tolist())
    # The four arrays are filled in below, once it is known where they are kept.
    arrays: dict[str, Any] = dict.fromkeys(COLUMNS)
    found = Ratings(
        grid=grid, rows=rows, times=times_of(given, len(given)), basis=basis, origins=said, **arrays
    )
    slices = _figures(amperes, grid, rows, cap)
    if out is not None and Path(out).suffix.lower() in NETCDF_SUFFIXES:
        found._write_netcdf(Path(out), len(given), slices, overwrite)
        shape = len(given), len(rows)
        arrays = {name: InFile(Path(out).resolve(), name, shape) for name in COLUMNS}
        return replace(found, **arrays)
    arrays = joined(list(slices))
    found = replace(found, **arrays)
    if out is not None:
        found.write(out, overwrite=overwrite)
    return found
