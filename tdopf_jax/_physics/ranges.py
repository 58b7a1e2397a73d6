"""The valid range of each quantity, whether a model, an option or a file gives it."""

import math
from collections.abc import Mapping

import numpy as np

from tdopf_jax._errors import Argument, InputError

LEAST_T_F = 101.0
"""The least `t_f`, in °C. With it, resistance stays positive in the coldest air that is allowed."""
_DIFFERENCE_STEP = 1e-2
"""How far outside its range a program's value may lie.

A central difference that is taken at the edge of a range steps just outside it.
"""
_ANY = (-math.inf, math.inf)
_NOT_NEGATIVE = (0.0, math.inf)
_POSITIVE = (math.ulp(0.0), math.inf)
_RANGES = {
    "rise": _NOT_NEGATIVE,
    "ambient": (-100.0, 100.0),
    "air": (-100.0, 100.0),
    "reference": (-100.0, 250.0),
    "t_f": (LEAST_T_F, math.inf),
    "thermal_resistance": _NOT_NEGATIVE,
    "time_constant": _NOT_NEGATIVE,
    "heat_capacity": _NOT_NEGATIVE,
    "duration": _NOT_NEGATIVE,
    "load_sigma": _NOT_NEGATIVE,
    "ambient_sigma": _NOT_NEGATIVE,
    "wind_sigma": _NOT_NEGATIVE,
    "wind_power_sigma": _NOT_NEGATIVE,
    "solar_power_sigma": _NOT_NEGATIVE,
    "correlation_length": (1e-3, math.inf),
    "area_correlation": (0.0, 1.0),
    "rate": (0.0, 1.0),
    "interval": _POSITIVE,
    "window": _POSITIVE,
    "lookahead": _NOT_NEGATIVE,
    "line_height": _POSITIVE,
    "wind_height": _POSITIVE,
    "rating_cap": _POSITIVE,
    "min_wind_speed": _NOT_NEGATIVE,
    "rating": _NOT_NEGATIVE,
    "default_rating": _POSITIVE,
    "wind_speed": _NOT_NEGATIVE,
    "irradiance": _NOT_NEGATIVE,
    "diameter": (0.0, 0.5),
    "length": _NOT_NEGATIVE,
    "length_km": _NOT_NEGATIVE,
    "resistance_per_km": _POSITIVE,
    "emissivity": (0.0, 1.0),
    "absorptivity": (0.0, 1.0),
    "bundle": (1.0, math.inf),
    "elevation": (-500.0, 9000.0),
    "load_scale": _NOT_NEGATIVE,
    "gen_v": (0.1, 2.0),
    "load_vmin": (0.0, 2.0),
    "load_vmax": (0.1, 2.0),
    "outage_vmin": (0.0, 2.0),
    "outage_vmax": (0.1, 2.0),
    "voltage_drop": (1e-4, 1.0),
    "voltage_rise": (1e-4, 1.0),
    "penalty": _POSITIVE,
    "violation_price": _POSITIVE,
    "unserved_price": _POSITIVE,
    "redispatch": _NOT_NEGATIVE,
    "ramp_rate": _NOT_NEGATIVE,
    "step": _NOT_NEGATIVE,
}
_IN_A_SERIES = _RANGES | {
    "ambient": (-90.0, 70.0),
    "wind_speed": (0.0, 90.0),
    "wind_angle": (-360.0, 720.0),
    "irradiance": (0.0, 2500.0),
}
"""The ranges for a scenario file.

They are wide enough for any weather, and narrow enough to catch codes such as 99, 999 and -99,
which loggers write for a missing reading.
"""
SWITCHES = ("in_service", "gen_in_service")
"""The fields of a scenario that are 1 or 0."""
_MOST_NIGHT_OFFSET = 50.0
"""How far below 0, in W/m², an irradiance is still read as 0. A pyranometer does so in the dark."""
_UNITS = {
    "diameter": " m",
    "gen_v": " p.u.",
    "load_vmin": " p.u.",
    "load_vmax": " p.u.",
    "voltage_drop": " p.u.",
    "voltage_rise": " p.u.",
    "wind_speed": " m/s",
    "wind_angle": " degrees",
    "irradiance": " W/m²",
    "ambient": " °C",
    "air": " °C",
    "reference": " °C",
}


Ranges = Mapping[str, tuple[float, float]]


def out_of_range(name: str, values: np.ndarray | float, ranges: Ranges = _RANGES) -> np.ndarray:
    """Which of a quantity's values lie outside its range, or are not finite."""
    low, high = ranges.get(name, _ANY)
    return ~(np.isfinite(values) & (values >= low) & (values <= high))


def _requirement(name: str, value: float, ranges: Ranges = _RANGES) -> str:
    """The part of an error message that follows the quantity's name."""
    low, high = ranges.get(name, _ANY)
    if not math.isfinite(value):
        allowed = "a finite number"
    elif (low, high) == _POSITIVE:
        allowed = "positive"
    else:
        allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        allowed += _UNITS.get(name, "")
    return f" must be {allowed}, not {value:g}."


def range_fault(name: str, value: float) -> str:
    """Why a value that is out of range cannot be used."""
    return name + _requirement(name, value)


def as_measured(name: str, values: np.ndarray) -> np.ndarray:
    """A scenario file's values, with the slightly negative irradiances of the night set to 0."""
    if name != "irradiance":
        return values
    return np.where((values < 0) & (values >= -_MOST_NIGHT_OFFSET), 0.0, values)


def is_implausible(name: str, values: np.ndarray) -> np.ndarray:
    """Which of a scenario file's values cannot be real readings."""
    if name in SWITCHES:
        return (values != 0) & (values != 1)
    return out_of_range(name, values, _IN_A_SERIES)


def why_implausible(name: str, value: float) -> str:
    """The error message for a value that `is_implausible`."""
    if name in SWITCHES:
        return f"{name} must be 1 or 0, not {value:g}."
    return name + _requirement(name, value, _IN_A_SERIES)


def require_number(name: str, value: float | None) -> None:
    """Raise `InputError` unless an argument is None or a finite number within its range."""
    if value is not None and out_of_range(name, value):
        raise InputError(Argument(name), _requirement(name, value))


def require_in_range(name: str, values: np.ndarray | float) -> None:
    """Raise `InputError` if a value that a program gives is outside its range.

    NaN is allowed, since it marks a branch that has no such value.
    """
    low, high = _RANGES.get(name, _ANY)
    values = np.asarray(values)
    outside = values[(values < low - _DIFFERENCE_STEP) | (values > high + _DIFFERENCE_STEP)]
    if outside.size:
        raise InputError(Argument(name), _requirement(name, outside.flat[0]))
