"""The units that a file may give a field in, and how each becomes ours."""

import math
import re
from typing import NamedTuple, TypeVar

import numpy as np

from tdopf_jax._cases.problems import quoted
from tdopf_jax._errors import InputError

Values = TypeVar("Values", float, np.ndarray)


class Conversion(NamedTuple):
    """Ours is `(theirs + offset) * factor`."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Values) -> Values:
        return values if self == (1, 0) else (values + self.offset) * self.factor


def _spelt(*groups: tuple[str, float] | tuple[str, float, float]) -> dict[str, Conversion]:
    return {name: Conversion(*group[1:]) for group in groups for name in group[0].split()}


def _prefixed(symbol: str, word: str) -> dict[str, Conversion]:
    sizes = (("", "", 1e-6), ("k", "kilo", 1e-3), ("m", "mega", 1.0), ("g", "giga", 1e3))
    return _spelt(*((f"{s}{symbol} {w}{word} {w}{word}s", factor) for s, w, factor in sizes))


_PER_UNIT = _spelt(("1 - pu perunit dimensionless factor", 1.0), ("% percent", 0.01))
_TEMPERATURE = _spelt(
    ("c degc celsius degcelsius ℃", 1.0),
    ("k degk kelvin kelvins degkelvin", 1.0, -273.15),
    ("f degf fahrenheit degfahrenheit ℉", 5 / 9, -32.0),
)
_SPEED = _spelt(
    ("m/s ms-1 mps m/sec msec-1 meter/second meters/second metre/second metres/second", 1.0),
    ("km/h kmh kmh-1 km/hr kph", 1 / 3.6),
    ("kn kt kts knot knots", 1852 / 3600),
    ("mph mi/h", 0.44704),
    ("ft/s fts-1", 0.3048),
)
_METRES = _spelt(("m", 1.0), ("km", 1e3), ("cm", 1e-2), ("mm", 1e-3), ("ft", 0.3048))
TIME_UNITS = _spelt(
    ("s sec secs second seconds", 1.0),
    ("min mins minute minutes", 60.0),
    ("h hr hrs hour hours", 3600.0),
    ("d day days", 86400.0),
)
_UNITS = {
    "load_scale": ("a plain factor", _PER_UNIT),
    "gen_v": ("p.u.", _PER_UNIT),
    **dict.fromkeys(
        ("load_p", "static_p", "gen_p", "p_min", "p_max"), ("MW", _prefixed("w", "watt"))
    ),
    **dict.fromkeys(("load_q", "static_q"), ("MVAr", _prefixed("var", "var"))),
    "rating": ("MVA", _prefixed("va", "voltampere")),
    **dict.fromkeys(("ambient", "air", "reference", "max_temperature"), ("degC", _TEMPERATURE)),
    **dict.fromkeys(("rise", "t_f"), ("degC", _spelt(("c degc k", 1.0)))),
    **dict.fromkeys(("length", "diameter", "elevation"), ("m", _METRES)),
    "length_km": ("km", _spelt(("km", 1.0))),
    "resistance_per_km": ("ohm/km", _spelt(("ohm ohms ω ohm/km ohms/km ω/km", 1.0))),
    "thermal_resistance": ("degC/MW", _spelt(("degc/mw c/mw k/mw", 1.0))),
    "heat_capacity": (
        "J/m/K",
        _spelt(
            *(
                (f"{j}/m/k {j}/mk {j}/m/degc {j}/mdegc {j}m-1k-1", size)
                for j, size in (("j", 1.0), ("kj", 1e3))
            )
        ),
    ),
    "time_constant": ("s", TIME_UNITS),
    "wind_speed": ("m/s", _SPEED),
    "wind_angle": ("degrees", _spelt(("deg degtrue", 1.0), ("rad radian radians", 180 / math.pi))),
    "irradiance": ("W/m2", _spelt(("w/m2 wm-2", 1.0), ("kw/m2 kwm-2", 1e3))),
}


def split_unit(heading: str) -> tuple[str, str]:
    """A column's name, and the unit in brackets after it."""
    match = re.fullmatch(r"(.+?)_?[(\[]([^()\[\]]{0,40})[)\]]", heading)
    return (match[1], match[2]) if match else (heading, "")


def conversion(field: str, unit: str) -> Conversion:
    """No unit means ours."""
    spelling = re.sub(r"[\s_]per[\s_]", "/", unit.lower().replace("⁻", "-"))
    spelling = re.sub(r"[\s_.*^·]", "", spelling).replace("²", "2").replace("¹", "1")
    spelling = re.sub(r"degrees?|[°º]", "deg", spelling)
    ours, known = _UNITS.get(field, ("plain numbers", _spelt(("1 -", 1.0))))
    if spelling and spelling not in known:
        raise InputError(f"The unit {quoted(unit)} is not known for {field}. Give it in {ours}.")
    return known.get(spelling, Conversion())
