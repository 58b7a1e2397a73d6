"""A file's scenarios, as every kind of run applies them."""

from collections.abc import Mapping

import numpy as np
from jax import Array

from tdopf_jax._cases import Scenarios
from tdopf_jax._errors import InputError
from tdopf_jax._grid import LEAVES, Grid
from tdopf_jax._opf.settings import require_count
from tdopf_jax._physics.thermal import Ieee738, RatedRise, ThermalModel, air_field
from tdopf_jax._pytree import with_fields
from tdopf_jax._runs.layout import Variable, labels

WEATHER = ("ambient", "wind_speed", "wind_angle", "irradiance")


def model_for(fields: set[str], heat: ThermalModel | None) -> ThermalModel | None:
    """One that has a place for these fields."""
    if (outdoors := fields & set(WEATHER[1:])) and not isinstance(heat, Ieee738):
        raise InputError(
            f"The scenarios give {', '.join(sorted(outdoors))}, "
            "which needs the weather model: [weather] in a study file."
        )
    return RatedRise(0.0) if heat is None and "ambient" in fields else heat


def sample_count(samples: int | None, given: Scenarios | None) -> int:
    """By default, all that are given."""
    if samples is None:
        return len(given or ())
    require_count("samples", samples, 1, 2**32 - 2**20)
    if given is not None and samples > len(given):
        raise InputError(
            f"{samples} samples were asked for, and the file has {len(given)} scenarios."
        )
    return samples


def in_scenario(
    grid: Grid, heat: ThermalModel | None, given: Mapping[str, Array]
) -> tuple[Grid, ThermalModel | None]:
    grid = grid.replace(**{name: value for name, value in given.items() if name in LEAVES})
    if (scale := given.get("load_scale")) is not None:
        grid = grid.replace(load_p=grid.load_p * scale, load_q=grid.load_q * scale)
    weather = {air_field(heat) if k == "ambient" else k: given[k] for k in WEATHER if k in given}
    return grid, heat and with_fields(heat, **weather)


def rows_of(given: Mapping[str, np.ndarray], places: np.ndarray | int) -> dict[str, np.ndarray]:
    """A place past the end repeats the last row."""
    return {name: values.take(places, axis=0, mode="clip") for name, values in given.items()}


def times_of(scenarios: Scenarios | None, count: int) -> np.ndarray | None:
    times = scenarios.times if scenarios else None
    return times.labels[:count] if times else None


def time_variables(times: np.ndarray | None, complete: bool) -> dict[str, Variable]:
    """Until a run is complete, its `scenario` axis has only the finished blocks."""
    if times is None:
        return {}
    if not complete:
        return labels(time=times)
    return labels(scenario=np.arange(len(times))) | {"time": Variable("scenario", "", times)}
