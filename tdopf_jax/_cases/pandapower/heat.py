"""The thermal model of a pandapower net."""

import numpy as np

from tdopf_jax._cases.pandapower.elements import column
from tdopf_jax._cases.pandapower.internals import Net
from tdopf_jax._cases.problems import Problems, announce, some
from tdopf_jax._errors import InputError
from tdopf_jax._physics.thermal import (
    ALUMINIUM_T_F,
    ROOM_TEMPERATURE,
    Ieee738,
    RatedRise,
    ThermalModel,
)

# For each field of `Ieee738`, pandapower's column and the value it assumes where that is empty.
_WEATHER = {
    "wind_speed": ("wind_speed_m_per_s", 0.6),
    "wind_angle": ("wind_angle_degree", 45.0),
    "irradiance": ("solar_radiation_w_per_sq_m", 900.0),
    "absorptivity": ("solar_absorptivity", 0.5),
    "emissivity": ("emissivity", 0.5),
    "bundle": ("parallel", 1.0),
}
_RESISTANCE = "r_theta_kelvin_per_mw"
_DIAMETER = "conductor_outer_diameter_m"
_REFERENCE = 20.0
_AIR = 35.0
_ALPHA = 4.03e-3
_HOTTEST_AIR = 100.0
_LEAST_ALPHA = 1e-15  # t_f stays finite where resistance does not depend on temperature


def thermal_models(
    net: Net, n_branch: int, origin: str
) -> tuple[ThermalModel | None, RatedRise | None]:
    """A study's `heat` and `unheated`. Lines marked `tdpf` heat, and no other branch does."""
    marked = column(net.line, "tdpf", 0) > 0
    try:
        if marked.any():
            return _marked_lines(net, marked, n_branch, origin), None
        if not net.user_pf_options.get("consider_line_temperature"):
            return None, None
        reference, t_f = _metal(net, marked)
        return None, RatedRise(
            0.0,
            reference=_padded(reference, n_branch, ROOM_TEMPERATURE),
            t_f=_padded(t_f, n_branch, ALUMINIUM_T_F),
        )
    except InputError as error:
        problems = Problems(origin)
        problems.add(f"the lines' thermal data cannot be used: {error}")
        raise problems.error() from None


def _padded(by_line: np.ndarray, n_branch: int, elsewhere: float) -> np.ndarray:
    """Values by line, extended with `elsewhere` to all the branches. The lines come first."""
    return np.r_[by_line, np.full(n_branch - len(by_line), elsewhere)]


def _metal(net: Net, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each line's `reference`, the temperature at which the grid's resistance holds, and `t_f`."""
    cold = column(net.line, "reference_temperature_degree_celsius", _REFERENCE)
    cold = np.where(marked, cold, _REFERENCE)
    alpha = column(net.line, "alpha", _ALPHA)
    warming = np.zeros(len(marked))
    if net.user_pf_options.get("consider_line_temperature"):
        # pandapower has taken the resistance this far up from 20 °C, unless alpha is empty.
        warming = column(net.line, "temperature_degree_celsius", _REFERENCE) - _REFERENCE
        if "alpha" in net.line:
            warming *= column(net.line, "alpha", 0.0) != 0
    alpha = np.where(marked | (warming != 0), alpha, _ALPHA)
    return cold + warming, 1 / np.maximum(alpha, _LEAST_ALPHA) - cold


def _marked_lines(net: Net, marked: np.ndarray, n_branch: int, origin: str) -> ThermalModel:
    """The thermal model in which the `marked` lines heat, by weather or thermal resistance."""

    def by_branch(name: str, default: float) -> np.ndarray:
        by_line = np.where(marked, column(net.line, name, default), default)
        return _padded(by_line, n_branch, default)

    if not net.user_pf_options.get("tdpf", True):
        announce(origin, "lines marked tdpf are heated, although user_pf_options has tdpf off.")
    reference, t_f = _metal(net, marked)
    air = column(net.line, "air_temperature_degree_celsius", _AIR)
    # The other lines keep their resistance, so their air is at their reference.
    reference = np.where(marked, reference, np.minimum(reference, _HOTTEST_AIR))
    air = np.where(marked, air, reference)
    air = _padded(air, n_branch, _REFERENCE)
    resistance, diameter = _cooling(net, marked, origin)
    resistance = _padded(resistance, n_branch, np.nan)
    diameter = _padded(diameter, n_branch, np.nan)
    metal = {
        "reference": _padded(reference, n_branch, _REFERENCE),
        "t_f": _padded(t_f, n_branch, 1 / _ALPHA - _REFERENCE),
        "thermal_resistance": resistance,
    }
    length = 1e3 * by_branch("length_km", np.nan)
    capacity = by_branch("mc_joule_per_m_k", np.nan)
    # The thermal resistance is the whole line's, in °C/MW, so the three phases' capacities add up.
    time_constant = resistance * 3e-6 * capacity * length * by_branch("parallel", 1.0)
    if np.isfinite(time_constant).any():
        metal["time_constant"] = time_constant
    if not (diameter > 0).any():
        return RatedRise(0.0, air, **metal)
    weather = {name: by_branch(key, usual) for name, (key, usual) in _WEATHER.items()}
    weather["assumed_wind_angle"] = by_branch("wind_angle_degree", 0.0)
    if np.isfinite(capacity).any():
        weather["heat_capacity"] = capacity
    return Ieee738(air=air, diameter=diameter, length=length, rise=0.0, **weather, **metal)


def _cooling(net: Net, marked: np.ndarray, origin: str) -> tuple[np.ndarray, np.ndarray]:
    """Each line's thermal resistance and diameter. The one that it does not cool by is NaN."""
    resistance = np.where(marked, column(net.line, _RESISTANCE, np.nan), np.nan)
    diameter = np.where(marked, column(net.line, _DIAMETER, np.nan), np.nan)
    has_resistance = ~np.isnan(resistance)
    has_diameter = diameter > 0

    def warn(lines: np.ndarray, message: str) -> None:
        if lines.any():
            announce(origin, f"line {some(net.line.index[lines])} {message}.")

    warn(
        marked & ~has_resistance & ~has_diameter,
        f"is marked tdpf but has neither {_RESISTANCE} nor {_DIAMETER}, so it stays at air "
        "temperature",
    )
    by_weather = net.user_pf_options.get("tdpf_update_r_theta")
    if by_weather is None:
        warn(
            has_resistance & has_diameter,
            f"heats through its {_RESISTANCE}, and its diameter and weather are ignored. Choose "
            "with tdpf_update_r_theta in user_pf_options",
        )
    elif by_weather:
        warn(has_resistance & ~has_diameter, f"has no {_DIAMETER}, so it heats by {_RESISTANCE}")
        resistance[has_diameter] = np.nan
    else:
        warn(has_diameter & ~has_resistance, f"has no {_RESISTANCE}, so it heats by the weather")
    return resistance, np.where(np.isnan(resistance), diameter, np.nan)
