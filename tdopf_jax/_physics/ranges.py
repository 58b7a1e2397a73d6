"""The valid range of each quantity, whether a model, an option or a file gives it."""

import math

import numpy as np

from tdopf_jax._errors import Argument, InputError

# Central differences at the edge of a range step just outside it.
_DIFFERENCE_STEP = 1e-2
_ANY = (-math.inf, math.inf)
_NOT_NEGATIVE = (0.0, math.inf)
_POSITIVE = (math.ulp(0.0), math.inf)
_RANGES = {
    "rise": _NOT_NEGATIVE,
    "ambient": (-100.0, 100.0),
    "air": (-100.0, 100.0),
    "reference": (-100.0, 250.0),
    "t_f": (101.0, math.inf),  # resistance stays positive in the coldest air
    "thermal_resistance": _NOT_NEGATIVE,
    **dict.fromkeys(("time_constant", "heat_capacity", "duration"), _NOT_NEGATIVE),
    **dict.fromkeys(("load_sigma", "ambient_sigma"), _NOT_NEGATIVE),
    "interval": _POSITIVE,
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
    "penalty": _POSITIVE,
    "violation_price": _POSITIVE,
    "step": _NOT_NEGATIVE,
}
_UNITS = {"diameter": " m", "gen_v": " p.u.", "load_vmin": " p.u.", "load_vmax": " p.u."}
_UNITS |= dict.fromkeys(("ambient", "air", "reference"), " °C")


def out_of_range(name: str, values: np.ndarray | float) -> np.ndarray:
    low, high = _RANGES.get(name, _ANY)
    return ~(np.isfinite(values) & (values >= low) & (values <= high))


def _requirement(name: str, value: float) -> str:
    low, high = _RANGES.get(name, _ANY)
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


def require_number(name: str, value: float | None) -> None:
    """For an argument that is one number, or is left out."""
    if value is not None and out_of_range(name, value):
        raise InputError(Argument(name), _requirement(name, value))


def require_in_range(name: str, values: np.ndarray | float) -> None:
    """For a program's values, which may be NaN where a branch has none."""
    low, high = _RANGES.get(name, _ANY)
    values = np.asarray(values)
    outside = values[(values < low - _DIFFERENCE_STEP) | (values > high + _DIFFERENCE_STEP)]
    if outside.size:
        raise InputError(Argument(name), _requirement(name, outside.flat[0]))
