"""Where a run's air, wind and sun came from, in sentences for its output and its files."""

import os
from pathlib import Path

import numpy as np

from tdopf_jax._cases.scenarios.fields import Scenarios
from tdopf_jax._cases.weather.ensemble import Ensemble
from tdopf_jax._cases.weather.gridded import USUAL_HEIGHT
from tdopf_jax._cases.weather.weather import Weather
from tdopf_jax._physics.thermal import WEATHER, ThermalModel, range_in_words
from tdopf_jax._pytree import Numbers

ORIGINS = "weather_origins"
"""The name under which they are stored."""
_TITLES = {
    "ambient": ("Air", "°C"),
    "wind_speed": ("Wind", "m/s"),
    "wind_angle": ("Wind's direction", "degrees from the line"),
    "irradiance": ("Sun", "W/m²"),
}


def origins(
    heat: ThermalModel | None,
    path: str | os.PathLike[str] | None,
    file: Scenarios | None,
    used: Scenarios | None,
) -> tuple[str, ...]:
    """`file` is the one at `path`, and `used` is the same with any gridded weather joined on."""
    found = {
        name: Path(path or "").name for name in (file.fields if file else ()) if name in WEATHER
    }
    floor = 0.0
    if isinstance(used, Ensemble):
        found |= _of_gridded(used.first.weather)
        floor = used.first.weather._exposure.min_wind_speed
        if used.first.has_clear_sky:
            found["irradiance"] = "IEEE 738's clear sky, at each span's place and time"
    if heat is None or not (found or isinstance(used, Ensemble)):
        return ()
    if "wind_speed" in found and "wind_angle" not in found and "wind_angle" in heat._weather:
        angle = heat._for_undirected_wind().wind_angle  # type: ignore[union-attr]
        said = _of_study("wind_angle", angle) if np.any(angle) else "along each line"
        found["wind_angle"] = f"not in the files, so {said}"
    sentences = []
    for name, own in heat._weather.items():
        said = found.get(name) or _of_study(name, getattr(heat, own))
        if name == "wind_speed" and floor:
            said += f", and at least {floor:g} m/s"
        sentences.append(f"{_TITLES[name][0]}: {said}.")
    if used is not None and used.members > 1:
        sentences.append(f"The weather is an ensemble of {used.members} members.")
    return tuple(sentences)


def _of_gridded(weather: Weather) -> dict[str, str]:
    """Where each field of a scenario that the gridded files give came from."""
    gridded = weather._gridded
    if gridded is None:
        return {}
    found = {}
    if (air := gridded.fields.get("air")) is not None:
        found["ambient"] = str(air)
    if winds := gridded.winds:
        names = " and ".join(str(each) for name, each in winds.items() if name != "wind_direction")
        found["wind_speed"] = f"{names}, at {gridded.wind_height:g} m"
        if (factor := weather._exposure.wind_factor) != 1:
            height = weather._hints.line_height or USUAL_HEIGHT
            found["wind_speed"] += f", times {factor:.3f} for {height:g} m"
    if winds and not weather._lacks_direction:
        found["wind_angle"] = str(winds.get("wind_direction", "the same"))
        if weather._is_turned:
            found["wind_angle"] += ", turned from the grid's axes"
    if gridded.sun is not None:
        turned = "turned from the ground to each span by the sun's position"
        how = turned if weather._hints.horizontal_sun else "square on the conductors"
        found["irradiance"] = f"{gridded.sun}, and {how}"
    return found


def _of_study(name: str, value: Numbers) -> str:
    return f"the study's {range_in_words(value)} {_TITLES[name][1]}"
